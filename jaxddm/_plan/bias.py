"""An upper estimate of the relative bias that a step leaves in either figure.

The forms follow from the method (docs/accuracy.md). The constants are envelopes of measured bias,
and benchmarks/tolerance.py checks them on fresh cases.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr

# Steps come from a fixed list, so that nearby parameters share one, and with it their noise.
_STEPS_PER_OCTAVE = 16

Scheme = Literal["reversible", "general", "heun", "exchange", "euler"]


class Scales(NamedTuple):
    """For each threshold and node, in units of the node's own noise."""

    slope: np.ndarray
    """The larger relative change in either figure, for a unit shift of the threshold."""
    time: np.ndarray
    nearest: np.ndarray
    width: np.ndarray
    drift: np.ndarray
    stiffness: np.ndarray
    acceleration: np.ndarray
    """Of the mean path, at the start."""


class Features(NamedTuple):
    scheme: Scheme
    rivals: int
    """Alternatives in a race besides the leader; 1 for two choices."""
    moving: Literal["no", "smoothly", "anyhow"]
    grouped: bool
    limit: float
    timed: bool | np.ndarray


def step_bias(dt: float | np.ndarray, scales: Scales, features: Features) -> np.ndarray:
    root, steps = np.sqrt(dt), scales.time / dt
    reach, bend = scales.slope * root, scales.stiffness * dt
    bias = _CROSSING[features.scheme](reach, bend)
    if features.scheme == "euler":
        return bias + 0.5 / steps
    sag = scales.acceleration * dt * root / 8
    bias += reach * (0.3 * sag * np.minimum(sag, 1) if features.scheme != "heun" else 0.7 * sag) * _soon(scales)

    # Only the nearer threshold is tested.
    bias += 8 * ndtr(-(scales.width - scales.drift * dt) / root)

    # Putting decisions at mid-step aliases the time's characteristic function at the step's frequency.
    # Drawing them inside the step leaves only the bend of the path.
    speed = np.maximum(scales.nearest / scales.time, scales.drift)
    aliased = np.exp(-scales.nearest * (np.real(np.sqrt(speed**2 + 4j * np.pi / dt)) - speed))
    bias += np.minimum(aliased, 1) * np.where(features.timed, 0.05 * bend, 0.6 / steps)

    if features.rivals > 1:
        bias += 0.001 * np.log2(features.rivals) * reach**1.5
    if features.grouped and features.scheme != "exchange":
        bias += 0.1 * reach * bend
    bias += {"no": 0, "smoothly": 2 / steps**2, "anyhow": 0.7 / steps}[features.moving]
    return bias + 2 * (dt / features.limit) ** 2


def _soon(scales: Scales) -> np.ndarray:
    """Roughly, the share of a trial for which the first acceleration lasts."""
    return np.minimum(1, 3 / (scales.stiffness * scales.time + 1e-9))


_CROSSING = {
    "reversible": lambda reach, bend: reach * (0.0004 * bend + 0.00006 * bend**4),
    "general": lambda reach, bend: reach * (0.0004 * bend + 0.001 * bend**2),
    "heun": lambda reach, bend: 0.06 * reach * bend**1.5 + 0.01 * reach**2 * bend + 0.15 * bend**2,
    "exchange": lambda reach, bend: 0 * reach,
    # A walk that is only looked at between steps overshoots by −ζ(½)/√(2π) of one step's noise.
    "euler": lambda reach, bend: np.expm1(np.minimum(0.5826 * reach + 0.5 * reach**2 * bend, 50)) + 0.25 * bend,
}


def longest_step(scales: Scales, features: Features, tolerance: float, earliest: float, each: bool) -> np.ndarray:
    """That `each` threshold and node can take, or else that all can."""
    middle = np.full(scales.time.shape if each else (), round(np.log2(earliest) * _STEPS_PER_OCTAVE))
    fits, fails = middle - 64 * _STEPS_PER_OCTAVE, middle + (40 if each else 16) * _STEPS_PER_OCTAVE
    while (fails - fits > 1).any():
        power = (fits + fails) // 2
        good = step_bias(2.0 ** (power / _STEPS_PER_OCTAVE), scales, features) <= tolerance
        good = good if each else good.all()
        fits, fails = np.where(good, power, fits), np.where(good, fails, power)
    return 2.0 ** (fits / _STEPS_PER_OCTAVE)
