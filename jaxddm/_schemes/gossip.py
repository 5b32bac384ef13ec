"""Randomized gossip, from one meeting to the next."""

import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, Float, Int, PyTree

from .._engine.operators import State
from .._engine.segment import Segment, plus
from .dynamics import Dynamics


class GossipStep(Dynamics):
    """Between meetings the nodes are independent DDMs, so a step that ends at the next one is exact."""

    push: State
    start: State
    unit: State
    listeners: Int[Array, "edges"]
    speakers: Int[Array, "edges"]
    cumulative_rates: Float[Array, "edges"]
    shares: Float[Array, "2"]
    """How far the listener moves, and how far the speaker."""
    horizon: Float[Array, ""]

    def noise_rows(self, states: int) -> int:
        return states + 2

    def step(self, state: PyTree, noise: State, clock: Float[Array, "lanes"]) -> tuple[PyTree, Segment]:
        x, own_drift = state
        total = self.cumulative_rates[-1]
        # Waits have no memory, so one that is cut short can be drawn afresh.
        wait = jnp.maximum(-log_ndtr(noise[0, 0]) / total, 1e-9)
        longest = jnp.where(clock < self.horizon, jnp.minimum(self.horizon - clock, 1), 1)
        span = jnp.minimum(wait, longest)
        y = x + plus(self.push, own_drift) * span + noise[2:] * jnp.sqrt(span)

        edge = jnp.searchsorted(self.cumulative_rates[:-1], ndtr(noise[1, 0]) * total)
        node = jnp.arange(len(x), dtype=jnp.int32)[:, None, None]
        listens, speaks = ((node == end[edge]).astype(jnp.float32) for end in (self.listeners, self.speakers))
        gap = ((speaks - listens) * (y * self.unit + self.start)).sum(0) * (wait < longest)
        moved = y + (self.shares[0] * listens - self.shares[1] * speaks) * gap / self.unit
        return (moved, own_drift), Segment(x, y, clock, span=span)
