"""What every model tells the rest of the package."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._inputs import Nodes, Values, namespace
from ..graphs._network import Entries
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
    drift: Values
    """[states, channels]"""
    noise: Values
    """[states]"""
    start: Values
    """[states, channels]"""
    correlation: Values | None = None
    """Of the noise, [states, states]; None for independent."""
    field: Callable[[Any, Any], Any] | None = None
    exchanges: Exchanges | None = None

    @property
    def is_race(self) -> bool:
        return self.drift.shape[1] > 1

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
