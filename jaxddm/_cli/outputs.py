"""What a command prints, saves and draws."""

import itertools
import json
import math
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.interrupts import keeping

if TYPE_CHECKING:
    from matplotlib.axes import Axes


JSON_VERSION = 1
_PROPERTIES = ("error_rate_upper", "step_check")


def check_destinations(tables: list[Path | None], picture: Path | None, source: str = "") -> None:
    """Before the work, so that a slip in a name loses nothing."""
    for path in filter(None, [*tables, picture]):
        from .._results import disk

        disk.check_destination(path, (".png", ".pdf", ".svg") if path is picture else disk.SUFFIXES)
        if path.exists() and Path(source).is_file() and path.samefile(source):
            raise ValueError(f"{str(path)!r} is the file being read. Write to another.")


def plain(value: Any) -> Any:
    """What strict JSON can hold: NaN and infinity become null."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if hasattr(value, "__dataclass_fields__"):
        fields = {name: each for name, each in vars(value).items() if not name.startswith("_")}
        return plain(fields | {name: getattr(value, name) for name in _PROPERTIES if hasattr(value, name)})
    if isinstance(value, dict):
        return {str(name): plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def print_json(value: object) -> None:
    print(json.dumps({**plain(value), "format_version": JSON_VERSION}, allow_nan=False))


def show(result: Any, as_json: bool, out: Path | None, fields: tuple[str, ...] = ()) -> None:
    """JSON has those `fields`, or else all. They are printed first, so a save that fails loses nothing."""
    if as_json:
        print_json({name: getattr(result, name) for name in fields} or result)
    else:
        text = result._text("--out FILE.csv, --json or a pipe gives them all." if sys.stdout.isatty() else None)
        # Its warnings have gone to stderr already.
        warnings = {f"Warning: {warning}" for warning in result.warnings}
        print("\n".join(line for line in text.split("\n") if line not in warnings), flush=True)
    save(result, out)


def save(result: Any, out: Path | None) -> None:
    """A partial result never replaces a file, which may be a finished one."""
    if out is None:
        return
    if getattr(result, "partial", False) and out.exists():
        marks = (f".partial-{number}" if number > 1 else ".partial" for number in itertools.count(1))
        beside = next(path for mark in marks if not (path := out.with_stem(out.stem + mark)).exists())
        print(f"{str(out)!r} is kept as it was. The partial result goes to {str(beside)!r}.", file=sys.stderr)
        out = beside
    result.save(out)


def showing_partial(shown: Callable[[Any], None]) -> AbstractContextManager[None]:
    """At Ctrl-C, whatever result the verb had is `shown`."""

    def keeper(stop: KeyboardInterrupt) -> KeyboardInterrupt:
        if (result := getattr(stop, "result", None)) is not None:
            for warning in result.warnings:
                print(f"Warning: {warning}", file=sys.stderr)
            shown(result)
        return stop

    return keeping(keeper)


def draw(path: Path | None, source: str | Path, *panels: Callable[["Axes"], object]) -> None:
    """One panel for each function of an Axes, two to a row, under the name of the graph or file that was read."""
    if path is not None:
        from ..plot._style import save_panels

        save_panels(path, panels, min(len(panels), 2), source=Path(source).name)
