"""The pooled evidence: a weighted mean of the nodes that coupling leaves alone, and so a plain DDM.

It gives the posterior chance of an error, and a control variate for the time.
"""

from abc import abstractmethod

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int

from .operators import Dense
from .segment import Segment


class Pool(eqx.Module):
    @abstractmethod
    def __call__(self, segment: Segment) -> Float[Array, "#states lanes"]:
        """At the step's end."""


class NetworkPool(Pool):
    """The weighted mean of each node's component. `component` is None when there is only one."""

    weights: Float[Array, "states"]
    component: Int[Array, "states"] | None

    def __call__(self, segment: Segment) -> Float[Array, "#states lanes"]:
        x = segment.after
        if self.component is None:
            return Dense(self.weights[None])(x)[:, 0]
        totals = jax.ops.segment_sum(self.weights[:, None] * x[:, 0], self.component, len(x))
        return totals[self.component]


class GivenPool(Pool):
    """For a process that works it out itself."""

    def __call__(self, segment: Segment) -> Float[Array, "1 lanes"]:
        assert segment.pooled is not None
        return segment.pooled
