"""Rare errors, by importance sampling from paths that are aimed at the wrong threshold.

Let g(t) be the gap from the mean to that threshold, v(t) the variance, and θ = g/v. Multiplying the paths' law by
exp(θ·the evidence's move towards it at time t) moves the mean then onto the threshold. A trial takes one such law, for
a time t that is drawn in proportion to θ²·exp(−g²/2v). The likelihood ratio of this whole mixture, up to its known
total, is Σ θ²·exp(−θ·the path's own gap) over all times. An error weighs 1 over that.

Any path that errs has a gap near 0 at some time, so its ratio is never small, and the weights stay bounded however
rare the error. docs/method.md has the rest.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from ..._base.arrays import at_least, at_most
from ..._gaussian.grid import Curve
from ..._stepping import noise
from ..._stepping.boundaries import Crossing
from ..._stepping.dynamics import Lanes, Segment
from ..._stepping.noise import Stream
from ..._stepping.process import FirstPassage, Passage

# From the evidence to the upper threshold, and to the lower.
Gaps = tuple[Lanes, Lanes]
# A late error weighs as much more as its time was faded. Were the fading exponential, and quicker than trials really
# end, those weights would have no variance. Under a power, all their moments are finite, however far the guess at
# that rate is out. A lower power would waste aims on times that few trials last to.
FADING_POWER = 4
# Exponents are held within this, so that sums of their exponentials stay inside float32.
_MOST_EXPONENT = 50
# A term of e¹² makes the ratio so large that the trial's weight is nothing.
_SPENT_EXPONENT = 12
# A leap may skip terms that stay under e⁻² of one at the threshold; or that change by under a factor of two, e^0.7, in
# a leap of under an eighth of the time so far, in which θ changes little too. The trapezoid rule then serves.
_SKIPPED_EXPONENT = 2
_SMOOTH_EXPONENT = 0.7
_SMOOTH_LEAPS = 8


class Aim(NamedTuple):
    time: Lanes
    """The step at whose end this trial is aimed at the wrong threshold."""
    strength: Lanes
    """θ then."""
    term: Lanes
    """The likelihood ratio's, for now."""


