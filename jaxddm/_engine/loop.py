"""The one loop, which joins the three seams for every model and every verb."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree, UInt32

from . import noise
from .boundary import Boundary
from .dynamics import Dynamics, LinearStep
from .noise import Keys, Stream
from .operators import Dense, written_out
from .recorders import Recorder
from .variation import Tables, Variation, for_trials


class Shape(NamedTuple):
    thresholds: int
    nodes: int
    states: int
    channels: int


class Walk(NamedTuple):
    """Trials under way, one in each lane."""

    state: PyTree
    clock: Float[Array, "lanes"]
    age: UInt32[Array, "lanes"]
    record: PyTree


class Trace(NamedTuple):
    """The end of each step. XLA drops whatever the caller does not keep."""

    clock: Array
    evidence: Array
    record: PyTree


def scan_steps(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], carry: PyTree, steps: int, unroll: bool
) -> tuple[PyTree, PyTree]:
    """Unrolled, each step's index is a constant from the start; XLA would leave it to kernels of its own."""
    if not unroll:
        return lax.scan(step, carry, jnp.arange(steps, dtype=jnp.uint32))
    kept = []
    for index in np.arange(steps, dtype=np.uint32):
        carry, result = step(carry, index)
        kept.append(result)
    return carry, jax.tree.map(lambda *leaves: jnp.stack(leaves), *kept)


class Process(eqx.Module):
    """Everything that decides what happens in trial i."""

    dynamics: Dynamics
    boundary: Boundary
    variation: Variation | Tables | None
    key: UInt32[Array, "2"]
    horizon: Float[Array, ""]
    shape: Shape = eqx.field(static=True)

    def path_keys(self) -> tuple[Keys, Keys]:
        """For the dynamics, and for a boundary that draws."""
        rows = self.dynamics.noise_rows(self.shape.states)
        own = noise.stream_keys(self.key, Stream.PATH, rows, self.shape.channels)
        return own, noise.stream_keys(self.key, Stream.PEAK, self.shape.nodes)

    def begin(self, trial: UInt32[Array, "lanes"], record: PyTree) -> Walk:
        x, drift = jnp.zeros((self.shape.states, self.shape.channels, len(trial)), jnp.float32), None
        if self.variation is not None:
            x, drift = self.variation.draw(self.key, trial, self.shape.channels)
        clock = jnp.zeros(len(trial), jnp.float32)
        return Walk(self.dynamics.init(x, drift), clock, jnp.zeros_like(trial), record)

    def advance(
        self, recorder: Recorder, keys: tuple[Keys, Keys], trial: Array, walk: Walk, steps: int, unroll: bool = False
    ) -> tuple[Walk, Trace]:
        """Take `steps` steps. To `unroll` them is for an accelerator, where they then fuse."""

        def step(carry: tuple[PyTree, Array, PyTree], index: Array) -> tuple[PyTree, Trace]:
            state, clock, record = carry
            state, segment = dynamics.step(state, normals.at(index), clock)
            if exponentials is not None:
                segment = segment._replace(exponentials=noise.exponentials_at(exponentials, index))
            record = recorder.update(record, segment, boundary.cross(segment))
            clock = clock + segment.span
            return (state, clock, record), Trace(clock, segment.after, record)

        # Any other step gains too little for the longer compilation.
        unroll = unroll and isinstance(self.dynamics, LinearStep) and isinstance(self.dynamics.mix, Dense)
        unroll = unroll and self.shape.channels == 1
        dynamics = written_out(self.dynamics) if unroll else self.dynamics
        boundary = for_trials(self, self.variation, trial).boundary
        normals = noise.Normals.from_words(noise.step_words(keys[0], trial, walk.age, steps))
        exponentials = noise.step_words(keys[1], trial, walk.age, steps) if self.boundary.takes_exponentials else None
        (state, clock, record), trace = scan_steps(step, (walk.state, walk.clock, walk.record), steps, unroll)
        return Walk(state, clock, walk.age + steps, record), trace
