"""From a run's sums to its estimates, each error rate by the estimator that was planned for it."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._engine.sums import Summary, Totals
from .moments import from_moments, merge
from .result import Counts

# With fewer, a count's standard error is itself unsure by over a tenth, and its law is far from normal.
FEW_ERRORS = 20
# Below this effective sample size, and this share of the trials, a few posterior weights carry the mean.
_FEW_WEIGHTS = 300
_SMALL_SHARE = 1 / 5
# Late errors are few, and weigh the most, so a run that has missed them finds both too short a time and too small a
# standard error. That is raised by this over the root of the effective errors, which `benchmarks/run tails` measures.
_SKEW = 7.0

Estimates = dict[str, np.ndarray]


class Further(Protocol):
    """A method's own sums: a named tuple of summaries and of plain totals, with the thresholds on their first axis."""

    def estimates(self, dt: Float[np.ndarray, "thresholds 1"]) -> tuple[Estimates, list[str]]:
        """The fields of a `Result`, and any doubts."""
        ...

    def from_format_2(self, summary: Summary) -> Totals:
        """From the one summary in which that format held both these and the decisions."""
        ...


class Sums(NamedTuple):
    """Times are in steps."""

    plain: Summary
    tilted: Summary
    trials: Int[np.ndarray, "thresholds columns"]
    dt: Float[np.ndarray, "thresholds columns"]
    tilted_dt: Float[np.ndarray, "thresholds columns"]
    posterior: Bool[np.ndarray, "thresholds columns"]
    log_bound: Float[np.ndarray, "thresholds columns"]
    correct: Int[np.ndarray, "thresholds columns"]
    further: Further | None = None

    @classmethod
    def counted(cls, plain: Summary, trials: np.ndarray, dt: np.ndarray | float, correct: np.ndarray | int) -> "Sums":
        """Of plain trials alone, whose errors were counted."""
        zeros = np.zeros(plain.decided.shape)
        blank = Summary.blank(zeros.shape, plain.choices.shape[-1])
        return cls(plain, blank, trials, dt + zeros, zeros, zeros > 0, zeros + np.inf, correct + zeros.astype(int))

    def columns(self, which: slice) -> "Sums":
        return jax.tree.map(lambda field: field[:, which], self._replace(further=None))

    def further_estimates(self) -> tuple[Estimates, list[str]]:
        return ({}, []) if self.further is None else self.further.estimates(self.dt[:, :1])


def added(parts: Sequence[Sums]) -> Sums:
    """Of different trials of the same jobs."""
    stacks = [
        jax.tree.map(lambda field: field[None], (each.plain, each.tilted, each.trials, each.further)) for each in parts
    ]
    plain, tilted, trials, further = merge(stacks)
    return parts[0]._replace(plain=plain, tilted=tilted, trials=trials, further=further)


def end_to_end(runs: Sequence[Sums]) -> Sums:
    """Of several runs, as if they were the thresholds of one."""
    return jax.tree.map(lambda *fields: np.concatenate(fields), *runs)


# Where no trial was decided an estimate is 0/0, and is left as NaN.
@np.errstate(divide="ignore", invalid="ignore")
def estimates_of(sums: Sums, choices: tuple[int, ...]) -> tuple[Estimates, Counts]:
    estimates = from_moments(sums.plain, sums.trials, sums.dt)
    decided = sums.plain.decided
    seen = decided > 0
    ended = decided / sums.trials
    is_correct = np.array(choices) == sums.correct[..., None]
    errors = decided - (sums.plain.choices * is_correct).sum(-1)

    # By counting. A count of none, or of all, has no spread of its own. Laplace's rule of succession gives it one.
    share = sums.plain.choices / decided[..., None]
    share_se = np.maximum(np.sqrt(share * (1 - share) / (decided[..., None] - 1)), 1 / (decided[..., None] + 2))
    rate = errors / decided
    se = (share_se * is_correct).sum(-1)

    # By the posterior chance.
    weighted = sums.posterior & (estimates["error_rate"] > 0)
    rate = np.where(weighted, estimates["error_rate"], rate)
    se = np.where(weighted, estimates["error_rate_se"], se)
    heavy_tailed = estimates.pop("effective_errors") < np.clip(_SMALL_SHARE * decided, FEW_ERRORS, _FEW_WEIGHTS)
    doubtful = (errors < FEW_ERRORS) & seen & (~weighted | heavy_tailed)

    # By tilted paths. They give the chance of an error in any trial, and the rate is over those that are decided.
    aimed = from_moments(sums.tilted, 0 * sums.trials, sums.tilted_dt)
    tilted = seen & (aimed["error_rate"] > 0)
    aimed_se = np.hypot(aimed["error_rate_se"], aimed["error_rate"] * np.sqrt((1 - ended) / decided))
    rate = np.where(tilted, aimed["error_rate"] / ended, rate)
    se = np.where(tilted, aimed_se / ended, se)
    aimed["error_time_se"] = aimed["error_time_se"] * (1 + _SKEW / np.sqrt(np.maximum(aimed["effective_errors"], 1)))
    estimates |= {name: np.where(tilted, aimed[name], estimates[name]) for name in ("error_time", "error_time_se")}

    # By a bound, which an error that was seen all the same would refute.
    bound = np.where(seen & (errors == 0), np.exp(sums.log_bound) / ended, np.inf)
    se = np.where(bound < np.inf, bound, se)
    doubtful = np.where(tilted, aimed["effective_errors"] < FEW_ERRORS, doubtful & ~(bound < np.inf))

    if len(choices) == 2:
        # The error rate then gives both shares, and may be far better known than their counts.
        share = np.where(is_correct, 1 - rate[..., None], rate[..., None])
        share_se = np.repeat(se[..., None], 2, -1)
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
