"""The one way in which a step is chosen: the longest that the guess at its bias allows, fitted to the marks."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.bundle import LONE, Bundle, PerMember
from .._schemes.base import Scheme
from .._schemes.bias import Features, Length, Scales
from .marks import Marks

# Steps come from a fixed list, so that nearby parameters share one, and with it their noise.
_STEPS_PER_OCTAVE = 16
# The search runs so many octaves below the model's shortest time scale, and so many above it. One node's step may be
# far longer than a step that must serve all.
_BELOW = 64
_ABOVE = 16
_ABOVE_FOR_ONE = 40
# A measured bias falls as the square of the step once the step is short. A tenth more saves a second try; and a
# bias far past the tolerance says little, so no try divides by more than this.
_MARGIN = 1.1
_MOST_DIVIDED = 8


class Accuracy(NamedTuple):
    """The user's wishes, already checked. A sweep's identity holds these fields by name."""

    tolerance: float
    dt: float | None = None
    euler: bool = False
    max_time: float | None = None


class Guess(NamedTuple):
    """At the bias of a step, for each of some thresholds and nodes."""

    scheme: Scheme
    scales: Scales
    features: Features
    earliest: PerMember
    """A time that is short beside all of the model's own."""
    bundle: Bundle = LONE

    def bias(self, dt: Length) -> np.ndarray:
        return np.asarray(sum(self.scheme.terms(dt, self.scales, self.features).values()))

    def timed(self, timed: bool | np.ndarray) -> "Guess":
        return self._replace(features=self.features._replace(timed=timed))

    def longest(self, tolerance: float, each: bool) -> np.ndarray:
        """Of the listed steps, by bisection: that `each` threshold and node can take, or else all of a network."""
        shape = self.scales.time.shape
        at_nodes = partial(self.bundle.at_nodes, nodes=shape[-1])
        middle = np.round(np.log2(self.earliest) * _STEPS_PER_OCTAVE).astype(int)
        middle = np.broadcast_to(at_nodes(middle), shape) if each else middle
        fits = middle - _BELOW * _STEPS_PER_OCTAVE
        fails = middle + (_ABOVE_FOR_ONE if each else _ABOVE) * _STEPS_PER_OCTAVE
        while (fails - fits > 1).any():
            power = (fits + fails) // 2
            dt = 2.0 ** (power / _STEPS_PER_OCTAVE)
            good = (self.bias(dt) if each else self.bundle.most(self.bias(at_nodes(dt)))) <= tolerance
            fits = np.where(good, power, fits)
            fails = np.where(good, fails, power)
        return 2.0 ** (fits / _STEPS_PER_OCTAVE)


# Drawing each decision's moment costs more, and is worth it if it allows a step so many times as long.
TIMING_COST = 2.0


def prefers_timing(longest: Callable[[bool], np.ndarray], worth: float, given: float | None) -> np.ndarray:
    """`longest` is the step, with timing or without.

    If the step is `given`, and too long without, any gain is worth it.
    """
    at_middle = longest(False)
    return longest(True) > np.where(at_middle < (given or 0), 1, worth) * at_middle


def choose_step(
    longest: np.ndarray,
    marks: Marks,
    tolerance: float,
    given: float | None = None,
    measured: Callable[[float], float] | None = None,
) -> np.ndarray:
    """A step for each row of the marks, no longer than `longest`. One that the user has `given` is kept.

    `measured` is a further bias of a single step, which is read from a function of the user's.
    """
    if given is not None:
        return marks.dividing(np.full(np.shape(longest), given))
    dt = marks.fit(longest, tolerance)
    while measured is not None and (excess := measured(float(dt)) / tolerance) > 1:
        dt = marks.dividing(on_list(dt / min(_MARGIN * math.sqrt(excess), _MOST_DIVIDED)))
    return dt


def on_list(dt: Length) -> np.ndarray:
    """The longest of the listed steps that is no longer."""
    return 2.0 ** (np.floor(_STEPS_PER_OCTAVE * np.log2(dt)) / _STEPS_PER_OCTAVE)
