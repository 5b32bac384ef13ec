"""Nodes that see each other's choices, stepped exactly from one decision to the next. docs/method.md derives it."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from . import noise
from .boundary import Cells, at_least, at_most, side
from .dynamics import Segment, plus
from .levels import Levels
from .loop import Shape, Trace, Walk, scan_steps
from .moment import bridge_moment
from .noise import Keys, Stream
from .operators import Dense, Sparse
from .recorders import OutcomeRecorder, Outcomes, store_rows
from .variation import Tables, Variation, for_trials

Nodes = Float[Array, "nodes #lanes"]
Lanes = Float[Array, "lanes"]
# A step's noise is at most 1/4.4 of the way between a node's thresholds, so it meets both under once in 20,000.
CLEARANCE = 4.4
_SLIGHT = 1e-6


class Decisions(NamedTuple):
    """With several thresholds, a node acts on the last. The others are nearer, and only say what it would have done."""

    choice: Cells
    clock: Cells
    rank: Cells
    """How many had decided before it."""
    wave: Cells
    decided: Lanes
    last_wave: Lanes


class Cascades(OutcomeRecorder):
    timed: bool = eqx.field(static=True, default=False)

    @property
    def fields(self) -> tuple[str, ...]:
        return Decisions._fields[:4]

    def init(self, uniforms: Float[Array, "nodes lanes"], row: Array, thresholds: int) -> Decisions:
        cells, lanes = jnp.zeros((thresholds, *uniforms.shape), jnp.float32), jnp.zeros(len(row), jnp.float32)
        return Decisions(cells, cells, cells, cells, lanes, lanes)

    def finished(self, record: Decisions) -> Bool[Array, "lanes"]:
        return record.decided >= record.choice.shape[1]

    def store_trials(
        self, outcomes: Outcomes, record: Decisions, place: Int[Array, "lanes"], horizon: Array
    ) -> Outcomes:
        in_time = record._replace(choice=jnp.where(record.clock < horizon, record.choice, 0))
        return store_rows(outcomes, dict(zip(self.fields, in_time, strict=False)), place)


class Influence(eqx.Module):
    """What choices do to those who listen."""

    listen: Dense | Sparse
    kick: Nodes | None
    kick_at: Callable[[Array], Array] | None
    """A factor of the kick, by the time in the user's units."""
    dt: Float[Array, ""]
    strength: Nodes | None
    exponent: Nodes | None

    def jump(self, news: Nodes, clock: Lanes) -> Nodes | None:
        if self.kick is None or (function := self.kick_at) is None:
            return None if self.kick is None else self.kick * news
        factor = jax.vmap(lambda time: jnp.asarray(function(time), jnp.float32), out_axes=-1)(clock * self.dt)
        return jnp.where(news == 0, 0, self.kick * factor * news)

    def push(self, heard: Nodes, loudest: Nodes | None) -> Nodes | None:
        if self.strength is None or self.exponent is None or loudest is None:
            return None if self.strength is None else self.strength * heard
        # What rounding leaves of choices that cancel would count for much under a small exponent.
        size = jnp.exp(self.exponent * jnp.log(at_least(jnp.abs(heard), 1e-30)))
        return jnp.where(jnp.abs(heard) > _SLIGHT * loudest, self.strength * side(heard) * size, 0)


class State(NamedTuple):
    x: Float[Array, "nodes 1 lanes"]
    own_drift: Nodes | None
    heard: Nodes | None
    """The weighted sum of the choices seen so far."""
    loudest: Nodes | None
    whole: Lanes
    fraction: Lanes
    """The time is the sum of these two. Between whole times, thresholds move in straight lines."""


class Draws(NamedTuple):
    end: Nodes
    moment: Nodes
    along: Nodes
    """Those three are normal."""
    crossing: Nodes
    across: Nodes
    """Those two are exponential, of mean 2."""
    uniform: Nodes


def _first_crossing(a: Nodes, b: Nodes, waiting: Array, draws: Draws) -> tuple[Lanes, Array, Nodes]:
    """For bridges of unit length between these distances from a threshold: the earliest crossing, or 1; who makes
    it; and everyone's distance then, given that they have not crossed.

    A bridge that must not cross is the length of one in three dimensions. So is one that ends as it first crosses.
    """
    crosses = waiting & (draws.crossing > 4 * a * b)
    moment = jnp.where(crosses, at_least(bridge_moment(a, b, draws.moment, draws.uniform), 1e-30), 2)
    moment = jnp.where(waiting & (a <= 0), 0, moment)
    first = at_most(moment.min(0), 1)
    share = first / at_least(at_most(moment, 1), 1e-30)
    line = a + share * (jnp.where(crosses, 0, b) - a)
    # The exponential that let it survive also sets the angle between the two ends.
    centre = jnp.sqrt(at_least(line * line - jnp.where(crosses, 0, share * (1 - share) * draws.crossing), 0))
    variance = at_least(first * (1 - share), 0)
    distance = jnp.sqrt((centre + jnp.sqrt(variance) * draws.along) ** 2 + variance * draws.across)
    return first, moment <= first * (1 + _SLIGHT), distance


