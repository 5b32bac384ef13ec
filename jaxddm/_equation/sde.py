"""The equation, in the one form that planning and the schemes read."""

from collections.abc import Callable
from typing import NamedTuple, TypedDict, cast

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import limits
from .._base.inputs import namespace, spread
from .._base.types import Floats
from ..graphs._network import Entries
from .choices import Choices, choices_of
from .schedule import Schedule, values_of


class Conserved(NamedTuple):
    """Weighted sums of the states, one for each component, that coupling leaves alone.

    Each is a plain DDM, which gives the estimators a control variate for the time.
    """

    weights: Float[np.ndarray, "states"]
    component: Int[np.ndarray, "states"]
    sufficient: Bool[np.ndarray, "nodes"]
    """For each node: is its sum a sufficient statistic for the sign of the drift, from a start of 0?"""

    def total(self, values: Float[Floats, "states"]) -> Float[Floats, "states"]:
        """For each state, the sum over its component."""
        if namespace(values) is np:
            return np.bincount(self.component, values)[self.component]
        return cast(Floats, jax.ops.segment_sum(values, self.component, int(self.component.max()) + 1))[self.component]


class SDE(NamedTuple):
    """dx = (drift − matrix·x) dt + noise dW. The first states are the nodes' evidence.

    A race has one channel for each alternative, and other models have one. With `field`, or
    if `nonlinear`, the linear part only guides the choice of step.
    """

    matrix: Entries
    drifts: Float[Floats, "sections states channels"]
    """One for each of `starts`."""
    noise: Float[Floats, "states"]
    """Never 0."""
    start: Float[Floats, "states channels"]
    correlation: Float[Floats, "states states"] | None = None
    """Of the noise; None for independent."""
    field: Callable[[Array, Array], Array] | None = None
    nonlinear: bool = False
    """Whether the model's own scheme simulates something other than this equation."""
    starts: tuple[float, ...] = (0.0,)
    """The times from which the drifts hold."""
    jumps: tuple[float, ...] = ()
    """The times at which `field` is known to jump."""

    @property
    def drift(self) -> Float[Floats, "states channels"]:
        """At time 0."""
        return self.drifts[0]

    @property
    def channels(self) -> int:
        return self.drifts.shape[2]

    @property
    def choices(self) -> Choices:
        return choices_of(self.channels)

    @property
    def is_linear(self) -> bool:
        return self.field is None and not self.nonlinear


class Sections(TypedDict):
    drifts: Floats
    starts: tuple[float, ...]


def scheduled(drift: Floats | Schedule, table: Callable[[Floats], Floats]) -> Sections:
    """An `SDE`'s drifts and their starts. `table` turns one value into [states, channels]."""
    tables = list(map(table, values_of(drift)))
    return {"drifts": namespace(tables).stack(tables), "starts": drift.times if isinstance(drift, Schedule) else (0.0,)}


def with_floor(noise: Floats, size: int) -> Floats:
    """Each state is measured in its own noise, so a node without any gets too little to move an estimate.

    That is the finest bias that is ever claimed, as a share of the least noise of the others.
    """
    noise, xp = spread(noise, size), namespace(noise)
    return xp.where(noise == 0, limits.FINEST_BIAS * xp.where(noise == 0, xp.inf, noise).min(), noise)
