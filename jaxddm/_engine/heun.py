"""Steps for a drift that has no exact one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .dynamics import Dynamics, Segment, plus
from .operators import Sparse, State


class UserSlope(eqx.Module):
    """A drift function in the user's units, seen in the engine's."""

    field: Callable[[Array, Array], Array]
    start: Float[Array, "nodes 1"]
    unit: Float[Array, "nodes 1"]
    dt: Float[Array, ""]

    def __call__(self, x: State, clock: Float[Array, "lanes"]) -> State:
        def drift(x: Array, time: Array) -> Array:
            return jnp.broadcast_to(self.field(x, time), x.shape).astype(jnp.float32)

        slope = jax.vmap(drift, (1, 0), 1)(x[:, 0] * self.unit + self.start, clock * self.dt)
        # Evidence runs on after a decision, and under positive feedback it would overflow.
        return jnp.clip(slope * (self.dt / self.unit), -1e4, 1e4)[:, None]


class LinearSlope(eqx.Module):
    matrix: Sparse
    push: State

    def __call__(self, x: State, clock: Float[Array, "lanes"]) -> State:
        return self.push - self.matrix(x)


class HeunStep(Dynamics):
    """Heun's predictor and corrector, of weak order two. The predictor alone is Euler's step."""

    slope: UserSlope | LinearSlope
    corrected: bool = eqx.field(static=True)

    def step(self, state: Any, noise: State, clock: Float[Array, "lanes"]) -> tuple[Any, Segment]:
        x, own_drift = state
        first = self.slope(x, clock)
        y = x + plus(first, own_drift) + noise
        if self.corrected:
            y = y + (self.slope(y, clock + 1) - first) / 2
        return (y, own_drift), Segment(x, y, clock)
