"""A design, on its graph."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import xarray
from matplotlib.axes import Axes

from .._base.printing import with_error
from .._base.types import Graph, Numbers
from .._optimize.design import Design, Edge, WeightOptimum
from .._results.rerun import rebuild
from ..graphs._network import as_network
from . import _style, _words
from ._maps import area_of, network, positions_of

_MARK = _style.COLOURS[1]
_NAMES = ("leader", "listener", "speaker")


class _Drawn(NamedTuple):
    graph: Graph
    criterion: str
    value: str
    by_node: np.ndarray
    leaders: list[Hashable]
    links: list[Edge]
    in_turn: bool


def _drawn(data: xarray.Dataset, model: Any) -> _Drawn:
    """Without a `model`, the saved call gives the graph as it was before."""
    web = (rebuild(data) if model is None else model).network  # pyright: ignore[reportAttributeAccessIssue]
    graph = (nx.DiGraph if web.topology.directed else nx.Graph)()
    graph.add_nodes_from(web.nodes)
    named = {name: _style.matched(data[name].values.tolist(), web.nodes) for name in _NAMES if name in data}
    links = list(zip(named.get("listener", []), named.get("speaker", []), strict=True))
    if "weight" in data:
        rows = list(zip(links, data["weight"].values, data["initial_weight"].values, strict=True))
        graph.add_weighted_edges_from((*edge, new) for edge, new, _ in rows if new > 0)
        links = [edge for edge, new, old in rows if new > old == 0]
    else:
        graph.add_weighted_edges_from((*edge, weight) for edge, weight in zip(web.edges, web.weights, strict=True))
        graph.add_edges_from(links)
    value = with_error(data.attrs["design_value"], data.attrs["design_value_se"])
    by_node = data["node_value"].values
    return _Drawn(graph, data.attrs["aim"], value, by_node, named.get("leader", []), links, "weight" not in data)


def design(
    result: Design | WeightOptimum | xarray.Dataset,
    *,
    positions: Mapping[Any, Numbers] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The graph that a design makes, coloured by each node's criterion. Leaders are ringed, and new links are drawn in
    red; the legend lists them in turn. An edge is wider for more weight.

    Examples:
        >>> ax = jd.plot.design(jd.choose_leaders(jd.CoupledDDM(graph, 1.0), jd.BayesRisk(20.0), 1, threshold=1.5))
    """
    data = result.to_xarray() if isinstance(result, Design | WeightOptimum) else result
    if not isinstance(data, xarray.Dataset) or "aim" not in data.attrs:
        raise ValueError(
            f"This {type(result).__name__} is no design. Pass what choose_leaders, choose_links or "
            "optimize_weights returns."
        )
    graph, criterion, value, by_node, leaders, links, in_turn = _drawn(data, None if result is data else result.model)
    positions = positions or positions_of(as_network(graph))
    at = {node: np.asarray(place, float) for node, place in positions.items()}
    ax = network(graph, by_node, label=criterion.partition(" ")[2], positions=positions, ax=ax)
    area = area_of(len(by_node))
    names = [*map(_style.literal, leaders), *(" – ".join(map(_style.literal, link)) for link in links)] * in_turn
    marks = [
        ax.scatter(*at[node], s=2.5 * area + 40, facecolors="none", edgecolors=_MARK, linewidths=1.8, zorder=3)
        for node in leaders
    ]
    for ends in links:
        marks += ax.plot(*np.transpose([at[end] for end in ends]), color=_MARK, linewidth=1.8, zorder=1.5)
    for turn, (mark, name) in enumerate(zip(marks, names, strict=False), 1):
        mark.set_label(f"{'leader' if leaders else 'link'} {turn}: {name}")
    if names:
        ax.legend(
            fontsize="small",
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            ncols=2,
            frameon=False,
            handlelength=0,
            markerscale=0,
        )
    _words.caption(ax, data, finding=f"{criterion} {value}")
    return ax
