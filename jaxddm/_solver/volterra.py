"""Time stepping of the Volterra equation, with step-size control for each row. Rows are on the last axis."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.interpolate import gauss_rule
from .algebra import loop, stored
from .closure import LEAST_VARIANCE, Equation, Packed, newest, unknowns
from .problem import Problem
from .time_step import CHUNK, POINTS, Course, Frame, Passed, Recent, Step, earlier_moments, step_of

# How long each step is, and when a side has been followed far enough. Nothing here is differentiated.
#
# The constants keep the gap between two runs under the tolerance at most nodes (`benchmarks/run solver_accuracy`). They
# decide no result: a node whose runs differ gets shorter steps.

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


def stopping_rule(problem: Problem, now: Progress, fineness: Array) -> Ending:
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


# Solves a block of rows' equations step by step, each row with steps of its own. Rows are on the last axis.

# The first step only brings the frame from time 0, and measures the scores' speed, over this share of its time.
_FIRST = 0.01
# Before a side's least surprise is known to have been passed, it bounds no density. This keeps one from overflowing.
_MOST_LOG = 30.0
_ROOT_TAU = (2 * np.pi) ** 0.5
# The log of a ratio of 0.
_NO_RATIO = 1e-30
# A late ratio is a small difference from 1. Over one decider's short steps, float32 leaves this relative error in its
# rate of decay. The errors of successive steps cancel, so a moving average with this memory has a quarter of that.
_RATE_ROUNDING = 0.03
_RATE_MEMORY = 0.75


class Sums(NamedTuple):
    """For each side, over exp(−least surprise)."""

    mass: Float[Array, "sides rows"]
    moment: Float[Array, "sides rows"]
    unsettled: Float[Array, "sides rows"]
    """The mass of steps in which Newton's method did not settle."""
    borrowed: Float[Array, "sides rows"]
    """At its most, the chance of being past this threshold after passing the other first. Its error lands here."""
    tail: Float[Array, "sides rows"]
    """The mass after `end`, which decays at `rate`."""
    rate: Float[Array, "sides rows"]
    end: Float[Array, "sides rows"]


class Record(NamedTuple):
    """Of each step."""

    time: Float[Array, "*steps rows"]
    """Of its end."""
    score: Float[Array, "*steps 2 sides rows"]
    """At its middle and its end."""
    ratio: Float[Array, "*steps sides rows"]
    """At its middle."""


class State(NamedTuple):
    time: Float[Array, "rows"]
    dt: Float[Array, "rows"]
    """Of the next step."""
    frame: Frame
    values: Packed
    middle: Float[Array, "rows"]
    log_density: Float[Array, "sides rows"]
    """At that `middle` of the last step."""
    rate: Float[Array, "sides rows"]
    """At which it falls."""
    running: Bool[Array, "sides rows"]
    sums: Sums
    recent: Recent


def _equation(step: Step, score: Array, history: Array, going: Array) -> tuple[Equation, Array]:
    """Also the weight that comes from the other side, whose newest passages are taken at their guess."""
    other = ~np.eye(2, dtype=bool)[..., None]
    across = jnp.where(other, history, 0).sum(2) + step.near.arrivals(step.guess).moments(score[::-1])[:, :, ::-1]
    earlier = jnp.where(other, 0, history).sum(2) + across
    return Equation(step.near, score, earlier, step.guess, step.awake & going), across[0, 0]


def _steadied(falling: Array, before: Array) -> Array:
    """The moving average, which forgets at once if the change is more than rounding."""
    change = before - falling
    is_rounding = jnp.exp(-jnp.minimum(change**2 / ((_RATE_ROUNDING * falling) ** 2 + _NO_RATIO), _MOST_LOG))
    return falling + _RATE_MEMORY * lax.stop_gradient(is_rounding) * change


