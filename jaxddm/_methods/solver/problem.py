"""From a block of rows' fine laws to all that their equations need."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._base.types import Staged
from .free import Free, Ladder, evidence_variance, tabulated
from .levels import Functions, Levels
from .modes import Modes, reduced
from .projection import Law
from .scout import Outlook, outlook, scouting_times

# The tables' first octave is half of the quickest relaxation time. Noise then goes a sixth of the way to the nearest
# threshold at most, and drift a quarter; and it is a quarter of any deadline.
_RELAXATIONS = 2
_BY_NOISE = 36
_BY_DRIFT = 4
# After a corner, steps begin at about a tenth of the time that the change takes to be felt: until it outruns the noise,
# or has moved the mean by a deviation. They are from so small to so large a share of the corner's own time.
_FELT = 0.1
_SETTLING = (1e-4, 0.05)


class Rows(NamedTuple):
    """Each is one node at one threshold, from one start."""

    law: Law
    """[rows, 2]: fine, and rough."""
    levels: Levels
    starts: Float[Staged, "rows sections"]
    limit: Float[Staged, "rows"]


class Problem(eqx.Module):
    free: Free
    rough: Free
    ladder: Ladder
    levels: Levels
    functions: Functions
    modes: Modes
    outlook: Outlook
    limit: Float[Array, "rows"]
    settling: Float[Array, "sections rows"]

    def gaps(self, time: Float[Array, "rows"]) -> tuple[Array, Array]:
        """From the mean to each threshold, [sides, rows], and the variance, [1, rows]."""
        mean, variance = self.free.at(time[:, None])
        return (self.levels.at(self.functions, time[:, None]) - mean)[..., 0], variance.T


def _unit(law: Law, levels: Float[Array, "sides rows"], limit: Array) -> Array:
    nearest = jnp.abs(levels - (law.output * law.start).sum(-1)).min(0)
    rates = (
        _RELAXATIONS * jnp.abs(law.matrix).sum(-1).max(-1),
        _BY_NOISE * law.noise.max((1, 2)) / nearest**2,
        _BY_DRIFT * jnp.linalg.norm(law.changes, axis=1).max(-1) / nearest,
        _BY_DRIFT / limit,
    )
    return 1 / jnp.stack(rates).max(0)


def _settling(law: Law, free: Free) -> Float[Array, "sections rows"]:
    if free.starts.shape[1] == 1:
        return free.starts.T
    own = (law.changes * law.output[..., None]).sum(1)
    outrunning = evidence_variance(law.output, law.noise)[:, None] / own**2
    moving = jnp.sqrt(free.at(free.starts)[1]) / jnp.linalg.norm(law.changes, axis=1)
    return jnp.clip(_FELT * jnp.fmin(outrunning, moving), *(share * free.starts for share in _SETTLING)).T


def problem_of(rows: Rows, functions: Functions, modes: int) -> Problem:
    fixed = lax.stop_gradient
    law = jax.tree.map(lambda each: each[:, 0], rows.law)
    starts = fixed(jnp.asarray(rows.starts))
    limit = fixed(jnp.asarray(rows.limit))
    unit = _unit(fixed(law), fixed(rows.levels.at(functions, 0 * starts[:, :1]))[..., 0], limit)

    # The two laws are tabulated as one stack, which compiles once.
    stack = jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), rows.law)
    both, ladder = tabulated(stack, unit.repeat(2), starts.repeat(2, 0))
    free, rough = (jax.tree.map(lambda each, first=first: each[first::2], both) for first in (0, 1))
    ladder = jax.tree.map(lambda each: each[:, ::2], ladder)

    times = scouting_times(fixed(free), limit)
    seen = outlook(fixed(free), fixed(ladder), times, fixed(rows.levels.at(functions, times)))
    few = reduced(law, ladder, seen.survival, modes)
    return Problem(free, rough, ladder, rows.levels, functions, few, seen, limit, _settling(fixed(law), fixed(free)))
