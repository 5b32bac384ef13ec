"""What every model tells the rest of the package."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._inputs import Nodes, Values, is_traced, namespace, per_node
from ..graphs._network import Entries
from .schedule import Schedule, values_of
from .variability import Variability


class Conserved(NamedTuple):
    """Weighted sums of the states, one for each component, that coupling leaves alone.

    Each is a plain DDM, which gives the estimators a control variate for the time.
    """

    weights: np.ndarray
    component: np.ndarray
    sufficient: np.ndarray
    """For each node: is its sum a sufficient statistic for the sign of the drift, from a start of 0?"""


class Exchanges(NamedTuple):
    """Random meetings, in each of which a listener moves `share` of the way to a speaker."""

    listeners: np.ndarray
    speakers: np.ndarray
    rates: Values
    share: Values
    mutual: bool


class SDE(NamedTuple):
    """dx = (drift − matrix·x) dt + noise dW. The first states are the nodes' evidence.

    A race has one channel for each alternative, and other models have one. With `field` or
    `exchanges`, those are what is simulated, and the linear part only guides the choice of step.
    """

    matrix: Entries
    drifts: Values
    """[sections, states, channels]: one for each of `starts`."""
    noise: Values
    """[states], and never 0."""
    start: Values
    """[states, channels]"""
    correlation: Values | None = None
    """Of the noise, [states, states]; None for independent."""
    field: Callable[[Any, Any], Any] | None = None
    exchanges: Exchanges | None = None
    starts: tuple[float, ...] = (0.0,)
    """The times from which the drifts hold."""
    jumps: tuple[float, ...] = ()
    """The times at which `field` is known to jump."""

    @property
    def drift(self) -> Values:
        """At time 0."""
        return self.drifts[0]

    @property
    def is_race(self) -> bool:
        return self.drifts.shape[2] > 1

    @property
    def is_linear(self) -> bool:
        return self.field is None and self.exchanges is None


class Model(eqx.Module):
    """The base of every model that `simulate` runs."""

    non_decision: eqx.AbstractVar[Values]
    variability: eqx.AbstractVar[Variability | None]

    @property
    @abstractmethod
    def nodes(self) -> Nodes:
        """The labels, in the order of every result."""

    @abstractmethod
    def _sde(self) -> SDE: ...

    @abstractmethod
    def _correct(self) -> Values:
        """Each node's correct choice."""

    def _conserved(self) -> Conserved | None:
        return None


def check_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ValueError(
            f"model is a {type(model).__name__}. Build a model first, as in jaxddm.CoupledDDM(graph, drift=0.1)."
        )
    return model


def spread(values: Values, size: int) -> Values:
    """One value per node, from a scalar or from one per node."""
    return namespace(values).broadcast_to(values, (size,))


def scheduled(drift: Values | Schedule, table: Callable[[Values], Values]) -> dict[str, Any]:
    """An `SDE`'s drifts and their starts. `table` turns one value into [states, channels]."""
    tables = list(map(table, values_of(drift)))
    return {"drifts": namespace(tables).stack(tables), "starts": drift.times if isinstance(drift, Schedule) else (0.0,)}


def check_noise(noise: Any, nodes: Nodes) -> Values:
    values = per_node(noise, nodes, "noise", bound="non-negative")
    if not is_traced(values) and not values.any():
        raise ValueError("noise is 0 at every node, so nothing is left to chance. Give some node a positive noise.")
    return values


def with_floor(noise: Values, size: int) -> Values:
    """Each state is measured in its own noise, so a node without any gets too little to move a figure."""
    noise, xp = spread(noise, size), namespace(noise)
    return xp.where(noise == 0, 1e-4 * xp.where(noise == 0, xp.inf, noise).min(), noise)
