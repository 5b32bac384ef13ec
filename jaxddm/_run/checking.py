"""Which trials check a run's step, and when a run begins again at a shorter one."""

import math

import numpy as np

from .._methods.base import Plan
from .._methods.jobs import Jobs
from .._results.step_check import Verdict
from .._stepping.step_size import SHORTER

# The check's trials are numbered from here, past the limit on a run's own, so the two share no noise.
FIRST_TRIAL = 2**31
# Each takes √5 times the steps, so this share of the trials costs 7% of the run. Lanes that idle while the last
# trials end bring that to a quarter, at the default 100,000 trials of a small graph (`benchmarks/run check`).
_SHARE = 1 / 32
CHECKED_COST = 1 + SHORTER * _SHARE
# A small run gives up to a quarter of its trials, to fill the lanes that would be stepped anyway.
_FEWEST = 128
_LARGEST_SHARE = 1 / 4
# Lanes idle while a job's last trials end, for about as long as so many more trials of a node alone would take.
_IDLE_TRIALS = 512
# Of many short jobs, only so many are checked as cost this share of the run; but never fewer than two stacks.
_BUDGET = 0.15
_FEWEST_JOBS = 16
# The step is then eleven times shorter than the first guess. If that is still too long, the guess is no guide.
MOST_SHORTENINGS = 3


def check_trials(trials: np.ndarray | int) -> np.ndarray:
    return np.ceil(np.maximum(trials * _SHARE, np.minimum(trials * _LARGEST_SHARE, _FEWEST))).astype(np.int64)


def checking(plan: Plan, trials: list[np.ndarray]) -> tuple[Plan, list[np.ndarray]]:
    """The check's plan and its trials, for a run that gives so many to each plain and tilted work.

    A suspect step gets as many again.
    """
    chosen = [_affordable(jobs, each) for jobs, each in zip(plan.jobs, trials, strict=True)]
    plain, tilted = (jobs.shortened(own) for jobs, own in zip(plan.jobs, chosen, strict=True))
    counts = [each[own] if plan.suspect else check_trials(each[own]) for each, own in zip(trials, chosen, strict=True)]
    return plan._replace(plain=plain, tilted=tilted), counts


def _affordable(jobs: Jobs, trials: np.ndarray) -> np.ndarray:
    """All the works, or some that are evenly spread from the longest step to the shortest."""
    if len(trials) <= _FEWEST_JOBS or jobs.works[0].rows:
        return np.arange(len(trials))
    seconds = jobs.seconds
    share = SHORTER * seconds @ (check_trials(trials) + _IDLE_TRIALS) / (seconds @ (trials + _IDLE_TRIALS))
    count = max(math.floor(len(trials) * min(_BUDGET / share, 1)), _FEWEST_JOBS)
    order = np.argsort([work.dt for work in jobs.works], kind="stable")
    return np.sort(order[np.linspace(0, len(order) - 1, count).round().astype(int)])


def begins_again(verdict: Verdict, given_dt: float | None, shortenings: int) -> bool:
    """A step that the user gave is kept, and the check's doubt with it."""
    return verdict == Verdict.DISAGREED and given_dt is None and shortenings < MOST_SHORTENINGS
