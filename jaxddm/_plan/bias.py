"""An upper estimate of the relative bias that a step leaves in any figure.

The forms follow from the method (docs/accuracy.md). The constants are envelopes of measured bias,
and benchmarks/tolerance.py checks them on fresh cases.
"""

from collections.abc import Callable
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
    stiffness: np.ndarray
    rate: np.ndarray
    """Of relaxation."""
    exposure: np.ndarray
    heard: np.ndarray
    """Both as in a `Flow`."""
    acceleration: np.ndarray
    """Of the mean path, as a drift sets in."""
    jumps: np.ndarray
    """The sum of the changes in the drift."""
    # The rest are in units of all the noise that reaches the node, if that is more.
    nearest: np.ndarray
    """[2, ...]: from each of the two nearest thresholds to the start that is nearest to it."""
    side_time: np.ndarray
    """[2, ...]: the mean time of the decisions there."""
    width: np.ndarray
    closing: np.ndarray
    drift: np.ndarray
    jump: np.ndarray
    """The largest change in the drift."""

    def at_side(self, side: np.ndarray | int, time: np.ndarray | None = None) -> "Scales":
        """For a run that times the decisions at one threshold only, or all of them together."""
        nearest, side_time = (np.where(side, each[1], each[0])[None] for each in (self.nearest, self.side_time))
        return self._replace(nearest=nearest, side_time=side_time if time is None else time[None])


class Features(NamedTuple):
    scheme: Scheme
    rivals: int
    """Alternatives in a race besides the leader; 1 for two choices."""
    moving: Literal["no", "smoothly", "anyhow"]
    grouped: bool
    limit: float
    timed: bool | np.ndarray
    differentiated: bool = False


def step_bias(dt: float | np.ndarray, scales: Scales, features: Features) -> np.ndarray:
    root, steps, side_steps = np.sqrt(dt), scales.time / dt, scales.side_time / dt
    reach, bend, relaxation = scales.slope * root, scales.stiffness * dt, scales.rate * dt
    bias = _CROSSING[features.scheme](reach, bend, relaxation)
    if features.scheme == "euler":
        return bias + (1 / side_steps).max(0)
    sag = scales.acceleration * dt * root / 8
    bias += reach * (0.3 * sag * np.minimum(sag, 1) if features.scheme != "heun" else 0.7 * sag) * _soon(scales)

    if features.scheme == "general":
        seen, hidden = scales.exposure * dt
        bias += reach * (0.001 * seen**2 + 0.0002 * seen**4 + 0.03 * np.sqrt(hidden * relaxation))
    # A smooth path is timed along a straight line.
    bias += 0.5 * (1 - 1 / scales.heard) / steps**2

    # Only the nearer threshold is tested, which shows most in the trials that last until the two all but meet.
    bias += 8 * ndtr(-(scales.width - scales.drift * dt) / root)
    gap = 2 * root + scales.closing * dt
    lasting = np.minimum(gap / np.sqrt(scales.time), 1) * np.exp(-5 / (scales.closing * gap + 1e-9))
    bias += 0.3 * lasting * np.maximum(reach, 1 / steps)

    # Putting decisions at mid-step aliases the time's characteristic function at the step's frequency.
    # Drawing them inside the step leaves only the bend of the path.
    speed = np.maximum(scales.nearest / scales.side_time, scales.drift)
    aliased = np.exp(-scales.nearest * (np.real(np.sqrt(speed**2 + 4j * np.pi / dt)) - speed))
    # It oscillates with every parameter, so a derivative magnifies it.
    aliased = np.minimum(aliased * (30 if features.differentiated else 1), 1)
    drawn = 0.05 * relaxation * np.minimum(3 / side_steps, 1)
    bias += (aliased * np.where(features.timed, drawn, 0.6 / side_steps)).max(0)

    # A drift that changes inside a step puts a corner in the path, where the bridge allows only for a bend.
    within = np.minimum(1 / steps + 2 * scales.jump * dt / scales.width, 1)
    mistimed = np.minimum(scales.jump * root, 1) * np.where(features.timed, 0.2, 0.5) / side_steps.min(0)
    bias += within * (0.03 * scales.slope * scales.jumps * dt + mistimed)

    if features.rivals > 1:
        bias += 0.001 * np.log2(features.rivals) * reach**1.5
    if features.grouped and features.scheme != "exchange":
        bias += 0.1 * reach * bend
    bias += {"no": 0, "smoothly": 2 / steps**2, "anyhow": 0.7 / steps}[features.moving]
    return bias + 2 * (dt / features.limit) ** 2


def _soon(scales: Scales) -> np.ndarray:
    """Roughly, the share of a trial for which the first acceleration lasts."""
    return np.minimum(1, 3 / (scales.rate * scales.time + 1e-9))


# A node whose noise comes mostly from its neighbours has a large bend and a smooth path. What a step can
# miss of that grows only in proportion to the bend.
_CROSSING = {
    "reversible": lambda reach, bend, relaxation: reach * (0.0004 * bend + 0.00006 * bend**4),
    "general": lambda reach, bend, relaxation: (
        reach * bend * (0.0004 + 0.001 * np.minimum(bend, 10 * np.maximum(relaxation, 1)))
    ),
    "heun": lambda reach, bend, relaxation: (
        reach * bend * (0.06 * np.minimum(np.sqrt(bend), 2) + 0.01 * reach) + 0.15 * relaxation**2
    ),
    "exchange": lambda reach, bend, relaxation: 0 * reach,
    # A walk that is only looked at between steps overshoots by −ζ(½)/√(2π) of one step's noise.
    "euler": lambda reach, bend, relaxation: (
        np.expm1(np.minimum(0.5826 * reach + 0.5 * reach * bend * np.maximum(reach, bend > 2 * relaxation), 50))
        + 0.25 * relaxation
    ),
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


def prefers_timing(longest: Callable[[bool], np.ndarray], worth: float = 2.0) -> np.ndarray:
    """Whether drawing each decision's moment, which costs more, allows a step `worth` times as long."""
    return longest(True) > worth * longest(False)


def on_list(dt: float | np.ndarray) -> np.ndarray:
    """The longest of the listed steps that is no longer."""
    return 2.0 ** (np.floor(_STEPS_PER_OCTAVE * np.log2(dt)) / _STEPS_PER_OCTAVE)
