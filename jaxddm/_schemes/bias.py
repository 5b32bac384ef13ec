"""An upper estimate of the relative bias that a step leaves in any estimate. Each scheme adds its own terms.

The forms follow from the method (docs/method.md). The constants are envelopes of measured bias,
and benchmarks/tolerance.py checks them on fresh cases.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr


class Scales(NamedTuple):
    """For each threshold and node, in units of the node's own noise."""

    slope: np.ndarray
    """The larger relative change in either estimate, for a unit shift of the threshold."""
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
    """Of a request, as far as the bias depends on them."""

    rivals: int
    """Alternatives in a race besides the leader; 1 for two choices."""
    moving: Literal["no", "smoothly", "anyhow"]
    grouped: bool
    limit: float
    timed: bool | np.ndarray
    differentiated: bool = False


Length = float | np.ndarray


class Sizes(NamedTuple):
    """A step, against the scales."""

    reach: np.ndarray
    """The relative change in an estimate, if the threshold moved by one step's noise."""
    bend: np.ndarray
    relaxation: np.ndarray
    sag: np.ndarray
    """Of the mean path, as a drift sets in."""
    soon: np.ndarray
    """Roughly, the share of a trial for which that lasts."""

    @classmethod
    def of(cls, dt: Length, scales: Scales) -> "Sizes":
        root, soon = np.sqrt(dt), np.minimum(1, 3 / (scales.rate * scales.time + 1e-9))
        return cls(
            scales.slope * root, scales.stiffness * dt, scales.rate * dt, scales.acceleration * dt * root / 8, soon
        )

    @property
    def residual_sag(self) -> np.ndarray:
        """The bias that is left once a bridge has allowed for the sag."""
        return self.reach * 0.3 * self.sag * np.minimum(self.sag, 1) * self.soon

    @property
    def misordering(self) -> np.ndarray:
        """Of a group's decision, when coupled nodes cross within one step."""
        return 0.1 * self.reach * self.bend


def bridged_bias(dt: Length, scales: Scales, features: Features) -> np.ndarray:
    """What every scheme that tests for crossings between steps has in common."""
    root, steps, side_steps = np.sqrt(dt), scales.time / dt, scales.side_time / dt
    reach, relaxation = scales.slope * root, scales.rate * dt
    # A smooth path is timed along a straight line.
    bias = 0.5 * (1 - 1 / scales.heard) / steps**2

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
    bias += {"no": 0, "smoothly": 2 / steps**2, "anyhow": 0.7 / steps}[features.moving]
    return bias + 2 * (dt / features.limit) ** 2
