"""Races between any number of alternatives."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._inputs import Nodes, Values, as_values, in_node_order, namespace, require
from .base import SDE, spread
from .coupled import OnNetwork
from .reduced import Reduced
from .variability import Variability


def _per_alternative(value: Any, nodes: Nodes, name: str, alternatives: int | None = None) -> Values:
    """[alternatives] or [nodes, alternatives]; once their number is known, a scalar too."""
    by_label = isinstance(value, Mapping)
    values = as_values(in_node_order(value, nodes, name) if by_label else value, name)
    if alternatives is not None and values.ndim == 0:
        values = namespace(values).broadcast_to(values, (alternatives,))
    m = alternatives or (values.shape[-1] if values.ndim else 0)
    if m < 2 or values.shape not in ((len(nodes), m), None if by_label else (m,)):
        raise ValueError(
            f"{name} has shape {values.shape}. Give one value for each of two or more alternatives, "
            f"or a row of them for each of the {len(nodes)} nodes."
        )
    require(values, name, "finite", nodes if values.ndim == 2 else None)
    return values


def _table(values: Values, size: int) -> Values:
    return namespace(values).broadcast_to(values, (size, values.shape[-1]))


class CoupledRace(OnNetwork):
    """One coupled DDM for each alternative. A node picks the first to lead all others by its threshold.

    Args:
        drifts: one per alternative; or a row of them for each node, as an array or a dict by label.
        start: a scalar, or the same shapes as `drifts`.

    The other arguments are `CoupledDDM`'s. The correct choice is the alternative with the largest
    drift, averaged over nodes; of several, the first. Choices count from 1.
    """

    drifts: Values
    start: Values

    def __init__(
        self,
        graph: Any,
        drifts: Any,
        noise: Any = 1.0,
        start: Any = 0.0,
        *,
        weight: str | None = "weight",
        non_decision: Any = 0.0,
        variability: Variability | None = None,
    ) -> None:
        super().__init__(graph, weight, noise, non_decision, variability)
        self.drifts = _per_alternative(drifts, self.nodes, "drifts")
        self.start = _per_alternative(start, self.nodes, "start", self.drifts.shape[-1])

    def _sde(self) -> SDE:
        size = len(self.nodes)
        drifts, start = _table(self.drifts, size), _table(self.start, size)
        return SDE(self.network.laplacian(), drifts, spread(self.noise, size), start)

    def _correct(self) -> Values:
        return spread(_table(self.drifts, len(self.nodes)).mean(0).argmax() + 1, len(self.nodes))

    def centralized(self) -> "CoupledRace":
        """The single race of a fusion centre that sees all the evidence: noise σ/√n."""
        centre, weights, common = self._fusion_centre()
        drifts, start = (weights @ _table(value, len(weights)) for value in (self.drifts, self.start))
        return CoupledRace(centre, drifts, start=start, **common)

    def reduced(self) -> "ReducedRace":
        """The paper's approximation of every node: a reduced DDM for each alternative."""
        rows = {name: _table(getattr(self, name), len(self.nodes)) for name in ("drifts", "start")}
        for name, table in rows.items():
            if np.any(table != table[0]):
                raise ValueError(f"The reduced model needs the same {name} at every node. Give one row for all.")
        return ReducedRace(**self._reduction(0.0), drifts=rows["drifts"][0], start=rows["start"][0])


class ReducedRace(Reduced):
    """The paper's approximation of a node of a coupled race: a `ReducedDDM` for each alternative."""

    drifts: Values
    start: Values

    def __init__(
        self,
        n: int,
        certainty: Any,
        drifts: Any,
        noise: Any = 1.0,
        start: Any = 0.0,
        *,
        nodes: Sequence[Hashable] | None = None,
        non_decision: Any = 0.0,
    ) -> None:
        super().__init__(n, certainty, noise, nodes, non_decision)
        self.drifts = _per_alternative(drifts, self.labels, "drifts")
        self.start = _per_alternative(start, self.labels, "start", self.drifts.shape[-1])

    def _sde(self) -> SDE:
        size = len(self.labels)
        return self._pairs(_table(self.drifts, size), _table(self.start, size), np.zeros(()))

    def _correct(self) -> Values:
        return _table(self.drifts, len(self.labels)).argmax(1) + 1
