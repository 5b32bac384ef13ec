"""The `jaxddm` command. Nothing heavy is imported until a command runs, so that --help is quick."""

import contextlib
import os
import sys
import warnings

import typer

from . import commands

# By the exit status of Ctrl-C, and of SIGTERM.
_STOPS = {130: "Interrupted.", 143: "Cancelled. The same command resumes from what was saved."}


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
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
        if stop.code not in _STOPS:
            raise
        # A worker may be deep in the compiler, or waiting for another host, and a normal exit would wait for it.
        print(_STOPS[stop.code], file=sys.stderr, flush=True)
        os._exit(stop.code)


def _file_of(error: Exception) -> str:
    name = getattr(error, "filename", None)
    return f": {name!r}. Check the name, the permissions and the free space." if name else ""
