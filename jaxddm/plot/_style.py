"""Colours, labels and figures."""

import io
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colors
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
