"""Steps for a drift that has no exact one."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._engine.operators import Sparse, State
from .._engine.segment import Segment, plus
from .dynamics import CEILING, Dynamics, Piecewise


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
        # Far lower than the ceiling, since the user's function may raise the evidence to a power.
        most = 1e4 * self.unit.max() / self.unit
        return jnp.clip(slope * (self.dt / self.unit), -most, most)[:, None]


class LinearSlope(eqx.Module):
    matrix: Sparse

    def __call__(self, x: State, clock: Float[Array, "lanes"]) -> State:
        return -self.matrix(jnp.clip(x, -CEILING, CEILING))


class HeunStep(Dynamics):
    """Heun's predictor and corrector, of weak order two. The predictor alone is Euler's step."""

    slope: UserSlope | LinearSlope
    push: Piecewise | None
    jumps: Float[Array, "jumps"] | None
    """A step that holds one of these times is cut in two there."""
    corrected: bool = eqx.field(static=True)

    def step(self, state: PyTree, noise: State, clock: Float[Array, "lanes"]) -> tuple[PyTree, Segment]:
        x, own_drift = state
        span = 1.0
        inside = 0.0
        if self.jumps is not None:
            jump = jnp.where(self.jumps[:, None] > clock, self.jumps[:, None], jnp.inf).min(0)
            span = jnp.minimum(jnp.floor(clock) + 1, jump) - clock
            # The drift is read a little inside the step, so that rounding cannot take it past a jump.
            noise = noise * jnp.sqrt(span)
            inside = jnp.minimum(1e-6 * (clock + 1), span / 2)
        first = self.slope(x, clock + inside)
        y = x + plus(plus(first, own_drift), None if self.push is None else self.push(clock)) * span + noise
        if self.corrected:
            y = y + (self.slope(y, clock + (span - inside)) - first) * (span / 2)
        return (y, own_drift), Segment(x, y, clock, span=span)
