"""One node alone: its evidence as a known mean plus a few Gaussian modes, with leaps where nothing can happen.

In a linear model no node reacts to another's decision. So a node's estimates depend only on the law of its own
evidence, and a few modes hold that law. Their step is exact at any length, so its length matters only near a threshold.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, UInt32

from ..._base.arrays import at_most, product
from ..._base.devices import Shape
from ..._gaussian.grid import Curve
from ..._stepping import noise
from ..._stepping.boundaries import Bridge, FixedLevels, Levels, TwoSided
from ..._stepping.dynamics import Lanes, Segment, plus
from ..._stepping.noise import Keys, Stream
from ..._stepping.process import FirstPassage, Passage, Process, Trace, Walk, scan_steps
from .importance import Aim, Gaps, Tilt, with_ratio

Modes = Float[Array, "modes lanes"]
# A step of more modes is too long to be worth unrolling.
_MOST_UNROLLED = 8


class Strides(eqx.Module):
    """The exact step at each of a few lengths. The matrices of independent modes are held as their diagonals."""

    span: Float[Array, "lengths"]
    """In steps: 1, and then rising."""
    decay: Float[Array, "lengths modes *modes"]
    mix: Float[Array, "lengths modes *modes"]
    shift: Float[Array, "lengths modes"]
    radius: Float[Array, "lengths modes"]
    """Without noise, modes y move the evidence by shift·y ± radius·|y| at most, at any moment of the step."""
    margin: Float[Array, "lengths"]
    """What the noise is all but sure not to add."""
    tested: Float[Array, ""]
    """The longest span for which the bridge holds. Longer ones are leaps, taken only far from both thresholds."""
    stiffness: Float[Array, "lengths"]
    pull: Float[Array, "bridged"]
    sag: Float[Array, "bridged 2 modes"]
    """For each unit of the modes before the step, and after it."""

    def pick(self, span: Lanes, options: Array) -> Array:
        """Each lane's entry of [lengths, ..., lanes or 1]. Choices vectorize, where a gather would not."""
        picked = options[0]
        for index in range(1, len(options)):
            picked = jnp.where(span >= self.span[index], options[index], picked)
        return picked

    def moved(self, span: Lanes, modes: Modes, pairs: list[tuple[Array, Modes]], by_rows: bool) -> Modes:
        """The modes, plus each lane's matrices times its vectors.

        Taken `by_rows`, every array of a step has one shape, and an accelerator runs several steps as one kernel.
        """
        if self.decay.ndim == 2:

            def part(row: int | slice) -> Array:
                return modes[row] + reduce(jnp.add, [self.pick(span, each[:, row, None]) * y[row] for each, y in pairs])

            return jnp.stack([part(row) for row in range(len(modes))]) if by_rows else part(slice(None))
        # One product for every length is ten times quicker than choosing each entry of a matrix.
        tables, vectors = zip(*pairs, strict=True)
        table = jnp.concatenate(tables, -1)
        products = product(table.reshape(-1, table.shape[-1]), jnp.concatenate(vectors))
        return modes + self.pick(span, products.reshape(*table.shape[:2], -1))


class Mean(eqx.Module):
    """slope·time, plus a curve if that is not all."""

    slope: Float[Array, ""]
    curve: Curve | None
    speed: Curve | None
    """The curve's greatest, from each time on."""


class Scatter(eqx.Module):
    """A start that differs from trial to trial: this much of each of some normals, and of some centred uniforms."""

    normal: Float[Array, "modes modes"]
    uniform: Float[Array, "modes uniforms"]

    def draw(self, key: Array, trial: Array, force: Modes) -> Modes:
        """The law is tilted by exp(force·start)."""
        normal, uniform = (
            noise.uniforms(noise.stream_keys(key, stream, matrix.shape[1]), trial)[:, 0]
            for stream, matrix in ((Stream.DRIFT, self.normal), (Stream.START, self.uniform))
        )
        normal = jnp.asarray(ndtri(normal)) + product(self.normal.T, force)
        # A tilted uniform is a truncated exponential, drawn by inverting its distribution.
        rate = product(self.uniform.T, force)
        size = jnp.abs(rate) + 1e-12
        uniform = jnp.where(rate < 0, -1, 1) * (0.5 + jnp.log1p(uniform * jnp.expm1(-size)) / size)
        return product(self.normal, normal) + product(self.uniform, uniform)


