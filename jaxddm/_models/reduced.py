"""The paper's reduced models: the centralized process plus an O-U error of the node's own."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import equinox as eqx
import numpy as np

from .._base import limits
from .._base.inputs import as_values, count, in_node_order, is_traced, namespace, per_node, spread
from .._base.types import Floats, Nodes, PerNode
from ..graphs._network import Entries
from .base import Model
from .parameters import Drift, Schedule, Variability, check_drift, check_timing, last_verdict
from .sde import SDE, Conserved, scheduled


def check_reduced_size(nodes: int) -> int:
    """Of one that is to be simulated. Each node has two states."""
    if nodes > (most := limits.DENSE_STATES // 2):
        raise ValueError(
            f"The reduced model has {nodes:,} nodes, past its limit of {most:,}. Simulate the coupled model itself."
        )
    return nodes


class Reduced(Model):
    """One pair (y, ε) for each certainty. Pairs are independent, so they make no group."""

    labels: Nodes = eqx.field(static=True)
    n: int = eqx.field(static=True)
    certainty: Floats
    noise: Floats
    non_decision: Floats
    variability: Variability | None

    def __init__(
        self, n: int, certainty: PerNode, noise: PerNode, nodes: Sequence[Hashable] | None, non_decision: PerNode
    ) -> None:
        self.n = count(n, "n")
        if nodes is None and (keys := getattr(certainty, "keys", None)):
            nodes = list(keys())
        if nodes is None:
            nodes = range(as_values(certainty, "certainty").size)
        self.labels = tuple(nodes)
        if not self.labels:
            raise ValueError("certainty is empty. Give at least one value.")
        certainty = in_node_order(certainty, self.labels, "certainty")
        self.certainty = per_node(certainty, self.labels, "certainty", bound="positive")
        self.noise = per_node(noise, self.labels, "noise", bound="positive")
        self.non_decision = check_timing(non_decision, None, self.labels)[0]
        self.variability = None

    @property
    def nodes(self) -> Nodes:
        return self.labels

    def _pairs(self, drift: Floats | Schedule, start: Floats, leak: Floats, table: Callable[[Floats], Floats]) -> SDE:
        """`table` turns a drift or the start into [nodes, channels]."""
        size = check_reduced_size(len(self.labels))
        xp = namespace(self, drift, start, leak)
        y = np.arange(size)
        error = size + np.arange(size)
        rate, leak, noise = (spread(value, size) for value in (self.certainty / 2, leak, self.noise))
        values = xp.concatenate([leak, rate - leak, rate])
        matrix = Entries(np.r_[y, y, error], np.r_[y, error, error], values, 2 * size)
        total = np.sqrt(1 + 1 / self.n)
        correlation = Entries(np.r_[y, error], np.r_[error, y], np.full(2 * size, 1 / total), 2 * size)

        def states(value: Floats) -> Floats:
            return xp.concatenate([table(value), xp.zeros_like(table(value))])

        return SDE(
            matrix,
            **scheduled(drift, states),
            noise=xp.concatenate([noise * total, noise]),
            start=states(start),
            correlation=correlation.plus_diagonal(1.0).dense(),
        )


class ReducedTwoChoice(Reduced):
    drift: Floats | Schedule
    start: Floats

    def __init__(
        self,
        n: int,
        certainty: PerNode,
        drift: Drift,
        noise: PerNode = 1.0,
        start: PerNode = 0.0,
        *,
        nodes: Sequence[Hashable] | None = None,
        non_decision: PerNode = 0.0,
    ) -> None:
        super().__init__(n, certainty, noise, nodes, non_decision)
        self.drift = check_drift(drift, len(self.labels), partial(per_node, nodes=self.labels, name="drift"))
        self.start = per_node(start, self.labels, "start")

    @property
    def _leak(self) -> Floats:
        return np.zeros(())

    def _sde(self) -> SDE:
        return self._pairs(self.drift, self.start, self._leak, lambda value: spread(value, len(self.labels))[:, None])

    def _correct(self) -> Floats:
        size = len(self.labels)
        return last_verdict(self.drift, lambda value: namespace(value).where(spread(value, size) >= 0, 1, -1))

    def _conserved(self) -> Conserved | None:
        if is_traced(self._leak) or np.any(self._leak) or isinstance(self.drift, Schedule):
            return None
        size = len(self.labels)
        sufficient = spread(not is_traced(self.start) and self.start == 0, size)
        return Conserved(np.repeat([1.0, -1.0], size), np.tile(np.arange(size), 2), sufficient)


class ReducedDDM(ReducedTwoChoice):
    """The paper's approximation of one node of a coupled DDM, or of several at once.

    The evidence is y = x_cen + ε, with dx_cen = β dt + (σ/√n) dW₁ and dε = −(μ/2) ε dt + σ dW₂.

    Args:
        n: the number of nodes in the network.
        certainty: the node's μ; with several values, the model has several nodes.
        nodes: their labels; 0, 1, ... if left out.
    """

    _command = "reduced-ddm"

    __init__ = ReducedTwoChoice.__init__


class ReducedOU(ReducedTwoChoice):
    """The paper's approximation of a node of a coupled O-U model.

    As `ReducedDDM`, but the centralized part leaks at the rate θ, and `certainty` is the leaky μ̂.
    """

    _command = "reduced-ou"

    leak: Floats

    def __init__(
        self,
        n: int,
        certainty: PerNode,
        drift: Drift,
        leak: PerNode,
        noise: PerNode = 1.0,
        start: PerNode = 0.0,
        *,
        nodes: Sequence[Hashable] | None = None,
        non_decision: PerNode = 0.0,
    ) -> None:
        super().__init__(n, certainty, drift, noise, start, nodes=nodes, non_decision=non_decision)
        self.leak = per_node(leak, self.labels, "leak", bound="non-negative")

    @property
    def _leak(self) -> Floats:
        return self.leak
