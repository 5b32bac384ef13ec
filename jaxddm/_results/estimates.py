"""From a run's sums to its estimates, each error rate by the estimator that was planned for it."""

from typing import NamedTuple

import numpy as np

from .._engine.estimators import Summary, choice_values
from .moments import from_moments
from .result import Counts

FEW_ERRORS = 20
# Below this effective sample size, and a fifth of the trials, a few posterior weights carry the mean.
_FEW_WEIGHTS = 300
# Late errors are few, and weigh the most, so a run that has missed them finds both too short a time and too small a
# standard error. That is raised by this over the root of the effective errors, which `benchmarks/run tails` measures.
_SKEW = 7.0


class Sums(NamedTuple):
    """Arrays are [thresholds, columns]. Times are in steps."""

    plain: Summary
    tilted: Summary
    trials: np.ndarray
    dt: np.ndarray
    tilted_dt: np.ndarray
    posterior: np.ndarray
    log_bound: np.ndarray
    correct: np.ndarray


Estimates = dict[str, np.ndarray]


def estimates_of(sums: Sums, is_race: bool) -> tuple[Estimates, Counts]:
    estimates, aimed = (
        from_moments(sums.plain, sums.trials, sums.dt),
        from_moments(sums.tilted, 0 * sums.trials, sums.tilted_dt),
    )
    decided, chosen = np.asarray(sums.plain.decided), np.asarray(sums.plain.choices)
    is_correct = np.array(choice_values(chosen.shape[-1] if is_race else 1)) == sums.correct[..., None]
    errors, seen = decided - (chosen * is_correct).sum(-1), decided > 0
    weighted, tilted = sums.posterior & (estimates["error_rate"] > 0), seen & (aimed["error_rate"] > 0)
    heavy_tailed = estimates.pop("effective_errors") < np.clip(decided / 5, FEW_ERRORS, _FEW_WEIGHTS)
    doubtful = (errors < FEW_ERRORS) & seen & (~weighted | heavy_tailed)
    with np.errstate(all="ignore"):
        share, ended = chosen / decided[..., None], decided / sums.trials
        # A count of none, or of all, has no spread of its own. Laplace's rule of succession gives it one.
        share_se = np.maximum(np.sqrt(share * (1 - share) / (decided[..., None] - 1)), 1 / (decided[..., None] + 2))
        bound = np.where(seen & (errors == 0), np.exp(sums.log_bound) / ended, np.inf)
        rate = np.where(weighted | ~seen, estimates["error_rate"], errors / decided)
        se = np.where(weighted, estimates["error_rate_se"], (share_se * is_correct).sum(-1))
        # Tilted paths give the chance of an error in any trial, and the rate is over those that are decided.
        aimed_se = np.hypot(aimed["error_rate_se"], aimed["error_rate"] * np.sqrt((1 - ended) / decided))
        rate, se = np.where(tilted, aimed["error_rate"] / ended, rate), np.where(tilted, aimed_se / ended, se)
    se = np.where(bound < np.inf, bound, se)
    doubtful = np.where(tilted, aimed["effective_errors"] < FEW_ERRORS, doubtful & ~(bound < np.inf))
    if not is_race:
        share, share_se = np.where(is_correct, 1 - rate[..., None], rate[..., None]), np.repeat(se[..., None], 2, -1)
    aimed["error_time_se"] = aimed["error_time_se"] * (1 + _SKEW / np.sqrt(np.maximum(aimed["effective_errors"], 1)))
    estimates |= {name: np.where(tilted, aimed[name], estimates[name]) for name in ("error_time", "error_time_se")}
    estimates |= {
        # One correct choice shows no spread.
        "correct_time_se": np.where(weighted | (decided - errors > 1), estimates["correct_time_se"], np.nan),
        "error_rate": rate,
        "error_rate_se": se,
        "choice_probability": share,
        "choice_probability_se": share_se,
        "undecided": 1 - ended,
        "node_trials": sums.trials,
        "error_trials": np.where(tilted, sums.tilted.decided, sums.trials),
        "node_dt": sums.dt,
    }
    return estimates, Counts(decided, errors, weighted | tilted, doubtful, tilted, bound)
