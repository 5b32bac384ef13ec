"""Randomized gossip, and its scheme."""

import numpy as np

from .._common.inputs import fraction, number
from .._common.per_trial import PerTrial
from .._common.types import Graph, PerNode
from .._engine.staging import staged
from .._equation.schedule import require_constant
from .._equation.sde import SDE
from .._equation.variability import Variability
from .._gaussian.flow import Flow
from .._schemes.base import Scheme, Stepper
from .._schemes.bias import Features, Length, Scales, Terms, bridged_terms
from .._schemes.choice import prefers_sparse
from .._schemes.gossip import GossipStep
from .._schemes.units import Units, scalar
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

    def _scheme(self, sde: SDE, flow: Flow, euler: bool) -> Scheme:
        if sde.is_linear:
            return super()._scheme(sde, flow, euler)
        if euler:
            raise ValueError('Gossip is simulated exactly, from meeting to meeting. Leave out method="euler".')
        return Meetings(sde, self)

    def _conserved(self) -> None:
        return None


class Meetings(Scheme):
    """A step ends at the next meeting, and is exact."""

    always_timed = True
    is_smooth = False

    def __init__(self, sde: SDE, model: Gossip) -> None:
        super().__init__(sde, prefers_sparse(sde))
        self.topology = model.network.topology
        self.share = model.share
        self.rates = model.rate * model.network.weights

    @property
    def event_rate(self) -> float:
        return float(self.rates.sum())

    @property
    def is_foreseeable(self) -> bool:
        return True

    def arrays(self, units: Units) -> Stepper:
        unit = units.unit[:, None, None]
        step = GossipStep(
            push=staged(self.sde.drift[..., None] * units.dt / unit),
            start=staged(self.sde.start[..., None]),
            unit=staged(unit),
            listeners=staged(self.topology.listeners),
            speakers=staged(self.topology.speakers),
            cumulative_rates=staged(np.cumsum(self.rates * units.dt)),
            shares=staged(np.array([self.share, self.share * (not self.topology.directed)])),
            horizon=scalar(units.horizon),
        )
        return Stepper(step, units.brownian_bridge())

    def terms(self, dt: Length, scales: Scales, features: Features) -> Terms:
        return bridged_terms(dt, scales, features)
