"""Runs a plan's trials in rounds, giving each job no more than its estimates need."""

import numpy as np
from jaxtyping import Float

from .._methods.work import CORE_RATE
from .._results.sums import estimates_of
from .._stepping.request import check_work, most_trials
from .effort import FEWEST_TILTED, Effort, tilted_trials
from .runner import Runner
from .summed import Goals, Summed, in_tiles

# A standard error falls as the root of the trials. A round asks for a tenth more than that needs, so that it is
# usually the last; and for no more than so many times the last, since few trials tell the need poorly.
_MARGIN = 1.1
_MOST_GROWTH = 30


def fixed_goals(run: Summed, trials: int) -> Goals:
    goals = run.everywhere(trials, tilted_trials(trials))
    check_work(trials, run.seconds(goals) * CORE_RATE / trials)
    return goals


def spend(effort: Effort, runner: Runner, run: Summed, among: np.ndarray | bool = True) -> None:
    """The effort's trials; or with targets, as many as reach them `among` some of the estimates."""
    if not effort.targets:
        run.want(fixed_goals(run, effort.trials), in_turns=True)
        runner.finish(run)
        return
    first = min(run.plan.first_round, effort.trials)
    goals = run.everywhere(first, min(FEWEST_TILTED, effort.trials))
    check_work(first, run.seconds(goals) * CORE_RATE / first)
    caps = [
        np.array([min(effort.trials, most_trials(each * CORE_RATE)) for each in jobs.seconds], int)
        for jobs in run.plan.jobs
    ]
    while True:
        run.want(goals)
        runner.finish(run)
        goals = run.goals
        gaps = np.where(among, shortfalls(run, effort), 0)
        ratios = [jobs.largest(each) for jobs, each in zip(run.plan.jobs, gaps, strict=True)]
        growths = [np.clip(_MARGIN * ratio**2, _MARGIN, _MOST_GROWTH) for ratio in ratios]
        wanted = [
            np.where(ratio < 1, goal, in_tiles(np.ceil(goal * growth), cap))
            for ratio, goal, growth, cap in zip(ratios, goals, growths, caps, strict=True)
        ]
        if all((new <= old).all() for new, old in zip(wanted, goals, strict=True)):
            return
        goals = wanted


# An estimate of 0, or one that is missing, has no relative error. It counts as infinitely far from its target.
@np.errstate(divide="ignore", invalid="ignore")
def shortfalls(run: Summed, effort: Effort) -> Float[np.ndarray, "2 thresholds columns"]:
    """The relative standard errors over their targets, as the plain trials can lower them, and as the tilted can."""
    estimates, counts = estimates_of(run.sums(), run.plan.request.sde.choices.values)
    errors = ended = times = np.zeros(counts.decided.shape)
    if (target := effort.targets.get("decision_time")) is not None:
        times = estimates["decision_time_se"] / estimates["decision_time"] / target
    if (target := effort.targets.get("error_rate")) is not None:
        errors = estimates["error_rate_se"] / estimates["error_rate"] / target
        errors = np.where(counts.bound < np.inf, 0, np.where(counts.doubtful, np.inf, errors))
        # A tilted rate is divided by the plain trials' decided share, whose error may take half of the target.
        ended = np.sqrt(estimates["undecided"] / counts.decided) * 2 / target
    plain = np.maximum(times, np.where(counts.tilted, ended, errors))
    return np.nan_to_num([plain, errors], nan=np.inf, posinf=np.inf)


def missed_targets(run: Summed, effort: Effort) -> tuple[str, ...]:
    """A doubt, if there are any."""
    targets = effort.targets
    gaps = shortfalls(run, effort)
    if all((jobs.largest(each) < 1).all() for jobs, each in zip(run.plan.jobs, gaps, strict=True)):
        return ()
    asked = f"{min(targets.values()):g}" if len(set(targets.values())) == 1 else targets
    return (
        f"target_se={asked} was not reached at the cap of {max(goal.max(initial=0) for goal in run.goals):,} trials: "
        f"a standard error is {gaps.max():.2g} times its target. Raise max_trials, or the target.",
    )
