"""Drifts and starts that differ from trial to trial."""

from abc import abstractmethod
from operator import attrgetter
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, UInt32

from .noise import Stream, stream_keys, uniforms
from .operators import State

T = TypeVar("T")


class Variation(eqx.Module):
    @abstractmethod
    def draw(self, key: UInt32[Array, "2"], trial: UInt32[Array, "lanes"], channels: int) -> tuple[State, State]:
        """What each trial adds to the start, and to the drift."""

    def own_delay(self, trial: UInt32[Array, "lanes"]) -> Float[Array, "nodes lanes"] | None:
        return None

    def in_trials(self, process: T, trial: UInt32[Array, "lanes"]) -> T:
        """The process, with any of its arrays that differ in these trials."""
        return process


class Drawn(Variation):
    drift_sd: Float[Array, "nodes 1 1"]
    start_range: Float[Array, "nodes 1 1"]
    shared_drift: bool = eqx.field(static=True)

    def draw(self, key: UInt32[Array, "2"], trial: UInt32[Array, "lanes"], channels: int) -> tuple[State, State]:
        nodes = len(self.drift_sd)
        start = uniforms(stream_keys(key, Stream.START, nodes, channels), trial) - 0.5
        drift = uniforms(stream_keys(key, Stream.DRIFT, 1 if self.shared_drift else nodes, channels), trial)
        return self.start_range * start, self.drift_sd * jnp.asarray(ndtri(drift))


class Tables(Variation):
    """A given value for each trial from `first` on. Trials are on the last axis."""

    first: UInt32[Array, ""]
    start: State
    drift: State
    delay: Float[Array, "nodes trials"]
    replacements: dict[str, Array]
    """For arrays of the process, by their dotted names."""

    def rows(self, table: Array, trial: UInt32[Array, "lanes"]) -> Array:
        return jnp.take(table, (trial - self.first).astype(jnp.int32), -1, mode="clip")

    def draw(self, key: UInt32[Array, "2"], trial: UInt32[Array, "lanes"], channels: int) -> tuple[State, State]:
        return self.rows(self.start, trial), self.rows(self.drift, trial)

    def own_delay(self, trial: UInt32[Array, "lanes"]) -> Float[Array, "nodes lanes"]:
        return self.rows(self.delay, trial)

    def in_trials(self, process: T, trial: UInt32[Array, "lanes"]) -> T:
        for name, table in self.replacements.items():
            process = eqx.tree_at(attrgetter(name), process, self.rows(table, trial))
        return process