class Tilt(eqx.Module):
    """A mixture over times t of the laws tilted by exp(∓θ(t)·evidence(t))."""

    correct: Float[Array, ""]
    quantiles: Float[Array, "points"]
    """Of the aim's time, at the chances 2a² and 1 − 2(1 − a)² for evenly spaced a, which resolves both tails."""
    log_theta: Curve
    fading: Float[Array, ""]
    """Later times count for less, as trials end: by (1 + fading·time)^−FADING_POWER."""
    output: Float[Array, "modes"]
    response: Float[Array, "modes"] | Curve
    """Of the evidence to each mode, by the lag; for independent modes, their rates."""
    pull: Curve
    """By the time left, the greatest speed that a tilt of strength 1 gives in the first half of it."""

    def draw(self, key: Array, trial: UInt32[Array, "lanes"]) -> Aim:
        uniform = noise.uniforms(noise.stream_keys(key, Stream.AIM, 1), trial)[0, 0]
        tail = jnp.sqrt(at_most(uniform, 1 - uniform) / 2)
        place = jnp.where(uniform < 0.5, tail, 1 - tail) * (len(self.quantiles) - 1)
        cell = at_most(place.astype(jnp.int32), len(self.quantiles) - 2)
        low = self.quantiles[cell]
        high = self.quantiles[cell + 1]
        time = at_least(jnp.ceil(low + (place - cell.astype(jnp.float32)) * (high - low)), 1)
        return Aim(time, self.theta(time), jnp.zeros_like(time))

    def force(self, aim: Aim, clock: Lanes) -> Float[Array, "modes lanes"]:
        """The tilt's exponent, for each unit of the modes at this time."""
        lag = at_least(aim.time - clock, 0)
        if isinstance(self.response, Curve):
            response = self.response(lag)
        else:
            response = self.output[:, None] * jnp.exp(-at_most(self.response[:, None] * lag, _MOST_EXPONENT))
        return jnp.where(clock <= aim.time, -self.correct * aim.strength, 0) * response

    def speed(self, aim: Aim, clock: Lanes) -> Lanes:
        return jnp.where(clock < aim.time, aim.strength, 0) * self.pull.earlier(aim.time - clock)

    def longest(self, aim: Aim, clock: Lanes) -> Lanes:
        """Steps shrink towards the aim, so that one ends on it."""
        return jnp.where(clock < aim.time, (aim.time - clock) / 2, jnp.inf)

    def stop(self, aim: Aim, record: Passage, horizon: Array) -> Lanes:
        """A trial that errs runs a little longer, to complete its ratio. One aimed later than that is void."""
        event = record.outcomes["event"][0, 0]
        stop = at_most(last_aim(event), horizon)
        return jnp.where(
            record.survival[0, 0] > 1, horizon, jnp.where((event * self.correct < 0) & (aim.time <= stop), stop, 0)
        )

    def _sides(self, gaps: Gaps) -> tuple[Lanes, Lanes]:
        """The gaps to the right threshold and to the wrong one."""
        return jnp.where(self.correct > 0, gaps[0], gaps[1]), jnp.where(self.correct > 0, gaps[1], gaps[0])

    def theta(self, clock: Lanes) -> Lanes:
        return jnp.exp(self.log_theta(clock))

    def weigh(self, aim: Aim, theta: Lanes, gaps: Gaps, clock: Lanes, span: Lanes) -> tuple[Aim, Lanes]:
        """The sum of the likelihood ratio's terms over a step that ends now; over a leap, by the trapezoid rule."""
        exponent = -theta * self._sides(gaps)[1]
        term = (
            theta
            * theta
            * jnp.exp(at_most(at_least(exponent, -_MOST_EXPONENT), _MOST_EXPONENT))
            / (1 + self.fading * clock) ** FADING_POWER
        )
        return aim._replace(term=term), (aim.term * (span - 1) + term * (span + 1)) / 2

    def is_spent(self, theta: Lanes, gaps: Gaps) -> Bool[Array, "lanes"]:
        """So far past the wrong threshold that the ratio is all but infinite, whatever follows."""
        return theta * self._sides(gaps)[1] < -_SPENT_EXPONENT

    def allows(
        self, theta: Lanes, gaps: Gaps, swing: Lanes, tested: Array, length: Array, clock: Lanes, decided: Array
    ) -> Bool[Array, "lanes"]:
        """Whether a step may be taken: the terms that it skips must be negligible, or smooth."""
        right, wrong = self._sides(gaps)
        smooth = (theta * swing < _SMOOTH_EXPONENT) & (_SMOOTH_LEAPS * length <= clock) & (decided | (wrong > swing))
        weighable = (theta * (wrong - swing) > _SKIPPED_EXPONENT) | smooth
        return weighable & (decided | tested | (right > swing))


def last_aim(event: Array) -> Array:
    """The latest that an error's trial may have been aimed. Only aims up to then enter its likelihood ratio.

    Any such rule is unbiased, since the ratio leaves out just the aims whose trials are void. A quarter more than the
    error's time, and a few steps, keeps nearly all of those that would have led to it.
    """
    return jnp.ceil(1.25 * jnp.abs(event)) + 8


class TiltedPassage(FirstPassage):
    """A trial ends when its process puts its clock at the horizon."""

    @property
    def fields(self) -> tuple[str, ...]:
        return (*super().fields, "ratio")

    def update(self, record: Passage, segment: Segment, crossing: Crossing) -> Passage:
        """The ratio is not frozen at the decision. `with_ratio` adds to it."""
        outcomes = dict(record.outcomes)
        ratio = outcomes.pop("ratio")
        record = super().update(Passage(record.survival, outcomes), segment, crossing)
        return Passage(record.survival, record.outcomes | {"ratio": ratio})

    def finished(self, record: Passage) -> Bool[Array, "lanes"]:
        return jnp.zeros(record.survival.shape[-1], bool)


def with_ratio(record: Passage, terms: Lanes) -> Passage:
    return Passage(record.survival, record.outcomes | {"ratio": record.outcomes["ratio"] + terms})
