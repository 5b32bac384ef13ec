"""Colours, labels and figures."""

import io
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._common.inputs import list_nodes
from .._common.limits import NEGLIGIBLE
from .._common.table import label_text
from .._common.types import Nodes
from .._results.files import FORMAT_VERSION, write_atomically
from .._results.result import Result

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
COLOUR_MAP = "viridis"
Chosen = Iterable[Hashable] | Hashable
"""A label, or several; None for a few that are typical."""


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    return ax


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def literal(label: object) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return label_text(label).replace("$", r"\$")


def pick(labels: Nodes, wanted: Chosen, rank: np.ndarray, most: int = 4) -> list[int]:
    """The places of the wanted nodes, or of a few spread evenly in `rank`."""
    if wanted is None:
        spread = np.linspace(0, len(labels) - 1, min(len(labels), most)).round().astype(int)
        return sorted(np.argsort(rank, kind="stable")[spread].tolist())
    is_one = isinstance(wanted, str) or isinstance(wanted, tuple) and wanted in labels
    wanted = list(wanted) if isinstance(wanted, Iterable) and not is_one else [wanted]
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
    if field != "error_rate" or not isinstance(result, Result):
        return values, False
    low = (result.error_rate_upper < NEGLIGIBLE) & (result._counts.bound < np.inf).any()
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


def save_panels(path: Path, panels: Sequence[Callable[[Axes], object]], columns: int, title: str = "") -> None:
    rows = math.ceil(len(panels) / columns)
    figure = Figure((5.6 * columns, 4.4 * rows), layout="constrained")
    for index, panel in enumerate(panels, 1):
        panel(figure.add_subplot(rows, columns, index))
    figure.suptitle(title)
    buffer = io.BytesIO()
    figure.savefig(
        buffer,
        format=path.suffix[1:].lower(),
        dpi=130,
        metadata={"Creator": f"jaxddm, format_version {FORMAT_VERSION}"},
    )
    write_atomically(path, buffer.getvalue())
