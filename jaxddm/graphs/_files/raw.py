"""What a file holds."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._base.sheets import simplified
from .options import AUTO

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


class EdgeTable(NamedTuple):
    """The fields of `Edge` as arrays, with each end as a place in `names`."""

    names: list[Hashable]
    ends: np.ndarray
    """[edges, 2]"""
    weight: np.ndarray
    has_weight: np.ndarray
    two_way: np.ndarray
    line: np.ndarray
    """0 if unknown."""

    @classmethod
    def of(cls, edges: list[Edge]) -> "EdgeTable":
        places: dict[Hashable, int] = {}
        ends = [places.setdefault(end, len(places)) for edge in edges for end in edge[:2]]
        return cls(
            names=list(places),
            ends=np.array(ends, np.int64).reshape(-1, 2),
            weight=np.array([1.0 if edge.weight is None else edge.weight for edge in edges]),
            has_weight=np.array([edge.weight is not None for edge in edges], bool),
            two_way=np.array([edge.two_way for edge in edges], bool),
            line=np.array([edge.line or 0 for edge in edges], np.int64),
        )


@dataclass
class Raw:
    edges: list[Edge] | EdgeTable
    directed: bool | None
    """None if the file does not say."""
    nodes: dict[Hashable, dict[str, object]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    form: str = ""
    """What it was read as, with the columns used."""
    doubts: list[str] = field(default_factory=list)
    """Evidence against that reading, each with the option that settles it."""
    counted: bool = False
    """Whether an edge's weight is the number of times that it is listed."""
    layered: bool = False
    """Whether it was picked from a format that may hold several."""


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