# As jits of their own, this and `step_of` are differentiated once, however many loops stand around them.
@eqx.filter_jit
def _advance(
    problem: Problem, fineness: Array, reversible: bool, filed: Passed, chunk: Array, state: State, place: Array
) -> tuple[State, Record]:
    fixed = lax.stop_gradient
    least = problem.outlook.least
    going = state.running.any(0)
    first = (chunk == 0) & (place == 0)
    # A row that has ended takes its last step again and again, and keeps nothing of it.
    time = stored(jnp.where(going & ~first, fitted(problem, state.time, state.dt), state.time))
    course = Course.of(problem, jnp.where(time > state.time, state.time, time * (1 - _FIRST)), time)
    step = step_of(problem, course, state.frame, jnp.where(first, time, course.dt), state.values, reversible)
    scores = course.scores
    score = scores[-1]

    recent = state.recent.carried(step.carry)
    history = earlier_moments(filed, recent, chunk, score, LEAST_VARIANCE * step.variance, reversible)
    equation, across = _equation(step, score, history, going)
    values, unsettled = newest(equation)
    # A side that has ended is still solved, for the other's sake, but must not spoil it.
    values = jnp.where(state.running | jnp.isfinite(values).all(0), values, 0)
    passed = Passed.within(step.far, values)
    passed = passed._replace(size=passed.size * (going & ~first))

    def scaled(surprise: Array) -> Array:
        return jnp.exp(jnp.minimum(least - surprise, _MOST_LOG)) / _ROOT_TAU

    gained = jnp.where(state.running, passed.size * scaled(passed.surprise), 0)
    moments = time - course.dt * gauss_rule(POINTS)[0][:, None, None].astype(time.dtype)
    sums = state.sums
    mass = sums.mass + gained.sum(0)
    moment = sums.moment + (gained * moments).sum(0)
    # The chance of being past a score z is about its density over z.
    borrowed = jnp.where(equation.open, jnp.minimum(across, 1) * scaled(score**2 / 2) / (1 + jnp.abs(score)), 0)

    # The ratio is truest at mid-step, so the density at the end follows from there, at the rate at which it falls.
    middle = time - course.dt / 2
    ratio = step.far.ratio(values).mean(0)
    log_density = jnp.log((ratio + _NO_RATIO) / (middle * _ROOT_TAU)) + least - scores[1] ** 2 / 2
    falling = jnp.where(going & ~first, state.log_density - log_density, 0) / jnp.maximum(
        middle - state.middle, course.dt / 2
    )
    density = jnp.exp(jnp.minimum(log_density - jnp.maximum(falling * course.dt / 2, -1), _MOST_LOG))
    now = Progress(
        time, score, course.speed, course.closing, density, falling, mass, moment, 1 - equation.earlier[0, 0]
    )
    now = stored(now)
    rate = _steadied(falling, state.rate) if len(problem.modes.output) == 1 else falling
    ending = stored(stopping_rule(problem, now._replace(falling=rate), fineness))
    cut = time >= problem.limit
    ends = state.running & (ending.stops | cut)
    running = state.running & ~ends & jnp.isfinite(mass).all(0)
    dt = next_step(problem, fixed(now), running, jnp.maximum(course.dt, state.dt), fineness)

    sums = Sums(
        mass=mass,
        moment=moment,
        unsettled=sums.unsettled + fixed(unsettled * gained.sum(0)),
        borrowed=jnp.maximum(sums.borrowed, fixed(borrowed)),
        tail=jnp.where(ends & (ending.has_tail | cut), density / ending.rate, sums.tail),
        rate=jnp.where(ends, ending.rate, sums.rate),
        end=jnp.where(state.running, time, sums.end),
    )
    frame = jax.tree.map(partial(jnp.where, going | first), step.frame, state.frame)
    after = State(time, dt, frame, values, middle, log_density, rate, running, sums, recent.with_step(place, passed))
    return after, Record(time, scores[1:], ratio)


Kept = tuple[Passed, Record]
"""With a first axis of chunks."""


class March(NamedTuple):
    sums: Sums
    record: Record
    """A row that has ended repeats its last time."""
    ended: Bool[Array, "rows"]
    """Whether the steps were enough."""


def march(problem: Problem, fineness: Float[Array, "rows"], steps: int, reversible: bool) -> March:
    """Steps are shorter by the factor `fineness`. Where that is 0, nothing is solved."""
    count, rows = problem.modes.output.shape
    begin = problem.outlook.begin
    zeros = partial(jnp.zeros, dtype=begin.dtype)
    chunks = steps // CHUNK
    none = zeros((2, rows))
    blank = zeros((count, count, rows))
    empty = Passed.none(count, rows, begin.dtype)
    state = State(
        time=begin,
        dt=begin,
        frame=Frame(problem.modes.scatter, blank, blank),
        values=zeros((unknowns(count), 2, rows)),
        middle=0 * begin,
        log_density=none,
        rate=none,
        running=problem.outlook.wanted & (fineness > 0),
        sums=Sums(none, none, none, none, none, none + 1 / begin, none + begin),
        recent=Recent(empty, zeros((count, count, chunks, rows))),
    )
    one = Record(zeros((CHUNK, rows)), zeros((CHUNK, 2, 2, rows)), zeros((CHUNK, 2, rows)))
    kept = jax.tree.map(lambda each: zeros((chunks, *each.shape)), (empty, one))
    fineness = jnp.where(fineness > 0, fineness, 1)

    def one_chunk(chunk: Array, both: tuple[State, Kept], _: None) -> tuple[State, Kept]:
        state, kept = both
        advance = partial(_advance, problem, fineness, reversible, kept[0], chunk)
        state, record = lax.scan(advance, state, jnp.arange(CHUNK, dtype=jnp.int32))
        kept = jax.tree.map(lambda each, new: each.at[chunk].set(new), kept, (state.recent.passed, record))
        return state._replace(recent=state.recent.begun(chunk)), kept

    # Under vmap too the loop ends for all at once, or JAX would run its idle turns.
    state, (_, record) = loop(lambda _, both: unvmap_any(both[0].running), one_chunk, (state, kept), chunks, reversible)
    record = jax.tree.map(lambda each: each.reshape(steps, *each.shape[2:]), record)
    record = record._replace(time=jnp.where(record.time > 0, record.time, state.time))
    return March(state.sums, record, ~state.running.any(0))
