"""Which trials check a run's step, and when a run begins again at a shorter one."""

import math
from typing import NamedTuple

import numpy as np

from .._plan.marks import SHORTER
from .._plan.routes import Route
from .._plan.work import Runs
from .._results.agreement import Verdict

# The check's trials are numbered from here, past the limit on a run's own, so the two share no noise.
FIRST_TRIAL = 2**31
# Each takes √5 times the steps, so this share of the trials costs 7% of the run. Lanes that idle while the last
# trials end bring that to a fifth, at the default 100,000 trials of a small graph (`benchmarks/run check`).
_SHARE = 1 / 32
CHECKED_COST = 1 + SHORTER * _SHARE
# A small run gives up to a quarter of its trials, to fill the lanes that would be stepped anyway.
_FEWEST, _LARGEST_SHARE = 128, 1 / 4
# Lanes idle while a job's last trials end, for about as long as so many more trials of a node alone would take.
_IDLE_TRIALS = 512
# Of many short jobs, only so many are checked as cost this share of the run; but never fewer than two stacks.
_BUDGET, _FEWEST_JOBS = 0.15, 16
# The step is then eleven times shorter than the first guess. If that is still too long, the guess is no guide.
MOST_SHORTENINGS = 3


class Checking(NamedTuple):
    route: Route
    trials: list[np.ndarray]
    """For each of its plain works, and each of its tilted ones."""


def check_trials(trials: np.ndarray | int) -> np.ndarray:
    return np.ceil(np.maximum(trials * _SHARE, np.minimum(trials * _LARGEST_SHARE, _FEWEST))).astype(np.int64)


def checking(route: Route, trials: list[np.ndarray]) -> Checking:
    """For a run that gives so many trials to each plain and tilted work. A suspect step gets as many again."""
    uses = list(zip((route.plain, route.tilted), trials, strict=True))
    chosen = [_affordable(runs, each) for runs, each in uses]
    plain, tilted = (runs.shortened(own) for (runs, _), own in zip(uses, chosen, strict=True))
    counts = [each[own] if route.suspect else check_trials(each[own]) for each, own in zip(trials, chosen, strict=True)]
    return Checking(route._replace(plain=plain, tilted=tilted), counts)


def _affordable(runs: Runs, trials: np.ndarray) -> np.ndarray:
    """All the works, or some that are evenly spread from the longest step to the shortest."""
    if len(trials) <= _FEWEST_JOBS or runs.works[0].rows:
        return np.arange(len(trials))
    seconds = np.array([work.seconds for work in runs.works])
    share = SHORTER * seconds @ (check_trials(trials) + _IDLE_TRIALS) / (seconds @ (trials + _IDLE_TRIALS))
    count = max(math.floor(len(trials) * min(_BUDGET / share, 1)), _FEWEST_JOBS)
    order = np.argsort([work.dt for work in runs.works], kind="stable")
    return np.sort(order[np.linspace(0, len(order) - 1, count).round().astype(int)])


def begins_again(verdict: Verdict, given_dt: float | None, shortenings: int) -> bool:
    """A step that the user gave is kept, and the check's doubt with it."""
    return verdict == Verdict.DISAGREED and given_dt is None and shortenings < MOST_SHORTENINGS
