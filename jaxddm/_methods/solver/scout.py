"""What the free law alone says of a node's passages: when they begin, which sides matter, and how long they may last.

It is rough, and sets only the steps and the modes. Nothing here is differentiated.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float

from ..._base.types import Staged
from .free import OCTAVES, Free, Ladder

OUTWARD: Staged = np.array([1, -1], np.int8)[:, None]
"""The sign of each side: the upper threshold, and the lower."""
# A side's *surprise* is half the square of its score, so that the free density there goes as exp(−surprise).
# Passages begin when it is so much above its least: e⁻¹⁷ of them are earlier.
_BEGIN = 17.0
# A side that is this much more surprising than the other, at its least, is not solved. Steps span at most 10⁸ of the
# quickest relaxation times, each with at most 2·surprise tries, so its chance is below 10¹⁰·e⁻⁶⁰ = 10⁻¹⁶.
NEGLIGIBLE = 60.0
_PER_OCTAVE = 8
_EARLY_OCTAVES = 4
# A side must go on while its surprise has yet to fall by this much, unless too few trials are left to add e⁻⁸ to it.
_YET_TO_FALL = 2.0
_TOO_FEW = 8.0
# All must go on while more than this share of the mean time seems yet to come.
_TIME_TO_COME = 0.25


class Outlook(NamedTuple):
    begin: Float[Array, "rows"]
    least: Float[Array, "sides rows"]
    """Each side's least surprise."""
    wanted: Bool[Array, "sides rows"]
    not_before: Float[Array, "sides rows"]
    """No side may end sooner, however few trials seem left."""
    survival: Float[Array, "octaves rows"]
    """At the ladder's times."""


def scouting_times(free: Free, limit: Array) -> Float[Array, "rows count"]:
    octaves = np.arange(-_EARLY_OCTAVES * _PER_OCTAVE, OCTAVES * _PER_OCTAVE) / _PER_OCTAVE
    times = free.unit[:, None] * (2**octaves).astype(free.unit.dtype)
    if free.starts.shape[1] > 1:
        times = jnp.concatenate([times, free.starts[:, 1:]], 1).sort(1)
    return jnp.minimum(times, jnp.minimum(limit, free.end)[:, None])


def _log_survival(times: Array, score: Array, variance: Array, ladder: Ladder) -> tuple[Array, Array]:
    """A bound, since a survivor was between the thresholds at every earlier time; and a guess, to a factor of two."""
    beyond = erfc(score / 2**0.5) / 2
    inside = (erfc(-score.min(0) / 2**0.5) - erfc(score.max(0) / 2**0.5)) / 2
    bound = lax.cummin(jnp.log(jnp.maximum(inside, jnp.finfo(times.dtype).tiny)), 1)
    # An excursion past a score z lasts as long as noise takes to gather 1/z² of the variance. The chance of being past,
    # over that time, is the rate of excursions.
    needed = variance / jnp.maximum(score**2, 1.5)
    rise = jnp.diff(ladder.gathered, axis=0, prepend=0)[:, None, :, None]
    below = ladder.gathered[:, None, :, None] - rise
    shares = jnp.clip((needed - below) / jnp.maximum(rise, 1e-6 * below), 0, 1)
    lasting = (shares * jnp.diff(ladder.times, axis=0, prepend=0)[:, None, :, None]).sum(0) + 1e-9 * times
    leaving = (jnp.minimum(beyond, 0.5) / lasting).sum(0) * jnp.diff(times, prepend=0)
    # Once the paths fill the gap between the thresholds, they leave as Brownian motion does.
    width = jnp.maximum(score.sum(0), 1e-3)
    leaving += np.pi**2 / 4 * jnp.abs(jnp.diff(variance, prepend=0)) / (variance * width**2)
    return bound, jnp.minimum(bound, -leaving.cumsum(1))


def outlook(free: Free, ladder: Ladder, times: Array, levels: Float[Array, "sides rows count"]) -> Outlook:
    mean, variance = free.at(times)
    score = OUTWARD[..., None] * (levels - mean) / jnp.sqrt(variance)
    surprise = jnp.maximum(score, 0) ** 2 / 2
    bound, guess = _log_survival(times, score, variance, ladder)
    least = surprise.min(2)
    wanted = least < least.min(0) + NEGLIGIBLE

    # The first time that a wanted side comes within reach, read between the two times around it.
    early = jnp.where(wanted[..., None], score - jnp.sqrt(2 * (least + _BEGIN))[..., None], 1e9).min(0)
    share = jnp.clip(early[:, :-1] / jnp.maximum(early[:, :-1] - early[:, 1:], 1e-9), 0, 1)
    begin = jnp.where(early[:, 1:] < 0, times[:, :-1] + share * jnp.diff(times), jnp.inf).min(1)

    to_come = lax.cummin(surprise, 2, reverse=True)
    rising = (surprise - to_come > _YET_TO_FALL) & (to_come - bound < lax.cummin(surprise, 2) + _TOO_FEW)
    spent = jnp.exp(guess) * jnp.diff(times, prepend=0)
    lasting = lax.cumsum(spent, 1, reverse=True) > _TIME_TO_COME * spent.sum(1, keepdims=True)
    not_before = jnp.where(rising | lasting, times, 0).max(2)

    # Survival only falls, so its value at a time is the least at any earlier one.
    survival = jnp.exp(jnp.where(times <= ladder.times[..., None], guess, 0).min(2))
    return Outlook(begin, least, wanted, not_before, survival * (ladder.times < times[:, -1]))
