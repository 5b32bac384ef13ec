"""Graphs by name, and seeded lists of random ones."""

import difflib
import math
import random
import re
from collections.abc import Callable

import networkx as nx

from .._base import inputs, limits
from ._network import check_size

# Graphs that have names.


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


# Seeded lists of random graphs.
#
# In each, `n` is a number of nodes, or a pair (least, most) to draw it from uniformly. Graph i depends on the seed and
# i alone, so a longer list begins with the shorter one. With `connected`, a graph is drawn again, at the same size,
# until it is.

Sizes = int | tuple[int, int]
_ATTEMPTS = 1_000


def _draw(
    make: Callable[[int, random.Random], nx.Graph],
    degree: Callable[[int], float],
    count: int,
    n: Sizes,
    seed: int,
    connected: bool,
) -> list[nx.Graph]:
    """`degree` is the mean to expect at a given size."""
    count = inputs.count(count, "count")
    seed = inputs.count(seed, "seed", 0)
    ends = list(n) if isinstance(n, list | tuple) else [n, n]
    if len(ends) != 2:
        raise ValueError(f"n is {n!r}. Pass a number of nodes, or a pair (least, most).")
    least = inputs.count(ends[0], "n")
    most = inputs.count(ends[1], "The largest n", least)
    edges = math.ceil(most * min(degree(most), most) / 2)
    check_size(most, edges)
    if count * (most + edges) > 10 * limits.EDGES:
        raise ValueError(
            f"{count:,} such graphs are past the limit of {10 * limits.EDGES:,} nodes and edges in all. Use fewer."
        )

    def one(index: int) -> nx.Graph:
        rng = random.Random(f"{seed}/{index}")
        size = rng.randint(least, most)
        for _ in range(max(min(_ATTEMPTS, 2_000_000 // (most + edges)), 5)):
            try:
                graph = make(size, rng)
            except nx.NetworkXError as error:
                raise ValueError(f"No such graph has {size} nodes: {error}. Change n or the degree.") from None
            if not connected or nx.is_connected(graph):
                return graph
        raise ValueError(f"No connected graph of {size} nodes turned up. Ask for more edges, or pass connected=False.")

    return [one(index) for index in range(count)]


def _chance(value: float) -> float:
    p = inputs.number(value, "p", "non-negative")
    if p > 1:
        raise ValueError(f"p is {p:g}. Use a probability, from 0 to 1.")
    return p


def erdos_renyi(
    count: int, n: Sizes = (3, 10), p: float | None = None, *, seed: int = 0, connected: bool = True
) -> list[nx.Graph]:
    """Each pair is joined with chance `p`. The defaults are the paper's recipe, with p = 1.1·log(n)/n.

    Examples:
        >>> [len(each) for each in jd.graphs.erdos_renyi(3, n=(3, 10))]
        [8, 10, 8]
    """

    def chance(size: int) -> float:
        return 1.1 * math.log(size) / size if p is None else _chance(p)

    return _draw(
        lambda size, rng: nx.fast_gnp_random_graph(size, chance(size), rng),
        lambda size: size * chance(size),
        count,
        n,
        seed,
        connected,
    )


def watts_strogatz(
    count: int, n: Sizes, k: int = 4, p: float = 0.1, *, seed: int = 0, connected: bool = True
) -> list[nx.Graph]:
    """A ring in which each node is joined to its `k` nearest, with each edge rewired with chance `p`.

    Examples:
        >>> jd.graphs.watts_strogatz(1, n=20)[0].number_of_edges()
        40
    """
    k = inputs.count(k, "k", 2)
    p = _chance(p)
    return _draw(lambda size, rng: nx.watts_strogatz_graph(size, k, p, rng), lambda _: k, count, n, seed, connected)


def barabasi_albert(count: int, n: Sizes, m: int = 2, *, seed: int = 0) -> list[nx.Graph]:
    """Preferential attachment, with `m` edges from each new node. These are always connected.

    Examples:
        >>> jd.graphs.barabasi_albert(1, n=20)[0].number_of_edges()
        36
    """
    m = inputs.count(m, "m")
    return _draw(lambda size, rng: nx.barabasi_albert_graph(size, m, rng), lambda _: 2 * m, count, n, seed, False)


def geometric(
    count: int, n: Sizes, radius: float | None = None, *, seed: int = 0, connected: bool = True
) -> list[nx.Graph]:
    """Points in the unit square, joined within `radius`; by default √(2·log(n)/(πn)).

    Examples:
        >>> len(jd.graphs.geometric(2, n=20))
        2
    """

    def reach(size: int) -> float:
        return math.sqrt(2 * math.log(size) / (math.pi * size)) if radius is None else inputs.number(radius, "radius")

    def make(size: int, rng: random.Random) -> nx.Graph:
        return nx.random_geometric_graph(size, reach(size), seed=rng)

    return _draw(make, lambda size: size * math.pi * reach(size) ** 2, count, n, seed, connected)


def regular(count: int, n: Sizes, degree: int = 4, *, seed: int = 0, connected: bool = True) -> list[nx.Graph]:
    """Every node has the same `degree`; n × degree must be even.

    Examples:
        >>> jd.graphs.regular(1, n=20, degree=3)[0].number_of_edges()
        30
    """
    degree = inputs.count(degree, "degree")
    return _draw(
        lambda size, rng: nx.random_regular_graph(degree, size, rng),
        lambda _: degree,
        count,
        n,
        seed,
        connected,
    )
