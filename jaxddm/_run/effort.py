"""How many trials a run is to take."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from .._base import limits
from .._base.inputs import count, fraction, known_keys
from .._stepping.request import check_accuracy
from .._stepping.step_size import Accuracy

DEFAULT_TRIALS = 100_000
TARGETS = ("error_rate", "decision_time")
# Tilted paths give about 3/√trials, so these give a tenth.
FEWEST_TILTED = 1_024


class Effort(NamedTuple):
    trials: int
    """With `targets`, the most."""
    targets: dict[str, float]
    """A relative standard error for some of the estimates."""


def check_effort(trials: object, target_se: object = None, max_trials: object = None) -> Effort:
    if target_se is None:
        return Effort(count(DEFAULT_TRIALS if trials is None else trials, "trials", 2, limits.TRIALS), {})
    if trials is not None:
        raise ValueError(
            f"Both trials={trials} and target_se={target_se} are given. Pass one; max_trials= caps a target."
        )
    targets = target_se if isinstance(target_se, Mapping) else dict.fromkeys(TARGETS, target_se)
    known_keys(targets or ["{}"], TARGETS, "target_se")
    targets = {name: fraction(value, "target_se") for name, value in targets.items()}
    return Effort(count(max_trials, "max_trials", 2, limits.TRIALS), targets)


def tilted_trials(trials: int) -> int:
    """A quarter as many give a rare rate more precisely than the plain trials give the rarest that is counted."""
    return max(math.ceil(trials / 4), min(trials, 2 * FEWEST_TILTED))


def accuracy_for(effort: Effort, tolerance: object, dt: object, method: object, max_time: object) -> Accuracy:
    accuracy = check_accuracy(tolerance, dt, method, max_time)
    if not effort.targets or tolerance is not None or accuracy.euler:
        return accuracy
    return accuracy._replace(tolerance=min(accuracy.tolerance, min(effort.targets.values()) / 2))
