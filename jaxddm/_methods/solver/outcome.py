"""What a march comes to: each side's chance and mean time, and its density as a table."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._results.solution import GONE, Densities
from .march import March
from .pace import unseen
from .problem import Problem


class Outcome(NamedTuple):
    wanted: Bool[Array, "sides rows"]
    """Elsewhere the chance is negligible, and the next two mean nothing."""
    log_chance: Float[Array, "sides rows"]
    time: Float[Array, "sides rows"]
    undecided: Float[Array, "rows"]
    total: Float[Array, "rows"]
    """What the chances and the share undecided added up to, before they were scaled to 1."""


def outcome_of(problem: Problem, run: March) -> Outcome:
    sums = run.sums
    least = problem.outlook.least
    wanted = problem.outlook.wanted
    # The tail is exponential, up to the deadline.
    decays = sums.rate * jnp.minimum(problem.limit - sums.end, GONE / sums.rate)
    left = jnp.exp(-decays)
    mass = sums.mass + sums.tail * (1 - left)
    moment = sums.moment + sums.tail * (sums.end * (1 - left) + (1 - left - decays * left) / sums.rate)
    decided = (mass * jnp.exp(-least)).sum(0)
    beyond = jnp.where(problem.limit < jnp.inf, sums.tail * left * jnp.exp(-least), 0).sum(0)
    # If the deadline cut every side, all else is undecided. If it cut only one, that side's tail is a rough guess at
    # the rest, but a better one than a difference from 1 that is mostly error.
    cut = (sums.end >= problem.limit) & wanted
    slack = jnp.where((cut | ~wanted).all(0), 0, unseen(problem))
    bounded = jnp.maximum(jnp.clip(beyond, 1 - decided - slack, 1 - decided + slack), 0)
    undecided = jnp.where(cut.any(0) | ~wanted.any(0), bounded, beyond)
    total = jnp.where(decided + undecided > 0, decided + undecided, 1)
    mass = jnp.where(mass > 0, mass, 1)
    return Outcome(wanted, jnp.log(mass / total) - least, moment / mass, undecided / total, total)


def densities_of(problem: Problem, run: March, outcome: Outcome) -> Densities:
    """With rows first, and points last: the ends of the steps, and their middles."""
    ends, scores, ratios = run.record
    lengths = jnp.diff(ends, axis=0, prepend=ends[:1])[:, None]
    # The ratio at a step's end is read between the middles on either side of it. It goes straight on after the last,
    # and up to a corner, since what follows one cannot reach back before it.
    at_corner = (ends[:, None] == problem.free.starts.T).any(1, keepdims=True)
    following = jnp.concatenate([lengths[1:], 0 * lengths[:1]]) * ~at_corner
    slopes = 2 * jnp.diff(ratios, axis=0) / jnp.where(lengths[1:] > 0, lengths[1:] + lengths[:-1], jnp.inf)
    slopes = jnp.pad(slopes, [(1, 1), (0, 0), (0, 0)])
    at_ends = jnp.maximum(ratios + jnp.where(following > 0, slopes[1:], slopes[:-1]) * lengths / 2, 0)

    def points(middles: Array, ends: Array) -> Array:
        both = jnp.stack([middles, ends], 1)
        return jnp.moveaxis(both.reshape(-1, *both.shape[2:])[1:], (0, -1), (-1, 0))

    times = points(ends - lengths[:, 0] / 2, ends)
    sums = run.sums
    factor = points(ratios, at_ends) / (times * outcome.total[:, None] * (2 * np.pi) ** 0.5)[:, None]
    tail = jnp.where(sums.end < problem.limit, sums.tail, 0) * jnp.exp(-problem.outlook.least) / outcome.total
    return Densities(times, factor, points(scores[:, 0], scores[:, 1]), sums.end.T, tail.T, sums.rate.T)
