"""The `jaxddm` command. Nothing heavy is imported until a command runs, so that --help is quick."""

import contextlib
import os
import sys
import warnings
from typing import Any

import typer

from . import commands


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    warnings.showwarning = _show_warning
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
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
        if stop.code != 130:
            raise
        # After Ctrl-C a worker may be deep in the compiler, and a normal exit would wait for it.
        print("Interrupted.", file=sys.stderr, flush=True)
        os._exit(130)


def _file_of(error: Exception) -> str:
    name = getattr(error, "filename", None)
    return f": {name!r}. Check the name, the permissions and the free space." if name else ""
