"""The scheme for each model."""

from functools import singledispatch

import numpy as np

from .._base import limits
from .._base.arrays import scalar, staged
from .._base.bundle import LONE, Bundle
from .._base.inputs import is_traced
from .._gaussian.flow import Flow
from .._models.base import Model
from .._models.events import Gossip, SocialDDM, refuse_social
from .._models.sde import SDE
from .approximate import Euler, Heun
from .base import Scheme, Stepper
from .bias import Features, Length, Scales, Terms, bridged_terms
from .exact import Conditioned, Spectral
from .gossip import GossipStep
from .units import Units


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


def prefers_sparse(sde: SDE, bundle: Bundle = LONE) -> bool:
    """On a CPU the sparse step wins once a row holds under one entry in a hundred (`benchmarks/run sparse`).

    Up to 500 states either is quick, and past half of the limit the dense one would take too long to form.
    """
    size = sde.matrix.size
    entries = len(sde.matrix.rows) / 2
    if sde.correlation is not None or sde.field is not None or bundle.shape:
        return False
    return size > limits.DENSE_STATES // 2 or (size > 500 and entries < size**2 / 100)


def exact_scheme(sde: SDE, flow: Flow, sparse: bool = False) -> Scheme:
    return (Spectral if flow.is_reversible else Conditioned)(sde, sparse)


@singledispatch
def scheme_for(model: Model, sde: SDE, flow: Flow, euler: bool) -> Scheme:
    """A model that needs a scheme of its own registers it here."""
    sparse = prefers_sparse(sde, flow.bundle) and not is_traced(model)
    if euler:
        return Euler(sde, sparse)
    if sde.field is not None or (sparse and (flow.may_grow or not flow.is_reversible)):
        return Heun(sde, sparse)
    return exact_scheme(sde, flow, sparse)


@scheme_for.register
def _(model: Gossip, sde: SDE, flow: Flow, euler: bool) -> Scheme:
    if sde.is_linear:
        return scheme_for.dispatch(Model)(model, sde, flow, euler)
    if euler:
        raise ValueError('Gossip is simulated exactly, from meeting to meeting. Leave out method="euler".')
    return Meetings(sde, model)


@scheme_for.register
def _(model: SocialDDM, sde: SDE, flow: Flow, euler: bool) -> Scheme:
    refuse_social("This function")
