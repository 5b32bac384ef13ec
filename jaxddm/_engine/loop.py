"""The one loop, which joins the three seams for every model and every verb."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from . import noise
from .boundary import Boundary
from .dynamics import Dynamics
from .noise import Keys, Stream
from .recorders import Recorder
from .variation import Variation


class Shape(NamedTuple):
    thresholds: int
    nodes: int
    states: int
    channels: int


class Process(eqx.Module):
    """Everything that decides what happens in trial i."""

    dynamics: Dynamics
    boundary: Boundary
    variation: Variation | None
    key: UInt32[Array, "2"]
    horizon: Float[Array, ""]
    shape: Shape = eqx.field(static=True)

    def path_keys(self) -> Keys:
        rows = self.dynamics.noise_rows(self.shape.states)
        return noise.stream_keys(self.key, Stream.PATH, rows, self.shape.channels)

    def begin(self, trial: UInt32[Array, "lanes"], record: Any) -> "Walk":
        x, drift = jnp.zeros((self.shape.states, self.shape.channels, len(trial)), jnp.float32), None
        if self.variation is not None:
            x, drift = self.variation.draw(self.key, trial, self.shape.channels)
        clock = jnp.zeros(len(trial), jnp.float32)
        return Walk(self.dynamics.init(x, drift), clock, jnp.zeros_like(trial), record)


class Walk(NamedTuple):
    """Trials under way, one in each lane."""

    state: Any
    clock: Float[Array, "lanes"]
    age: UInt32[Array, "lanes"]
    record: Any


def advance(
    process: Process, recorder: Recorder, keys: Keys, trial: Array, walk: Walk, steps: int
) -> tuple[Walk, tuple[Array, Array]]:
    """Take `steps` steps. Also returns each step's end, which XLA drops unless the caller keeps it."""

    def step(carry: tuple[Any, Array, Any], index: Array) -> tuple[Any, tuple[Array, Array]]:
        state, clock, record = carry
        state, segment = process.dynamics.step(state, normals.at(index), clock)
        record = recorder.update(record, segment, process.boundary.cross(segment))
        clock = clock + segment.span
        return (state, clock, record), (clock, segment.after)

    normals = noise.normals(keys, trial, walk.age, steps)
    indices = jnp.arange(steps, dtype=jnp.uint32)
    (state, clock, record), trace = lax.scan(step, (walk.state, walk.clock, walk.record), indices)
    return Walk(state, clock, walk.age + steps, record), trace
