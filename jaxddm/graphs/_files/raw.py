"""What a file holds, and how that becomes a simple graph."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import networkx as nx

from .._network import check_size
from .cells import tidy_text

AUTO = "auto"
_WEIGHT_NAMES = (
    *(
        "weight",
        "weights",
        "edgeweight",
        "wt",
        "wgt",
        "w",
        "value",
        "values",
        "val",
        "strength",
        "tiestrength",
    ),
    *("count", "counts", "frequency", "freq", "intensity", "score", "interactions", "n", "amount"),
    *("gewicht", "poids", "peso"),
)


class Edge(NamedTuple):
    source: Any
    target: Any
    weight: float | None = None
    two_way: bool = False
    """Whether the file says that this very edge is undirected."""
    line: int | None = None


@dataclass
class Raw:
    edges: list[Edge]
    directed: bool | None
    """None if the file does not say."""
    nodes: dict[Any, dict[str, Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def simplified(name: Any) -> str:
    """A column's name, less case, punctuation and any unit in brackets."""
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[].*[)\]]", "", str(name))).casefold()


def weight_name(names: Iterable[str], wanted: str | None) -> str | None:
    """Which of the edges' attributes is the weight."""
    names = list(names)
    by_simple = {simplified(name): name for name in reversed(names)}
    if wanted is None or wanted in names:
        return wanted
    if wanted != AUTO:
        if simplified(wanted) in by_simple:
            return by_simple[simplified(wanted)]
        raise ValueError(f"its edges have no {wanted!r}; they have {names}. Name one with --weight, or --weight none.")
    if "weight" in by_simple:
        return by_simple["weight"]
    usual = [name for simple, name in by_simple.items() if simple in _WEIGHT_NAMES or "weight" in simple]
    if len(usual) > 1:
        raise ValueError(f"any of {sorted(usual)} could be the weight. Name one with --weight, or --weight none.")
    return usual[0] if usual else None


def _typed_labels(labels: list[Any]) -> dict[Any, Any]:
    """Whole numbers become ints if every name is one, so "7" is 7 in every format. "007" stays text."""
    whole = [re.fullmatch(r"(0|-?[1-9][0-9]{0,17})(\.0+)?", str(label)) for label in labels]
    if all(whole):
        return {label: int(match[1]) for label, match in zip(labels, whole, strict=True) if match}
    return {label: tidy_text(label) if isinstance(label, str) else label for label in labels}


def to_graph(raw: Raw, directed: bool | None, weighted: bool) -> tuple[nx.Graph, bool]:
    """The simple graph, and whether it may surprise. `raw.notes` is told what was changed."""
    names = list(dict.fromkeys([*raw.nodes, *(end for edge in raw.edges for end in edge[:2])]))
    check_size(len(names), len(raw.edges) // 2)
    label = _typed_labels(names)
    weighted = weighted and any(edge.weight is not None for edge in raw.edges)
    directed = bool(raw.directed) if directed is None else directed
    graph: Any = nx.DiGraph() if directed else nx.Graph()
    graph.add_nodes_from((label[name], raw.nodes.get(name, {})) for name in names)

    totals: dict[tuple[Any, Any], float] = {}
    seen: Counter[str] = Counter()
    for edge in raw.edges:
        u, v = label[edge.source], label[edge.target]
        weight = edge.weight if weighted and edge.weight is not None else 1.0
        if u != v and not (math.isfinite(weight) and weight >= 0):
            where = f"line {edge.line}: " if edge.line else ""
            raise ValueError(
                f"{where}the edge {u!r} - {v!r} has weight {weight:g}. "
                "Use a finite weight of 0 or more, or ignore the weights with --weight none."
            )
        if u == v or edge.weight == 0:
            seen["self-loops, dropped" if u == v else "edges of weight 0, dropped"] += 1
            continue
        seen["edges without a weight, given 1"] += weighted and edge.weight is None
        seen["repeats"] += (u, v) in totals
        for pair in [(u, v), (v, u)] if directed and (edge.two_way or raw.directed is False) else [(u, v)]:
            totals[pair] = totals.get(pair, 0.0) + weight if weighted else 1.0
    for (u, v), weight in totals.items():
        if graph.has_edge(u, v):
            # The same edge, written from each of its ends, is one edge.
            same = math.isclose(weight, totals[v, u])
            seen["edges listed both ways, kept once (--directed keeps both)" if same else "repeats"] += 1
            weight = weight if same else weight + totals[v, u]
        graph.add_edge(u, v, **({"weight": weight} if weighted else {}))

    repeats = seen.pop("repeats", 0)
    seen[f"repeated edges, {'merged by adding their weights' if weighted else 'kept once'}"] = repeats
    for what, times in seen.items():
        if times:
            raw.notes.append(f"{times:,} " + (re.sub(r"(edge|loop)s", r"\1", what, count=1) if times == 1 else what))
    spellings: dict[str, Any] = {}
    twins = [(first, node) for node in graph if (first := spellings.setdefault(_bare(node), node)) != node]
    if twins:
        raw.notes.append(f"names as alike as {twins[0][0]!r} and {twins[0][1]!r}, kept as different nodes")
    return graph, bool(repeats or twins)


def _bare(label: Any) -> str:
    return unicodedata.normalize("NFKC", str(label)).casefold().strip(" .")
