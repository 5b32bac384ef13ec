"""A design, on its graph."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes

from .._common.table import with_error
from .._common.types import Numbers
from .._design.results import Design, WeightOptimum
from ..graphs._network import as_network
from . import _style
from ._maps import area_of, network, positions_of

_MARK = _style.COLOURS[1]


def design(
    result: Design | WeightOptimum, *, positions: Mapping[Any, Numbers] | None = None, ax: Axes | None = None
) -> Axes:
    """The graph that a design makes, coloured by each node's criterion. Leaders are ringed, and new links are drawn in
    red; each is numbered in its turn. An edge is wider for more weight.

    Examples:
        >>> ax = jd.plot.design(jd.choose_leaders(jd.CoupledDDM(graph, 1.0), jd.BayesRisk(20.0), 1, threshold=1.5))
    """
    if not isinstance(result, Design | WeightOptimum):
        raise ValueError(
            f"A {type(result).__name__} is no design. Pass what choose_leaders, choose_links or "
            "optimize_weights returns."
        )
    positions = positions or positions_of(as_network(result.graph))
    at = {node: np.asarray(place, float) for node, place in positions.items()}
    label = result.criterion.partition(" ")[2]
    ax = network(result.graph, result.node_value, label=label, positions=positions, ax=ax)
    area = area_of(len(result.nodes))
    if isinstance(result, WeightOptimum):
        leaders = []
        links = [
            edge
            for edge, new, old in zip(result.edges, result.weights, result.initial_weights, strict=True)
            if new > old == 0
        ]
        names = []
    else:
        leaders, links = result.leaders, result.links
        names = [*map(_style.literal, leaders), *(" – ".join(map(_style.literal, link)) for link in links)]
    marks = [
        ax.scatter(*at[node], s=2.5 * area + 40, facecolors="none", edgecolors=_MARK, linewidths=1.8, zorder=3)
        for node in leaders
    ]
    for ends in links:
        marks += ax.plot(*np.transpose([at[end] for end in ends]), color=_MARK, linewidth=1.8, zorder=1.5)
    places = [np.mean([at[node] for node in each], 0) for each in [*([node] for node in leaders), *links]]
    offset = area**0.5 + 4 if leaders else 3
    for turn, (mark, place, name) in enumerate(zip(marks, places, names, strict=False), 1):
        mark.set_label(f"{turn}: {name}")
        halo = [patheffects.withStroke(linewidth=2.5, foreground="white")]
        ax.annotate(
            str(turn),
            tuple(place),
            (offset, offset),
            textcoords="offset points",
            color=_MARK,
            weight="bold",
            path_effects=halo,
        )
    if names:
        ax.legend(
            fontsize="x-small",
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            ncols=2,
            frameon=False,
            handlelength=0,
            markerscale=0,
        )
    ax.set_title(f"{result.criterion} {with_error(result.value, result.value_se)}", fontsize="medium")
    return ax
