"""Randomized gossip."""

from typing import Any

from .._inputs import Values, fraction, number
from .base import SDE, Exchanges
from .coupled import TwoChoice
from .schedule import require_constant
from .variability import Variability


class Gossip(TwoChoice):
    """Nodes gather evidence alone, and share it only when they meet.

    An edge of weight w meets at random, `rate` × w times per unit of time. At a meeting each end
    moves `share` of the way to the other; on a directed graph, only the listener does. On average
    this is the coupled DDM with weights `rate` × `share` × w, which it tends to as `share` shrinks.

    The other arguments are `CoupledDDM`'s.
    """

    rate: Values
    share: Values

    def __init__(
        self,
        graph: Any,
        drift: Any,
        rate: float = 2.0,
        share: float = 0.5,
        noise: Any = 1.0,
        start: Any = 0.0,
        *,
        weight: str | None = "weight",
        non_decision: Any = 0.0,
        variability: Variability | None = None,
    ) -> None:
        require_constant(drift, "Gossip")
        super().__init__(graph, drift, noise, start, weight=weight, non_decision=non_decision, variability=variability)
        self.rate = number(rate, "rate")
        self.share = 1.0 if share == 1 else fraction(share, "share")

    def _sde(self) -> SDE:
        sde, topology = super()._sde(), self.network.topology
        if not len(topology.listeners):
            return sde
        rates = self.rate * self.network.weights
        exchanges = Exchanges(topology.listeners, topology.speakers, rates, self.share, not topology.directed)
        average = sde.matrix._replace(values=sde.matrix.values * self.rate * self.share)
        return sde._replace(matrix=average, exchanges=exchanges)

    def _conserved(self) -> None:
        return None