class NodeState(NamedTuple):
    modes: Modes
    mean: Lanes
    span: Lanes
    """Of the next step."""
    speed: Lanes | None
    """What curves add to the most that the mean can move. Were it not kept, XLA would fuse their gathers into the
    choice of span, which could then not be vectorized."""
    aim: Aim | None


def _dot(weights: Array, vector: Modes | list[Lanes]) -> Lanes:
    return reduce(jnp.add, [weight * row for weight, row in zip(weights, vector, strict=True)])


class NodeProcess(Process):
    strides: Strides
    output: Float[Array, "modes"]
    pooled: Float[Array, ""]
    """1 if the first mode, with the mean's slope, is the network's pooled evidence; else 0."""
    mean: Mean
    levels: Levels
    level_speed: Float[Array, ""]
    scatter: Scatter | None
    tilt: Tilt | None
    key: UInt32[Array, "2"]
    horizon: Float[Array, ""]
    shape: Shape = eqx.field(static=True)

    def path_keys(self) -> Keys:
        return noise.stream_keys(self.key, Stream.PATH, self.shape.states)

    def begin(self, trial: UInt32[Array, "lanes"], record: Passage) -> Walk:
        zeros = jnp.zeros(len(trial), jnp.float32)
        modes = force = jnp.zeros((self.shape.states, len(trial)), jnp.float32)
        aim = None if self.tilt is None else self.tilt.draw(self.key, trial)
        if self.scatter is not None:
            force = force if self.tilt is None or aim is None else self.tilt.force(aim, zeros)
            modes = self.scatter.draw(self.key, trial, force)
        return Walk(
            NodeState(modes, zeros, zeros + 1, zeros if aim or self.mean.speed else None, aim),
            zeros,
            jnp.zeros_like(trial),
            record,
        )

    def advance(
        self, recorder: FirstPassage, keys: Keys, trial: Array, walk: Walk, steps: int, unroll: bool = False
    ) -> tuple[Walk, Trace]:
        def step(carry: tuple[NodeState, Lanes, Passage], index: Array) -> tuple[tuple, None]:
            return self._step(recorder, *carry, drawn(index), unroll), None

        def drawn(index: Array) -> Modes:
            return jnp.concatenate([each.at(index)[:, 0] for each in normals])

        # Any other step gains too little for the longer compilation.
        plain = self.tilt is None and self.mean.curve is None and isinstance(self.levels, FixedLevels)
        unroll = unroll and plain and self.strides.decay.ndim == 2 and self.shape.states <= _MOST_UNROLLED
        rows = jnp.split(keys, self.shape.states, 1) if unroll else [keys]
        normals = [noise.Normals.from_words(noise.step_words(each, trial, walk.age, steps)) for each in rows]
        carry = (walk.state, walk.clock, walk.record)
        state, clock, record = scan_steps(step, carry, steps, unroll)[0]
        return Walk(state, clock, walk.age + steps, record), Trace(clock, state.modes, record)

    def _step(
        self, recorder: FirstPassage, state: NodeState, clock: Lanes, record: Passage, normals: Modes, by_rows: bool
    ) -> tuple[NodeState, Lanes, Passage]:
        strides = self.strides
        before, old_mean, span, _, aim = state
        end = clock + span

        def pick(table: Array) -> Array:
            return strides.pick(span, table[..., None])

        # The modes take their exact step. Tilting a normal by exp(force·x) moves its mean by covariance·force.
        terms = [(strides.decay, before), (strides.mix, normals)]
        if self.tilt is not None and aim is not None:
            covariance = strides.mix**2 if strides.mix.ndim == 2 else product(strides.mix, strides.mix.mT)
            terms.append((covariance, self.tilt.force(aim, end)))
        after = strides.moved(span, before, terms, by_rows)

        # The evidence is their sum plus the mean, and sags as both do.
        sag = _dot(pick(strides.sag[:, 0]), before) + _dot(pick(strides.sag[:, 1]), after)
        mean = self.mean.slope * end
        pooled = self.pooled * (after[0] + mean)
        if self.mean.curve is not None:
            mean = mean + self.mean.curve(end)
            middle = clock + span / 2
            sag = sag + self.mean.slope * middle + self.mean.curve(middle) - (old_mean + mean) / 2
        x = _dot(self.output, before) + old_mean
        y = _dot(self.output, after) + mean

        segment = Segment(x[None, None], y[None, None], clock, sag[None, None], span, pooled=pooled[None])
        crossing = TwoSided(self.levels, Bridge(pick(strides.stiffness), pick(strides.pull))).cross(segment)
        record = recorder.update(record, segment, crossing)

        upper, lower = self.levels.during(segment)[1][:, 0, 0]
        gaps = (upper - y, y - lower)
        speed = None if self.mean.speed is None else self.mean.speed.earlier(end)
        state = NodeState(after, mean, span, speed, aim)
        if self.tilt is not None and aim is not None:
            return self._after_tilted_step(self.tilt, aim, state, clock, record, gaps)
        return state._replace(span=self._next_span(after, gaps, speed, self.horizon - end, _is_clear)), end, record

    def _after_tilted_step(
        self, tilt: Tilt, aim: Aim, state: NodeState, clock: Lanes, record: Passage, gaps: Gaps
    ) -> tuple[NodeState, Lanes, Passage]:
        """Adds the step's terms to the likelihood ratio, and ends a trial whose weight is settled."""
        end = clock + state.span
        theta = tilt.theta(end)
        aim, terms = tilt.weigh(aim, theta, gaps, end, state.span)
        record = with_ratio(record, jnp.where(clock < self.horizon, terms, 0))
        decided = record.survival[0, 0] <= 1
        stop = jnp.where(decided & tilt.is_spent(theta, gaps), 0, tilt.stop(aim, record, self.horizon))

        def allows(gaps: Gaps, swing: Lanes, length: Array) -> Array:
            return tilt.allows(theta, gaps, swing, length <= self.strides.tested, length, end, decided)

        speed = plus(tilt.speed(aim, end), state.speed)
        span = self._next_span(state.modes, gaps, speed, at_most(stop - end, tilt.longest(aim, end)), allows)
        return state._replace(span=span, speed=speed, aim=aim), jnp.where(end < stop, end, self.horizon), record

    def _next_span(
        self,
        modes: Modes,
        gaps: Gaps,
        speed: Lanes | None,
        longest: Lanes,
        allows: Callable[[Gaps, Lanes, Array], Array],
    ) -> Lanes:
        """The longest step in which no threshold can be reached unseen."""
        strides = self.strides
        speed = plus(jnp.abs(self.mean.slope) + self.level_speed, speed)
        span = jnp.ones_like(longest)
        sizes = [jnp.abs(row) for row in modes]
        for index, length in enumerate(strides.span[1:], 1):
            shift = _dot(strides.shift[index], modes)
            swing = _dot(strides.radius[index], sizes) + speed * length + strides.margin[index]
            clear = allows((gaps[0] - shift, gaps[1] + shift), swing, length)
            span = jnp.where(clear & (length <= longest), length, span)
        return span


def _is_clear(gaps: Gaps, swing: Lanes, length: Array) -> Array:
    return (gaps[0] > swing) & (gaps[1] > swing)
