"""Lists the public signatures and flags of whichever jaxddm is imported.

At a release: `python tests/releases/surface.py > tests/data/releases/COMMIT.txt`.
"""

import dataclasses
import importlib
import inspect
import json

import typer

MODULES = ("", ".graphs", ".interop", ".pde", ".plot", ".reference", ".theory")


def _default(value):
    """Only a plain value is held to; anything else is just known to be there."""
    return repr(value) if isinstance(value, str | int | float | tuple | None) else "..."


def _parameters(function, by_keyword=False):
    """Each as its name; its place, or None if it is given by keyword; and its default, or None if it is required."""
    found = []
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        placed = each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD) and not by_keyword
        variadic = each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        default = "..." if variadic else None if each.default is each.empty else _default(each.default)
        found.append([each.name, place if placed else None, default])
    return found


def _of_class(name, kind):
    # The releases order a result's fields differently, so those are held by keyword alone.
    is_result = dataclasses.is_dataclass(kind) and (hasattr(kind, "to_xarray") or kind.__name__ == "Paths")
    if not issubclass(kind, Warning):
        yield name, _parameters(kind.__new__ if issubclass(kind, tuple) else kind.__init__, is_result)
    fields = {each.name for each in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for member in sorted(fields | set(dir(kind))):
        if not member.startswith("_") and not hasattr(tuple, member) and not hasattr(Warning, member):
            value = inspect.getattr_static(kind, member, None)
            yield f"{name}.{member}", _parameters(value) if inspect.isfunction(value) else []


def _commands():
    from jaxddm._cli import commands

    for function in (commands.options, *commands.ALL):
        app = typer.Typer(add_completion=False)
        app.command()(function)
        found = []
        for place, each in enumerate(typer.main.get_command(app).params):
            default = None if each.required else _default(each.default)
            is_flag = each.opts[0].startswith("-")
            found += [[flag, None if is_flag else place, default] for flag in (*each.opts, *each.secondary_opts)]
        yield f"$ {function.__name__}", found


def surface():
    found = dict(_commands())
    for suffix in MODULES:
        module = importlib.import_module(f"jaxddm{suffix}")
        for name in module.__all__:
            value, name = getattr(module, name), f"jaxddm{suffix}.{name}"
            if inspect.isclass(value):
                found |= _of_class(name, value)
            else:
                found[name] = _parameters(value) if callable(value) else []
    return found


if __name__ == "__main__":
    for entry in sorted(surface().items()):
        print(json.dumps(entry, separators=(",", ":")))
