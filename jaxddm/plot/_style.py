"""Colours, labels, figures, and the words on them."""

import io
import json
import math
import textwrap
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import xarray
from matplotlib import colors, patheffects
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._base.inputs import list_nodes
from .._base.limits import NEGLIGIBLE
from .._base.printing import label_text
from .._base.types import Nodes
from .._results.disk import FORMAT_VERSION, write_atomically

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
COLOUR_MAP = "viridis"
# Nodes whose ranks are within this share are drawn as one.
_ALIKE = 0.01
Chosen = Iterable[Hashable] | Hashable
"""A label, or several; None for a few that are typical."""


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    return ax


def axes_row(ax: Axes | None, count: int) -> list[Axes]:
    """Side by side, on a new figure, or in the place of `ax`, which becomes the first."""
    if ax is None:
        from matplotlib import pyplot

        return list(
            pyplot.subplots(1, count, figsize=(2.2 + 4.2 * count, 4.8), layout="constrained", squeeze=False)[1][0]
        )
    if count == 1:
        return [ax]
    if (place := ax.get_subplotspec()) is None:
        raise ValueError("ax is in no grid, so it cannot be parted into panels. Pass one from subplots, or none.")
    grid = place.subgridspec(1, count)
    ax.set_subplotspec(grid[0])
    return [ax, *(ax.figure.add_subplot(grid[index]) for index in range(1, count))]


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def literal(label: object) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return label_text(label).replace("$", r"\$")


def matched(nodes: Iterable[Hashable], labels: Nodes) -> list[Hashable]:
    """Each as it stands among the labels, if it does. A saved file holds some labels as their text."""
    known = {str(label): label for label in labels} | {label: label for label in labels}
    return [known.get(node, known.get(str(node), node)) for node in nodes]


def pick(labels: Nodes, wanted: Chosen, rank: np.ndarray, most: int = 4) -> list[int]:
    """The places of the wanted nodes, or of a few spread evenly in `rank`."""
    if wanted is None:
        order = np.argsort(rank, kind="stable")
        spread = order[np.linspace(0, len(labels) - 1, min(len(labels), most)).round().astype(int)]
        if len(labels) > most:
            # Nodes that a symmetry exchanges would hide each other's lines.
            spread = spread[np.r_[True, ~(np.diff(rank[spread]) <= _ALIKE * np.abs(rank[spread[1:]]))]]
        return sorted(spread.tolist())
    is_one = isinstance(wanted, str) or isinstance(wanted, tuple) and wanted in labels
    wanted = list(wanted) if isinstance(wanted, Iterable) and not is_one else [wanted]
    wanted = matched(wanted, labels)
    for node in wanted:
        if node not in labels:
            raise ValueError(f"There is no node {node!r}. Use the labels {list_nodes(labels)}.")
    return [labels.index(node) for node in wanted]


def legend(ax: Axes, shown: int, total: int) -> None:
    ax.legend(
        fontsize="small",
        title=f"{shown} of {total:,} nodes" if shown < total else None,
        title_fontsize="small",
    )


def spans_decades(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() > 30 * values.min())


def floored(result: object, field: str) -> tuple[np.ndarray, bool]:
    """A result's field, with negligible error rates at the floor, where a log scale can show them; and if any are."""
    values = np.asarray(getattr(result, field), float)
    if field != "error_rate":
        return values, False
    low = np.asarray(getattr(result, "error_rate_upper", np.inf)) <= NEGLIGIBLE
    low = low & (low & (values == 0)).any()
    return np.where(low, NEGLIGIBLE, values), bool(low.any())


def norm(values: np.ndarray, noise: float = 0.0) -> colors.Normalize:
    """At least fifty standard errors wide, so that nodes that differ by noise alone look alike."""
    known = values[np.isfinite(values)]
    if spans_decades(values) or not known.size:
        return colors.LogNorm() if known.size else colors.Normalize()
    middle = (known.max() + known.min()) / 2
    half = max(np.ptp(known) / 2, 25 * noise)
    low = max(middle - half, min(known.min(), 0))
    return colors.Normalize(low, low + 2 * half)


def save_panels(
    path: Path, panels: Sequence[Callable[[Axes], object]], columns: int, title: str = "", source: str = ""
) -> None:
    """With the name of a `source`, the panels share one caption, which begins with it."""
    rows = math.ceil(len(panels) / columns)
    figure = Figure((5.6 * columns, 4.4 * rows), layout="constrained")
    figure.set_gid(source or None)
    figure.suptitle(literal(source))
    for index, panel in enumerate(panels, 1):
        panel(figure.add_subplot(rows, columns, index))
    figure.suptitle(title or figure.get_suptitle(), fontsize="medium")
    buffer = io.BytesIO()
    figure.savefig(
        buffer,
        format=path.suffix[1:].lower(),
        dpi=130,
        metadata={"Creator": f"jaxddm, format_version {FORMAT_VERSION}"},
    )
    write_atomically(path, buffer.getvalue())


# The words on a picture: what was run, and the names of some of its points.

# Characters in a line of a caption, over a panel this many inches wide.
_LINE = 64
_INCHES = 5.6
_SAID = ("threshold", "lower", "criterion", "max_time", "time")
# A name takes about this much of a panel: across for each letter, and down.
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
