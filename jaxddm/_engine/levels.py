"""Where the thresholds stand during a step."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .segment import Segment

# The sides are upper and lower, or the alternatives of a race.
Table = Float[Array, "sides thresholds nodes #lanes"]


# In one step's noise. A threshold that jumps is no parabola, and the bridge's correction is for small sags.
MOST_SAG = 0.5


class FixedLevels(eqx.Module):
    values: Table

    def during(self, segment: Segment) -> tuple[Table, Table, None]:
        return self.values, self.values, None


class MovingLevels(eqx.Module):
    """`function` is in the user's units; `origin`, `unit` and `dt` convert it."""

    function: Callable[[Array], Array]
    origin: Table
    unit: Float[Array, "nodes 1"]
    dt: Float[Array, ""]

    def during(self, segment: Segment) -> tuple[Table, Table, Table]:
        """The values at both ends of the step, and their sag."""

        def at(share: float) -> Table:
            values = jax.vmap(self.function, out_axes=-1)((segment.clock + share * segment.span) * self.dt)
            return (values - self.origin) / self.unit

        begin = at(0)
        end = at(1)
        return begin, end, jnp.clip(at(0.5) - (begin + end) / 2, -MOST_SAG, MOST_SAG)


Levels = FixedLevels | MovingLevels
