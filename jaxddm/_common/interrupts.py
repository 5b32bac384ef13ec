"""Ctrl-C always stops a run."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# By then the main thread has left whatever swallowed it.
_AGAIN_SECONDS = 0.01


class Terminated(KeyboardInterrupt):
    """SIGTERM, where it is to stop a run as Ctrl-C does."""


@contextmanager
def interruptible() -> Iterator[None]:
    """Python drops an exception that lands in a finalizer, or in JAX's callback for garbage. It is sent again."""
    usual = sys.unraisablehook

    def hook(dropped: "sys.UnraisableHookArgs") -> None:
        if not issubclass(dropped.exc_type, KeyboardInterrupt):
            return usual(dropped)
        number = signal.SIGTERM if dropped.exc_type is Terminated else signal.SIGINT
        return threading.Timer(_AGAIN_SECONDS, _thread.interrupt_main, [number]).start()

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual
