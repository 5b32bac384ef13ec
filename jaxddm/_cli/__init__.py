"""The `jaxddm` command. Nothing heavy is imported until a command runs, so that --help is quick."""

import atexit
import gc
import os
import signal
import sys
import warnings

import typer

from .._common.interrupts import Terminated, interruptible
from . import commands
from .streams import unbroken

# By the exit status of Ctrl-C, and of SIGTERM.
_STOPS = {130: "Interrupted.", 143: "Cancelled."}
# New objects between two searches for garbage. At Python's usual 700, searching those of JAX's import and tracing,
# which all stay alive, is a tenth of a short command. Many more would let a sweep's garbage hold much memory.
_OBJECTS_A_COLLECTION = 10_000


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    stops = []

    def terminate(number: int, _: object) -> None:
        stops.append(128 + number)
        raise Terminated

    warnings.showwarning = _show_warning
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    # Python would search them all once more as it exits.
    atexit.register(gc.freeze)
    usual = signal.signal(signal.SIGTERM, terminate)
    try:
        with unbroken(), interruptible():
            _run(stops)
    finally:
        signal.signal(signal.SIGTERM, usual)


def _run(stops: list[int]) -> None:
    """`stops` gains the exit status of any signal that was turned into Ctrl-C."""
    app = typer.Typer(
        help="Error rates and decision times for collective decisions on networks.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback(invoke_without_command=True)(commands.options)
    for command in commands.ALL:
        app.command(no_args_is_help=command not in (commands.doctor, commands.reproduce))(command)
    try:
        app(prog_name="jaxddm")
    except (ValueError, OSError) as error:
        print(f"Error: {getattr(error, 'strerror', None) or error}" + _file_of(error), file=sys.stderr)
        sys.exit(1)
    except SystemExit as stop:
        if stop.code not in _STOPS:
            raise
        # A worker may be deep in the compiler, or waiting for another host, and a normal exit would wait for it.
        status = max([stop.code, *stops])
        sys.stdout.flush()
        print(_STOPS[status], file=sys.stderr, flush=True)
        os._exit(status)


def _file_of(error: Exception) -> str:
    name = getattr(error, "filename", None)
    return f": {name!r}. Check the name, the permissions and the free space." if name else ""
