"""Drifts and starts that differ from trial to trial."""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, UInt32

from .noise import Stream, stream_keys, uniforms
from .operators import State


class Variation(eqx.Module):
    drift_sd: Float[Array, "nodes 1 1"]
    start_range: Float[Array, "nodes 1 1"]
    shared_drift: bool = eqx.field(static=True)

    def draw(self, key: UInt32[Array, "2"], trial: UInt32[Array, "lanes"], channels: int) -> tuple[State, State]:
        """What each trial adds to the start, and to the drift."""
        nodes = len(self.drift_sd)
        start = uniforms(stream_keys(key, Stream.START, nodes, channels), trial) - 0.5
        drift = uniforms(stream_keys(key, Stream.DRIFT, 1 if self.shared_drift else nodes, channels), trial)
        return self.start_range * start, self.drift_sd * jnp.asarray(ndtri(drift))