class SocialProcess(eqx.Module):
    """Stands in for a `Process`. A step ends at the first decision within it, and a wave is a step of no length."""

    pushes: Float[Array, "sections nodes"]
    edges: Float[Array, "sections-1"]
    influence: Influence
    levels: Levels
    variation: Variation | Tables | None
    key: UInt32[Array, "2"]
    horizon: Float[Array, ""]
    shape: Shape = eqx.field(static=True)

    def path_keys(self) -> Keys:
        return noise.stream_keys(self.key, Stream.PATH, self.shape.nodes, len(Draws._fields))

    def begin(self, trial: UInt32[Array, "lanes"], record: Decisions) -> Walk:
        zeros, clock = jnp.zeros((self.shape.nodes, len(trial)), jnp.float32), jnp.zeros(len(trial), jnp.float32)
        x, drift = (zeros[:, None], None) if self.variation is None else self.variation.draw(self.key, trial, 1)
        heard, loudest = (
            None if each is None else zeros for each in (self.influence.strength, self.influence.exponent)
        )
        state = State(x, None if drift is None else drift[:, 0], heard, loudest, clock, clock)
        return Walk(state, clock, jnp.zeros_like(trial), record)

    def advance(
        self, recorder: OutcomeRecorder, keys: Keys, trial: Array, walk: Walk, steps: int, unroll: bool = False
    ) -> tuple[Walk, Trace]:
        words = [noise.step_words(keys[:, :, [column]], trial, walk.age, steps)[:, :, 0] for column in range(6)]
        normals, process = list(map(noise.Normals.from_words, words[:3])), for_trials(self, self.variation, trial)

        def step(carry: tuple[State, Decisions], index: Array) -> tuple[tuple[State, Decisions], Trace]:
            exponentials = (noise.exponentials_at(each, index) for each in words[3:5])
            draws = Draws._make(
                [*(each.at(index) for each in normals), *exponentials, noise.uniforms_at(words[5], index)]
            )
            state, record = process._step(*carry, draws)
            return (state, record), Trace(state.whole + state.fraction, state.x, record)

        (state, record), trace = scan_steps(step, (walk.state, walk.record), steps, False)
        return Walk(state, state.whole + state.fraction, walk.age + steps, record), trace

    def _drift(self, state: State) -> tuple[Nodes, Lanes]:
        """And how long it holds, at most to the next whole time."""
        drift, span = self.pushes[0, :, None], 1 - state.fraction
        if len(self.edges):
            ahead = (self.edges[:, None] - state.whole) - state.fraction
            passed = ahead <= _SLIGHT * state.fraction
            drift = self.pushes.T[:, passed.sum(0, dtype=jnp.int32)]
            span = at_most(span, jnp.where(passed, 1, ahead).min(0))
        social = None if state.heard is None else self.influence.push(state.heard, state.loudest)
        return plus(plus(drift, state.own_drift), social), span

    def _step(self, state: State, record: Decisions, draws: Draws) -> tuple[State, Decisions]:
        x, (drift, span), open_ = state.x[:, 0], self._drift(state), record.choice == 0
        begin, end, _ = self.levels.during(Segment(state.x, state.x, state.whole))
        moving, waiting = begin is not end, open_[-1]
        levels = begin + state.fraction * (end - begin) if moving else begin
        upper, lower = levels[:, -1]
        for nearer in reversed(range(self.shape.thresholds - 1)):
            upper = jnp.where(open_[nearer], levels[0, nearer], upper)
            lower = jnp.where(open_[nearer], levels[1, nearer], lower)
        rise, fall = (end - begin)[:, 0] if moving else (0.0, 0.0)

        narrowness = 1 / at_least(upper - lower, 1e-15)
        speed = jnp.abs(drift) + jnp.abs(rise) + jnp.abs(fall)
        rate = jnp.where(waiting, narrowness * (CLEARANCE**2 * narrowness + 2 * speed), 0).max(0)
        span = at_most(span, at_least(1 / at_least(rate, 1), _SLIGHT * state.fraction))
        root, inverse = jnp.sqrt(span), lax.rsqrt(span)

        y, outside = x + drift * span + root * draws.end, (x >= upper) | (x <= lower)
        choice = side(jnp.where(outside, 2 * x, x + y - (rise + fall) * span / 2) - (upper + lower))
        level, slope = jnp.where(choice > 0, upper, lower), jnp.where(choice > 0, rise, fall)
        a, b = choice * (level - x) * inverse, choice * (level + slope * span - y) * inverse
        first, now, distance = _first_crossing(a, b, waiting, draws)
        reached = level + slope * first * span - jnp.where(now, 0, choice * distance * root)
        x = jnp.where(waiting & (first > 0), reached, x)

        fraction = state.fraction + first * span
        whole, fraction = state.whole + (fraction >= 1), jnp.where(fraction >= 1, 0, fraction)
        hit = now[None]
        if self.shape.thresholds > 1:
            hit = now & open_ & (choice * x >= jnp.where(choice > 0, levels[0], -levels[1]))
        hit, wave = hit.astype(jnp.float32), jnp.where(first > 0, 0, record.last_wave + 1)
        facts = (choice, whole + fraction, record.decided, wave)
        cells = [kept + hit * fact for kept, fact in zip(record, facts, strict=False)]
        record = Decisions._make([*cells, record.decided + hit[-1].sum(0), wave])

        news = self.influence.listen((hit[-1] * choice)[:, None])[:, 0]
        if (jump := self.influence.jump(news, whole + fraction)) is not None:
            x = jnp.where(record.choice[-1] == 0, x + jump, x)
        heard = None if state.heard is None else state.heard + news
        loudest = None if state.loudest is None or heard is None else at_least(state.loudest, jnp.abs(heard))
        return State(x[:, None], state.own_drift, heard, loudest, whole, fraction), record
