"""The joint method's step: dynamics move every node, a boundary tests them, and a recorder keeps what it found."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, UInt32

from ..._base.devices import Shape
from ..._engine import noise
from ..._engine.boundary import Boundary
from ..._engine.noise import Keys, Stream
from ..._engine.operators import written_out
from ..._engine.process import Process, Trace, Walk, scan_steps
from ..._engine.recorders import Recorder
from ..._engine.variation import Variation
from ..._schemes.dynamics import Dynamics
from .maximum import Peak


class JointProcess(Process):
    dynamics: Dynamics
    boundary: Boundary | Peak
    variation: Variation | None
    key: UInt32[Array, "2"]
    horizon: Float[Array, ""]
    shape: Shape = eqx.field(static=True)

    def path_keys(self) -> tuple[Keys, Keys]:
        """For the dynamics, and for a boundary that draws."""
        rows = self.dynamics.noise_rows(self.shape.states)
        own = noise.stream_keys(self.key, Stream.PATH, rows, self.shape.channels)
        return own, noise.stream_keys(self.key, Stream.PEAK, self.shape.nodes)

    def own_delay(self, trial: Array) -> Array | None:
        return None if self.variation is None else self.variation.own_delay(trial)

    def begin(self, trial: UInt32[Array, "lanes"], record: PyTree) -> Walk:
        x = jnp.zeros((self.shape.states, self.shape.channels, len(trial)), jnp.float32)
        drift = None
        if self.variation is not None:
            x, drift = self.variation.draw(self.key, trial, self.shape.channels)
        clock = jnp.zeros(len(trial), jnp.float32)
        return Walk(self.dynamics.init(x, drift), clock, jnp.zeros_like(trial), record)

    def advance(
        self, recorder: Recorder, keys: tuple[Keys, Keys], trial: Array, walk: Walk, steps: int, unroll: bool = False
    ) -> tuple[Walk, Trace]:
        unroll = unroll and self.dynamics.gains_by_unrolling and self.shape.channels == 1
        dynamics = written_out(self.dynamics) if unroll else self.dynamics
        boundary = self.boundary if self.variation is None else self.variation.in_trials(self, trial).boundary
        normals = noise.Normals.from_words(noise.step_words(keys[0], trial, walk.age, steps))
        words = noise.step_words(keys[1], trial, walk.age, steps) if boundary.takes_exponentials else None

        def step(carry: tuple[PyTree, Array, PyTree], index: Array) -> tuple[PyTree, Trace]:
            state, clock, record = carry
            state, segment = dynamics.step(state, normals.at(index), clock)
            if words is not None:
                segment = segment._replace(exponentials=noise.exponentials_at(words, index))
            record = recorder.update(record, segment, boundary.cross(segment))
            clock = clock + segment.span
            return (state, clock, record), Trace(clock, segment.after, record)

        (state, clock, record), trace = scan_steps(step, (walk.state, walk.clock, walk.record), steps, unroll)
        return Walk(state, clock, walk.age + steps, record), trace
