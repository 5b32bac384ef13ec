"""Graphs that have names."""

import difflib
import re
from collections.abc import Callable

import networkx as nx

from ._network import check_size


def nine_node() -> nx.Graph:
    """The graph of Srivastava and Leonard (2014): hub 1, two triangles, and four leaves.

    Examples:
        >>> jd.graphs.nine_node().number_of_edges()
        10
    """
    graph = nx.empty_graph(range(1, 10))
    graph.add_edges_from([(1, 2), (1, 3), (1, 4), (1, 5), (2, 3), (4, 5), (2, 6), (3, 7), (4, 8), (5, 9)])
    return graph


def karate() -> nx.Graph:
    """Zachary's karate club (1977), nodes 0 to 33, without the weights that networkx gives it.

    Examples:
        >>> len(jd.graphs.karate())
        34
    """
    graph = nx.karate_club_graph()
    for *_, data in graph.edges(data=True):
        data.clear()
    return graph


_FIXED: dict[str, Callable[[], nx.Graph]] = {
    "nine-node": nine_node,
    "karate": karate,
    "karate-weighted": nx.karate_club_graph,
    "florentine": nx.florentine_families_graph,
    "single": lambda: nx.empty_graph(1),
}
_SIZED: dict[str, Callable[[int], nx.Graph]] = {
    "ring": nx.cycle_graph,
    "path": nx.path_graph,
    "star": lambda n: nx.star_graph(n - 1),
    "wheel": nx.wheel_graph,
    "complete": nx.complete_graph,
    "isolated": nx.empty_graph,
}
NAMES = (*_FIXED, *(f"{name}:N" for name in _SIZED))


def is_builtin(name: str) -> bool:
    return name.lower().partition(":")[0] in (*_FIXED, *_SIZED)


def builtin(name: str) -> nx.Graph:
    """The graph with this name, such as "nine-node", "karate" or "ring:20".

    The families are ring, path, star, wheel, complete and isolated. N counts every node, so
    "star:9" is hub 0 and eight leaves.

    Examples:
        >>> len(jd.graphs.builtin("ring:20"))
        20
    """
    kind, _, size = name.lower().partition(":")
    if kind in _FIXED and not size:
        return _FIXED[kind]()
    if kind not in _SIZED:
        close = difflib.get_close_matches(kind, [*_FIXED, *_SIZED], 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"No built-in graph is named {name!r}.{hint} The names are {', '.join(NAMES)}.")
    if not re.fullmatch(r"[0-9]{1,15}", size) or int(size) == 0:
        raise ValueError(f"The graph {name!r} needs a number of nodes, 1 or more, as in '{kind}:10'.")
    n = int(size)
    check_size(n, n * (n - 1) // 2 if kind == "complete" else n)
    return _SIZED[kind](n)
