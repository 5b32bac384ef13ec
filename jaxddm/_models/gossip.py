"""Randomized gossip."""

from .._base.inputs import fraction, number
from .._base.per_trial import PerTrial
from .._base.types import Graph, PerNode
from .._equation.schedule import require_constant
from .._equation.sde import SDE
from .._equation.variability import Variability
from .coupled import TwoChoice


class Gossip(TwoChoice):
    """Nodes gather evidence alone, and share it only when they meet.

    An edge of weight w meets at random, `rate` × w times per unit of time. At a meeting each end
    moves `share` of the way to the other; on a directed graph, only the listener does. On average
    this is the coupled DDM with weights `rate` × `share` × w, which it tends to as `share` shrinks.

    The other arguments are `CoupledDDM`'s.
    """

    _command = "gossip"

    rate: float
    share: float

    def __init__(
        self,
        graph: Graph,
        drift: PerNode,
        rate: float = 2.0,
        share: float = 0.5,
        noise: PerNode | PerTrial = 1.0,
        start: PerNode | PerTrial = 0.0,
        *,
        weight: str | None = "weight",
        non_decision: PerNode | PerTrial = 0.0,
        variability: Variability | None = None,
    ) -> None:
        require_constant(drift, "Gossip")
        super().__init__(graph, drift, noise, start, weight=weight, non_decision=non_decision, variability=variability)
        self.rate = number(rate, "rate")
        self.share = 1.0 if share == 1 else fraction(share, "share")

    def _sde(self) -> SDE:
        sde = super()._sde()
        average = sde.matrix._replace(values=sde.matrix.values * self.rate * self.share)
        return sde._replace(matrix=average, nonlinear=True) if len(self.network.weights) else sde

    def _conserved(self) -> None:
        return None
