"""The words on a picture: what was run, and the names of some of its points."""

import json
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import networkx as nx
import numpy as np
import xarray
from matplotlib import patheffects
from matplotlib.axes import Axes

from ._style import literal

# Characters in a line of a caption, over a panel so many inches wide.
_LINE = 64
_INCHES = 5.6
_SAID = ("threshold", "lower", "criterion", "max_time", "time")
# A name takes about so much of a panel: across for each letter, and down.
_LETTER = 0.016
_ROW = 0.04
# In points, from its own point.
_LEAN = 7
_HALO = [patheffects.withStroke(linewidth=2.5, foreground="white")]


def _value(value: Any) -> str:
    """From the JSON of a call."""
    if isinstance(value, dict) and "class" in value:
        return f"{value['class']}({_listed(value['arguments'])})"
    if isinstance(value, dict):
        return value.get("unsaved", "by node")
    if isinstance(value, list):
        return _value(value[0]) if all(each == value[0] for each in value) else "varied"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _listed(arguments: dict[str, Any]) -> str:
    texts = {name: _value(value) for name, value in arguments.items() if value}
    return ", ".join(f"{name.replace('_', ' ')} {text}" for name, text in texts.items() if text != "0")


def _call_of(result: Any) -> dict[str, Any] | None:
    dataset = result if isinstance(result, xarray.Dataset) else getattr(result, "dataset", None)
    call = getattr(result, "_call", None)
    text = (call.attributes() if call else {} if dataset is None else dataset.attrs).get("run")
    try:
        return json.loads(text)["arguments"] if text else None
    except ValueError:  # its rows were sorted
        return None


def description(result: Any, graph: object = None) -> str:
    """The model, its graph and its values; or nothing, if the result does not know them."""
    if (call := _call_of(result)) is None:
        return ""
    model = call["model"]
    values = dict(model.get("arguments", {}))
    web = values.pop("graph", None)
    where = ""
    if "grid" in call:
        values = {name: value for table in (call["fixed"], call["grid"]) if table for name, value in table["dict"]}
    if isinstance(web, dict) and isinstance(nodes := web.get("graph", {}).get("nodes"), list) and nodes[1:]:
        facts = graph.graph if isinstance(graph, nx.Graph) else {}
        name = str(facts.get("summary", "")).partition(": ")[0] or facts.get("name")
        where = f" on {name}, {len(nodes):,} nodes" if name else f" on {len(nodes):,} nodes"
    values |= {name: call[name] for name in _SAID if name in call}
    return f"{model.get('class') or model.get('type') or model['unsaved']}{where}: {_listed(values)}"


def caption(ax: Axes, result: Any, graph: object = None, finding: str = "") -> None:
    """As the title, unless the panel has one. It is then the user's to change."""
    source = ax.figure.get_gid()
    text = description(result, None if source else graph)
    if source and text and ax.figure.get_suptitle() == literal(source):
        lines = textwrap.wrap(f"{source}. {text}", round(_LINE * ax.figure.bbox.width / ax.figure.dpi / _INCHES))
        ax.figure.suptitle("\n".join(map(literal, lines)))
    lines = [*textwrap.wrap("" if source else text, _LINE), finding]
    if not ax.get_title() or finding:
        ax.set_title("\n".join(map(literal, filter(None, lines))), fontsize="small")


def name_points(
    ax: Axes, points: np.ndarray, names: Sequence[object], order: Iterable[int], most: int, rise: int = 1
) -> None:
    """In this order, but for any whose name would cover an earlier one. Names lean to the right, and up by `rise`."""
    ax.autoscale_view()
    places = (ax.transScale + ax.transLimits).transform(points)
    taken: list[tuple[float, float, float]] = []
    for index in order:
        text = literal(names[index])
        x, y = places[index]
        half = _LETTER * (len(text) + 1) / 2
        # Near the right edge, a name goes to the opposite corner.
        side = 1 if x + 2 * half + _ROW < 1 else -1
        x, y = x + side * half, y + side * rise * _ROW / 2
        if np.isfinite(x + y) and all(abs(x - a) > half + width or abs(y - b) > _ROW for a, b, width in taken):
            taken.append((x, y, half))
            line = {"arrowstyle": "-", "lw": 0.5, "shrinkA": 0, "shrinkB": 0, "relpos": ((1 - side) / 2, 0.5)}
            style = {"ha": "left" if side > 0 else "right", "va": "center", "fontsize": 7.5, "path_effects": _HALO}
            offset = (side * _LEAN, side * rise * _LEAN)
            ax.annotate(text, tuple(points[index]), offset, textcoords="offset points", arrowprops=line, **style)
        if len(taken) == most:
            return
