"""The command's own stdout and stderr."""

import contextlib
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TextIO

# On loading a cached kernel, XLA warns of SIGILL for each feature of it that the processor does not list. These two are
# LLVM's preferences in tuning, which no processor lists and which allow no instruction. Any other feature is reported.
_FILTER = r"""
import os, re, sys
for line in sys.stdin.buffer:
    if not re.search(rb"cpu_aot_loader.*Target machine feature \+prefer-no-(gather|scatter) is not", line):
        try:
            os.write(1, line)
        except OSError:
            pass
"""


class _Unbroken:
    """Once its reader has gone, as after `| head`, it writes to nowhere. The files are then still saved and drawn."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _quietly(self, action: Callable[[], Any]) -> Any:
        try:
            return action()
        except BrokenPipeError:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            return action()

    def write(self, text: str) -> int:
        return self._quietly(lambda: self._stream.write(text))

    def flush(self) -> None:
        self._quietly(self._stream.flush)


def hide_false_alarms() -> None:
    """Native code's messages go through a filter. As a process of its own, it still passes on those of a crash."""
    sys.stderr.flush()
    own = os.fdopen(os.dup(2), "w", 1, sys.stderr.encoding, "backslashreplace", closefd=False)
    reading, writing = os.pipe()
    # It is never waited for: it ends when this process does, and its pipe with it.
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        subprocess.Popen([sys.executable, "-ISc", _FILTER], stdin=reading, stdout=own, start_new_session=True)
    os.dup2(writing, 2)
    for end in (reading, writing):
        os.close(end)
    sys.stderr = _Unbroken(own)


@contextlib.contextmanager
def unbroken() -> Iterator[None]:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    out: Any = _Unbroken(sys.stdout)
    errors: Any = _Unbroken(sys.stderr)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        try:
            yield
        finally:
            out.flush()
