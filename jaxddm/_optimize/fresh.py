"""Measures a search's answer on fresh trials, which are what it reports."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._montecarlo.assess import build_result, doubts_at
from .._montecarlo.runner import Runner
from .._montecarlo.summed import TARGETS, Effort, spend
from .._results.step_check import StepCheck
from .._solver.method import TOLERANCE
from .descent import ROUND
from .objective import Objective, estimates_in

# Every estimate of the answer is measured to this, and more closely if so many seconds of one core allow it, up to so
# many trials.
_TARGET = 0.05
_CORE_SECONDS = 1.0
_MOST_USEFUL = 200_000
# The cap on the trials, by default and at its least.
_MOST_TRIALS = 10_000_000
_LEAST_CAP = 8_192
# The trials disagree with the solver past so many standard errors. There are thousands of estimates, and a tilted rate
# is skewed.
_DISAGREEING = 6


class Measured(NamedTuple):
    error_rate: np.ndarray
    decision_time: np.ndarray
    error_rate_se: np.ndarray
    decision_time_se: np.ndarray


class Fresh(NamedTuple):
    """Mixed over the cases. All but the first field are of the answer alone."""

    measured: list[Measured]
    batched: Float[np.ndarray, "2 surfaces nodes"]
    """The error rates and the times: of all the trials, and then without each batch."""
    doubts: list[str]
    check: StepCheck
    """The worst of the cases' checks of the step."""

    def disagrees(self, errors: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
        """With these estimates of the solver's, at each node. A rate that is only bounded is passed over."""
        values, se = np.reshape(self.measured[0], (2, 2, -1))
        solved = np.array([errors, times])
        allowed = (_DISAGREEING * se / np.where(values > 0, values, 1) + TOLERANCE + tolerance) * np.fmax(
            values, solved
        )
        return np.asarray(((np.abs(values - solved) > allowed) & (values > 0)).any(0))


def fresh(
    objective: Objective,
    levels: Sequence[np.ndarray],
    lower: np.ndarray | None,
    runner: Runner,
    least: int = 0,
    most: int | None = None,
) -> Fresh:
    """The first of `levels` is the answer. It gets at least `least` trials, within the cap of `most`."""
    most = _MOST_TRIALS if most is None else max(most, _LEAST_CAP)
    total = batched = np.zeros(())
    doubts = []
    checks = []
    key = objective.fresh_key()
    for index, case in enumerate(objective.cases):
        run = objective.run(objective.request(index, levels, lower), key)
        affordable = _CORE_SECONDS / run.seconds(run.everywhere(1, 1))
        # Nodes that share their trials need every batch filled, to show how their errors go together.
        fewest = run.plan.first_round if run.plan.route == "per-node" else max(run.plan.first_round, ROUND)
        spend(Effort(int(min(max(affordable, least, fewest), _MOST_USEFUL, most)), {}), runner, run)
        spend(Effort(most, dict.fromkeys(TARGETS, _TARGET)), runner, run, np.arange(len(levels))[:, None] == 0)
        result = build_result(run.plan, run.sums(), curve=True)
        total = total + case.chance * np.stack([getattr(result, name) for name in Measured._fields], 1)
        batched = batched + case.chance * estimates_in(run, batched=True)[:, :, 0]
        checks.append(runner.check(run))
        doubts += [*checks[-1].doubts, *doubts_at(result, 0)]
    return Fresh(list(map(Measured._make, total)), batched, doubts, max(checks))
