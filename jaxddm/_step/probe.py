"""What can be learnt of a user's drift function by calling it. Reading it is pure JAX, so it may be traced."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.types import Floats
from .._models.custom import Field, linearize
from .._models.sde import SDE

# Times rise by one part in 8,000. Up to eight times a decision's time, that is finer than a thousandth of it.
_POINTS_PER_CHUNK = 1_400
_CHUNKS = 120
_CHUNKS_PER_OCTAVE = 4
_MOST_FOLLOWED = 6
# Those times end at so many times what noise alone needs to reach a threshold.
_LAST_TIME = 4_096
# The Jacobian is read at both thresholds, and at so many random points between.
_BETWEEN = 8
# Readings count from this share of the first step, until e⁻¹² of the trials are left.
_FIRST_SHARE = 1 / 30
_LAST_SCALES = 12
# Values of the function's arithmetic that are held at once, if it is quadratic in the nodes.
_BATCH_VALUES = 2**22


class Course(NamedTuple):
    """How the drift changes in time, with the evidence held still."""

    times: Float[Floats, "times"]
    values: Float[Floats, "times columns"]
    """Over the noise: those nodes, at those states, whose drift changes most."""
    means: Float[Floats, "chunks nodes"]
    """The change from time 0 at the start, averaged over each chunk of the times."""

    @property
    def starts(self) -> tuple[float, ...]:
        return (0.0, *self.times[_POINTS_PER_CHUNK::_POINTS_PER_CHUNK].tolist())

    def displacement(self, dt: float, jumps: tuple[float, ...], lasting: float) -> float:
        """By how much steps that take the drift as linear in time misplace a path that lasts about so long."""
        kept = (self.times > _FIRST_SHARE * dt) & (self.times < _LAST_SCALES * lasting)
        if kept.sum() < 3:
            return 0.0
        times = self.times[kept]
        values = np.nan_to_num(self.values[kept], posinf=0, neginf=0)
        section = np.searchsorted(np.array(jumps, np.float32), times, "right")
        step = np.floor(times / dt) + section
        # Each step's chord joins the readings just outside it, unless a declared jump is between.
        low, high = (np.searchsorted(step, step, side) for side in ("left", "right"))
        low = np.maximum(low - 1, 0)
        high = np.minimum(high, len(times) - 1)
        low = low + (section[low] != section)
        high = high - (section[high] != section)
        length = np.maximum(times[high] - times[low], 1e-300)[:, None]
        slope = (values[high] - values[low]) / length
        missed = np.abs(values - values[low] - slope * (times - times[low])[:, None]) * np.minimum(dt / length, 1)
        # Even a linear drift bends the path between a step's ends.
        sag = np.abs(slope) * dt**2 / (4 * lasting)
        return float(((np.gradient(times) * np.exp(np.minimum(1 - times / lasting, 0))) @ (missed + sag)).max())


class Probe(NamedTuple):
    stiffness: Floats
    rate: Floats
    """As in a `Flow`, but the most that they are at the start, at both thresholds, or at some points between."""
    course: Course | None


def probe(sde: SDE, distance: Floats, limit: float) -> Probe:
    """`distance` is from the start to the furthest upper and lower thresholds, [2, nodes], in the user's units."""
    assert sde.field is not None
    field = sde.field
    size = len(sde.noise)
    trace = jax.make_jaxpr(lambda x, time: field(x, time))(np.zeros(size, "f4"), np.float32(0)).jaxpr
    used = [*trace.outvars, *(variable for step in trace.eqns for variable in step.invars)]
    arrays = (jnp.asarray(each, jnp.float32) for each in (sde.start[:, 0], sde.noise, distance, min(limit, 1e30)))
    return _read(field, any(variable is trace.invars[1] for variable in used), *arrays)


@eqx.filter_jit
def _read(field: Field, uses_time: bool, start: Array, noise: Array, distance: Array, limit: Array) -> Probe:
    rng = np.random.default_rng(0)
    (upper, lower) = distance
    shares = np.r_[np.ones((1, len(start))), np.zeros((1, len(start))), rng.uniform(size=(_BETWEEN, len(start)))]
    states = start - lower + shares.astype("f4") * (upper + lower)
    usual = (upper * lower / noise.max() ** 2).max()

    def lengths(point: tuple[Array, Array]) -> Array:
        squares = jnp.nan_to_num(linearize(field, *point)[1] ** 2, posinf=0)
        return jnp.sqrt(jnp.stack([(squares * noise**2).sum(1) / noise**2, squares.sum(1)]))

    stiffness, rate = lax.map(lengths, (states, usual * rng.uniform(size=len(states)).astype("f4"))).max(0)
    course = None
    if uses_time:
        # At the start, and at the first two of the random points.
        course = _follow(field, jnp.stack([start, states[2], states[3]]), noise, jnp.minimum(_LAST_TIME * usual, limit))
    return Probe._make([stiffness, jnp.minimum(rate, stiffness), course])


def _follow(field: Field, states: Array, noise: Array, end: Array) -> Course:
    powers = np.arange(1 - _CHUNKS * _POINTS_PER_CHUNK, 1) / (_POINTS_PER_CHUNK * _CHUNKS_PER_OCTAVE)
    times = end * (2.0**powers).astype("f4")

    def at(time: Array) -> Array:
        return jax.vmap(lambda x: jnp.broadcast_to(field(x, time), x.shape).astype(x.dtype))(states)

    def by_chunks(summary: Callable[[Array], object]) -> Array:
        each = partial(lax.map, at, batch_size=max(_BATCH_VALUES // states.shape[1] ** 2, 1))
        return lax.map(lambda chunk: summary(each(chunk)), times.reshape(_CHUNKS, -1))

    first = at(jnp.float32(0))
    means, changes = by_chunks(lambda drifts: ((drifts - first)[:, 0].mean(0), jnp.abs(drifts - first).max(0) / noise))
    # Each chunk has an equal say, so that a drift that grows for ever does not hide an early pulse.
    changes = jnp.nan_to_num(changes, posinf=0).reshape(_CHUNKS, -1)
    standing = (changes / (changes.max(1, keepdims=True) + 1e-30)).max(0) + changes.mean(0) / (changes.max() + 1e-30)
    chosen = lax.top_k(standing, min(_MOST_FOLLOWED, states.size))[1]
    values = by_chunks(lambda drifts: (drifts / noise).reshape(len(drifts), -1)[:, chosen])
    return Course._make([times, values.reshape(len(times), -1), jnp.nan_to_num(means, posinf=0, neginf=0)])
