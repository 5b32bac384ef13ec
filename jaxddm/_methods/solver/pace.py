"""How long each step is, and when a side has been followed far enough. Nothing here is differentiated.

The constants keep the gap between two runs under the tolerance at most nodes (`benchmarks/run solver_accuracy`). They
decide no result: a node whose runs differ gets shorter steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .problem import Problem

# At a fineness of 1, so many steps go to each e-fold of the time, and of the time since a corner,
_PER_AGE = 5
_PER_CORNER = 2
# to each deviation by which a score moves, and each e-fold by which the thresholds close,
_PER_DEVIATION = 2
_PER_CLOSING = 4
# and to each e-fold by which the survivors dwindle: at first, and once they are few.
_PER_DWINDLING = 1.6
_PER_LATE_DWINDLING = 1.0
_FEW = 0.01
# A step outgrows the last by this share at most.
_GROWTH = 0.6
# A score is followed closely while its surprise is within this of its least, and ever less so further off.
_NEAR = 8.0
# At a fineness of 1, a side ends when its tail holds this share of its mean time.
_DEPTH = 1e-3
# Shorter steps follow it no deeper than this. A later density is so small a difference from 1 that float32 rounds it,
# and the tail's rate, by per cents.
_DEEPEST = 4e-4
# A side with this chance is common. It may end with the second share, if the tails hold the survivors to the third.
_COMMON = 0.05
_COMMON_DEPTH = 0.03
_HELD = 0.2
# A node is stiff after so many of its relaxation times.
_STIFF = 40
# The share of survivors is not known to better than this; or with a closure, than the second.
_UNSEEN = 1e-4
_UNSEEN_CLOSED = 1e-3
# A tail is taken to decay by at least this much in each e-fold of time.
_SLOWEST_TAIL = 0.1


def unseen(problem: Problem) -> float:
    return _UNSEEN if len(problem.modes.output) == 1 else _UNSEEN_CLOSED


class Progress(NamedTuple):
    """At the end of a step. Densities and their sums are over exp(−least surprise), so that none underflows."""

    time: Float[Array, "rows"]
    score: Float[Array, "sides rows"]
    speed: Float[Array, "sides rows"]
    """Of the score."""
    closing: Float[Array, "rows"]
    """The rate at which the thresholds near each other."""
    density: Float[Array, "sides rows"]
    falling: Float[Array, "sides rows"]
    """The rate at which it does."""
    mass: Float[Array, "sides rows"]
    moment: Float[Array, "sides rows"]
    """The mass times its mean time."""
    room: Float[Array, "sides rows"]
    """The share of the free density that earlier passages leave for the newest."""

    def surviving(self, problem: Problem) -> Array:
        return 1 - (self.mass * jnp.exp(-problem.outlook.least)).sum(0)


class Ending(NamedTuple):
    stops: Bool[Array, "sides rows"]
    has_tail: Bool[Array, "sides rows"]
    """Unless all that is left of it is the equation's own error."""
    rate: Float[Array, "sides rows"]


def ending(problem: Problem, now: Progress, fineness: Array) -> Ending:
    outlook = problem.outlook
    resolved = _DEPTH / fineness**2
    depth = jnp.maximum(resolved, _DEEPEST)
    surviving = now.surviving(problem)
    rate = jnp.maximum(now.falling, _SLOWEST_TAIL / now.time)
    share = now.density / rate * (now.time + 1 / rate) / now.moment
    little = share < depth
    # Survivors may yet add much to a rare side, or to the mean time, if the drift is about to change.
    scale = jnp.exp(-outlook.least)

    def need_not_wait(until: Array, survivors: Array) -> Array:
        return (now.time > until) | (survivors * until < depth * now.moment * scale)

    patient = need_not_wait(outlook.not_before, jnp.maximum(surviving, _UNSEEN))
    # The outlook can miss survivors, such as those whose own drift opposes a pulse. Any that are seen are followed
    # until twice the time of the last change.
    patient &= need_not_wait(2 * problem.free.starts.T[-1], surviving - unseen(problem))
    # At a stiff node the closure's error is a few thousandths of all trials. It swamps the last survivors, the more so
    # the shorter the steps. So a common side ends sooner, once the tails hold about the survivors, and they get those.
    held = (now.density / rate * scale).sum(0) / jnp.maximum(surviving, _UNSEEN)
    sooner = (jnp.abs(held - 1) < _HELD) & (now.mass * scale > _COMMON) & (share < _COMMON_DEPTH)
    sooner &= (problem.modes.forgetting * now.time > _STIFF) & (len(problem.modes.output) > 1)
    stops = (surviving < _FEW) & patient & (little | sooner | (now.room < resolved / 4))
    return Ending(stops, little | sooner, rate * jnp.where(sooner, held, 1))


def next_step(problem: Problem, now: Progress, running: Array, last: Array, fineness: Array) -> Array:
    least = problem.outlook.least
    size = jnp.abs(now.score)
    beyond = jnp.maximum(size - jnp.sqrt(2 * (least + _NEAR)), 0)
    # A rare side's density changes by e for each 1/score that its score moves.
    per_deviation = jnp.maximum(_PER_DEVIATION, jnp.minimum(size, jnp.sqrt(2 * least)) / 2) / (1 + 2 * beyond)
    moving = jnp.where(running, jnp.abs(now.speed) * per_deviation, 0).max(0)

    surviving = now.surviving(problem)
    hazard = (now.density * jnp.exp(-least)).sum(0) / jnp.maximum(surviving, _FEW)
    late = jnp.where(running & (beyond == 0) & (now.room > _UNSEEN), jnp.clip(now.falling, 0, 1 / last), 0).max(0)
    dwindling = jnp.where(surviving > _FEW, _PER_DWINDLING * hazard, _PER_LATE_DWINDLING * late)

    corners = problem.free.starts.T[1:]
    since = jnp.where(corners <= now.time, now.time - corners + problem.settling[1:], jnp.inf).min(0, initial=jnp.inf)
    pace = _PER_AGE / now.time + _PER_CORNER / since + _PER_CLOSING * now.closing + moving + dwindling
    return jnp.minimum((1 + _GROWTH / fineness) * last, 1 / (fineness * pace))


def fitted(problem: Problem, time: Array, dt: Array) -> Array:
    """The end of a step of about `dt`. It lands on each corner and on the deadline, and leaves no sliver before one."""
    starts = problem.free.starts.T
    mark = jnp.minimum(jnp.where(starts > time, starts, jnp.inf).min(0), problem.limit)
    return jnp.where(mark - time <= dt, mark, time + jnp.minimum(dt, (mark - time) / 2))
