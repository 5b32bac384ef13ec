"""The `jaxddm` command. Nothing heavy is imported until a command runs, so that --help is quick."""

import atexit
import gc
import sys
import warnings

import typer

from .._base.interrupts import interruptible
from . import commands
from .process import stopping_promptly, unbroken

# New objects between two searches for garbage. At Python's usual 700, searching those of JAX's import and tracing,
# which all stay alive, is a tenth of a short command. Many more would let a sweep's garbage hold much memory.
_OBJECTS_A_COLLECTION = 10_000


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    warnings.showwarning = _show_warning
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    # Python would search them all once more as it exits.
    atexit.register(gc.freeze)
    with unbroken(), stopping_promptly(), interruptible():
        _run()


def _run() -> None:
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


def _file_of(error: Exception) -> str:
    name = getattr(error, "filename", None)
    return f": {name!r}. Check the name, the permissions and the free space." if name else ""
