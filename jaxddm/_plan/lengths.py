"""The list of step lengths, and the search of it."""

from collections.abc import Callable

import numpy as np

from .._schemes.base import Scheme
from .._schemes.bias import Features, Scales

# Steps come from a fixed list, so that nearby parameters share one, and with it their noise.
_STEPS_PER_OCTAVE = 16


def longest_step(
    scheme: Scheme, scales: Scales, features: Features, tolerance: float, earliest: float, each: bool
) -> np.ndarray:
    """That `each` threshold and node can take, or else that all can."""
    middle = np.full(scales.time.shape if each else (), round(np.log2(earliest) * _STEPS_PER_OCTAVE))
    fits, fails = middle - 64 * _STEPS_PER_OCTAVE, middle + (40 if each else 16) * _STEPS_PER_OCTAVE
    while (fails - fits > 1).any():
        power = (fits + fails) // 2
        good = scheme.bias(2.0 ** (power / _STEPS_PER_OCTAVE), scales, features) <= tolerance
        good = good if each else good.all()
        fits, fails = np.where(good, power, fits), np.where(good, fails, power)
    return 2.0 ** (fits / _STEPS_PER_OCTAVE)


def prefers_timing(longest: Callable[[bool], np.ndarray], worth: float, given: float | None) -> np.ndarray:
    """Whether drawing each decision's moment, which costs more, allows a step `worth` times as long.

    If the step is `given`, and too long for mid-step timing, any gain is worth it.
    """
    return longest(True) > np.where(longest(False) < (given or 0), 1, worth) * longest(False)


def on_list(dt: float | np.ndarray) -> np.ndarray:
    """The longest of the listed steps that is no longer."""
    return 2.0 ** (np.floor(_STEPS_PER_OCTAVE * np.log2(dt)) / _STEPS_PER_OCTAVE)
