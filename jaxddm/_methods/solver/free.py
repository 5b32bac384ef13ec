"""A node's free law, which is that of paths that no threshold stops: its mean and its variance, as tables over time."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._base.arrays import product
from ..._base.types import Staged
from ..._gaussian.grid import SAMPLES_PER_OCTAVE, Grid, unit_times
from ..._gaussian.transition import Transition, transition
from .projection import Law
from .small import stored

OCTAVES = 34
_DOUBLINGS = SAMPLES_PER_OCTAVE.bit_length() - 1
# Evidence that feeds on itself is followed until it has grown at least so many times, and at most the square of that.
# Its variance is then still far from overflow.
_MOST_GROWTH = 300.0


class Free(NamedTuple):
    """Times are [rows, count], and so are the results."""

    unit: Float[Array, "rows"]
    """Of the `Grid` on which the tables are held."""
    starts: Float[Array, "rows sections"]
    steady: Float[Array, "rows 2 points"]
    """What is left of the start, and the log of the variance over the time."""
    driven: Float[Array, "rows sections points"]
    """What each change of the drift has added to the mean, at each time since."""
    end: Float[Array, "rows"]
    """Until when the tables hold."""

    def at(self, times: Array) -> tuple[Array, Array]:
        """The mean and the variance."""
        grid = Grid(self.unit[:, None], OCTAVES)
        left, log_rate = grid.read(self.steady, times).swapaxes(0, 1)
        driven = jax.vmap(grid.read, (1, 0))(self.driven, jnp.maximum(times - self.starts.T[..., None], 0))
        return stored((left + driven.sum(0), jnp.exp(log_rate) * times))


class Ladder(NamedTuple):
    """At one time in each octave."""

    times: Float[Array, "octaves rows"]
    response: Float[Array, "octaves rows size"]
    """Of the evidence to the state that long before."""
    covariance: Float[Array, "octaves rows size size"]
    """Of the state."""
    variance: Float[Array, "octaves rows"]
    """Of the evidence."""
    gathered: Float[Array, "octaves rows"]
    """The part of that which noise has added."""


def evidence_variance(output: Array, covariance: Array) -> Array:
    return (covariance * output[..., None] * output[..., None, :]).sum((-2, -1))


def _form(matrix: Array, vectors: Array) -> Array:
    """vᵀ·matrix·v for each row v."""
    return (product(vectors, matrix) * vectors).sum(-1)


def tabulated(law: Law, unit: Staged, starts: Array) -> tuple[Free, Ladder]:
    """The grid's spacing doubles in each octave, and so the transition over one spacing is the last one, doubled."""

    def double(step: Staged, _: None) -> tuple[Transition, tuple[Staged, Array]]:
        # The diagonal alone tells, since a drift that varies grows an entry beside it in proportion to the time.
        growing = jnp.abs(step.decay.diagonal(0, 1, 2)).max(1)[:, None, None] > _MOST_GROWTH
        after = jax.tree.map(lambda old, new: jnp.where(growing, old, new), step, step.doubled())
        return after, (step._replace(integral=product(step.integral, law.changes)), growing[:, 0, 0])

    spacing = unit / SAMPLES_PER_OCTAVE
    first = transition(law.matrix, spacing[:, None, None], law.noise, driven=True, doublings=0)
    (decays, pushes, added), stopped = lax.scan(double, first, length=OCTAVES + _DOUBLINGS)[1]
    spacings = spacing * 2.0 ** np.arange(OCTAVES + _DOUBLINGS, dtype=unit.dtype)[:, None]

    # Past their end the tables stand still. Nothing reads them there, but an overflow would make every derivative NaN.
    # Rounding alone gives a rate of 0 a growth of 10⁻⁷, which 34 octaves are enough to show.
    moves, noises = (jnp.where(stopped[..., None, None], 0, each) for each in (decays, added))

    def next_octave(response: Array, decay: Array) -> tuple[Array, Array]:
        return response + product(response, decay), response

    last, responses = lax.scan(next_octave, law.output[:, None], moves[_DOUBLINGS:])
    # Each product doubles the points that every octave has so far.
    for level in range(_DOUBLINGS):
        responses = jnp.concatenate([responses, responses + product(responses, moves[level : level + OCTAVES])], 2)

    def in_order(values: Array) -> Array:
        """From [octaves, rows, points of an octave, ...] to [rows, ..., points]."""
        return jnp.moveaxis(values, (0, 2), (-2, -1)).reshape(len(unit), *values.shape[3:], -1)

    def summed(values: Array) -> Array:
        return jnp.pad(in_order(values).cumsum(-1), [(0, 0)] * (values.ndim - 2) + [(1, 0)])

    def at_each(read: Callable[[Array], Array]) -> Array:
        return jnp.concatenate([in_order(read(responses)), read(last)], 1)

    variance = summed(_form(noises[:OCTAVES], responses))
    covariance = added
    if law.scatter is not None:
        variance += at_each(partial(_form, law.scatter))
        carried = decays + jnp.eye(decays.shape[-1], dtype=unit.dtype)
        covariance += product(product(carried, law.scatter), carried.mT)
    times = unit[:, None] * unit_times(OCTAVES)[1:].astype(unit.dtype)
    rate = jnp.concatenate([_form(law.noise, law.output[:, None]), variance[:, 1:] / times], 1)
    log_rate = jnp.log(jnp.maximum(rate, jnp.finfo(rate.dtype).tiny))
    steady = jnp.stack([at_each(lambda rows: (rows * law.start[:, None]).sum(-1)), log_rate], 1)
    end = jnp.minimum(jnp.where(stopped, spacings, jnp.inf).min(0), times[:, -1])
    free = Free(unit, starts, steady, summed(product(responses, pushes[:OCTAVES])), end)
    response = law.output + product(law.output[:, None], decays)[:, :, 0]
    variances = (evidence_variance(law.output, each) for each in (covariance, added))
    return free, Ladder(spacings, response, covariance, *variances)
