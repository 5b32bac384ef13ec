"""Tells when no threshold can reach a target error rate.

If trials vary in their drift, or evidence feeds on itself, some are wrong however long they last. The error rate
then levels off, and a search that went on raising the threshold would run ever longer trials for nothing.
"""

import numpy as np
from scipy import special

from .._base.inputs import list_nodes
from .objective import Objective

# In a plain DDM the log odds of being right rise in proportion to the threshold. They have levelled off if five
# times the threshold adds under a quarter to them.
_RISE = np.log(5)
_LEVEL = 0.25
# Where they are too near the target's to tell, or near 0, the search goes on until the threshold is so much higher.
_LAST_RISE = np.log(200)
# In standard errors: odds that are clearly above even, and a gap that is clear.
_ABOVE_EVEN = 5
_CLEAR = 3


class UnreachableError(ValueError):
    """No threshold reaches the target."""


class Climb:
    def __init__(self, objective: Objective, target: np.ndarray, trials: int) -> None:
        self.objective = objective
        self.target = target
        self.trials = trials
        self._points: list[np.ndarray] = []
        self._odds: list[np.ndarray] = []

    def check(self, point: np.ndarray, error_rate: np.ndarray) -> None:
        """Takes each point of the search in turn, with the nodes' error rates there."""
        rate = np.clip(error_rate, 1e-300, 1 - 1 / self.trials)
        self._points.append(np.broadcast_to(point[0], rate.shape))
        self._odds.append(odds := -special.logit(rate))
        wanted = -special.logit(self.target)
        noise = 1 / np.sqrt(self.trials * rate * (1 - rate))

        def gain(rise: float) -> np.ndarray:
            """In the odds, since the threshold was last so much lower; NaN if it never was."""
            found = np.full_like(odds, np.nan)
            for earlier, value in zip(self._points, self._odds, strict=True):
                found = np.where(self._points[-1] - earlier >= rise, odds - value, found)
            return found

        # What is still to come is less than that last gain, since the gains are shrinking.
        level = (gain(_RISE) < _LEVEL * odds) & (odds > _ABOVE_EVEN * noise)
        short = odds + np.maximum(gain(_RISE), 0) + _CLEAR * noise < wanted
        for_long = (gain(_LAST_RISE) < _LEVEL * np.abs(odds) + _CLEAR * noise) & (odds < wanted)
        if (stuck := level & short | for_long).any():
            nodes = self.objective.nodes
            first = stuck.argmax()
            raise UnreachableError(
                f"No threshold reaches the target error rate of {np.broadcast_to(self.target, rate.shape)[first]:g} "
                f"at nodes {list_nodes([nodes[index] for index in np.flatnonzero(stuck)])}: the rate levels off near "
                f"{rate[first]:.2g}, by a threshold of {self.objective.thresholds(point)[0, first]:.3g}. Some trials "
                "are wrong however long they last, as when the drift varies between them. Use a target above that."
            )
