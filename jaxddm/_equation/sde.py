"""The equation, in the one form that planning and the schemes read."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._common.inputs import namespace, spread
from .._common.types import Values
from ..graphs._network import Entries
from .schedule import Schedule, values_of


class Conserved(NamedTuple):
    """Weighted sums of the states, one for each component, that coupling leaves alone.

    Each is a plain DDM, which gives the estimators a control variate for the time.
    """

    weights: np.ndarray
    component: np.ndarray
    sufficient: np.ndarray
    """For each node: is its sum a sufficient statistic for the sign of the drift, from a start of 0?"""


class SDE(NamedTuple):
    """dx = (drift − matrix·x) dt + noise dW. The first states are the nodes' evidence.

    A race has one channel for each alternative, and other models have one. With `field`, or
    if `nonlinear`, the linear part only guides the choice of step.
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
    field: Callable[[Array, Array], Array] | None = None
    nonlinear: bool = False
    """Whether the model's own scheme simulates something other than this equation."""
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
        return self.field is None and not self.nonlinear


def scheduled(drift: Values | Schedule, table: Callable[[Values], Values]) -> dict[str, Values]:
    """An `SDE`'s drifts and their starts. `table` turns one value into [states, channels]."""
    tables = list(map(table, values_of(drift)))
    return {"drifts": namespace(tables).stack(tables), "starts": drift.times if isinstance(drift, Schedule) else (0.0,)}


def with_floor(noise: Values, size: int) -> Values:
    """Each state is measured in its own noise, so a node without any gets too little to move an estimate."""
    noise, xp = spread(noise, size), namespace(noise)
    return xp.where(noise == 0, 1e-4 * xp.where(noise == 0, xp.inf, noise).min(), noise)
