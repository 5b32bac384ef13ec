"""From the sums that kernels return to estimates with standard errors."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from .result import Counts


class Feature(IntEnum):
    """What is averaged over a job's decided trials. Saved sweeps hold them in this order."""

    TIME = 0
    ERROR = 1
    """1 or 0 if errors are counted, and otherwise a weight whose mean is the error rate."""
    ERROR_TIME = 2
    """The product of those two."""
    CONTROL = 3
    """Of mean zero, and correlated with the time."""


class Summary(NamedTuple):
    """Over a job's decided trials, for each threshold and each node or group."""

    decided: Int[np.ndarray, "thresholds columns"]
    choices: Int[np.ndarray, "thresholds columns choices"]
    log_scale: Float[np.ndarray, "thresholds columns"]
    """The error's weights are held over exp of this, so that rates far below float32's range keep their variance."""
    mean: Float[np.ndarray, "thresholds columns features"]
    scatter: Float[np.ndarray, "thresholds columns features features"]
    """Sums of the products of the features' distances from their means."""

    @classmethod
    def blank(cls, shape: tuple[int, ...], choices: int) -> "Summary":
        counts = (np.zeros(shape, np.int64), np.zeros((*shape, choices), np.int64))
        size = len(Feature)
        return cls(*counts, np.zeros(shape), np.zeros((*shape, size)), np.zeros((*shape, size, size)))


class Totals(NamedTuple):
    """What a kernel makes of a tile of trials, unless it keeps each one."""

    decisions: Summary
    further: PyTree = None
    """A method's own sums: named tuples of summaries, and of arrays that are simply added."""


# Totals the engine's sums in float64, and turns them into estimates with standard errors.

T = TypeVar("T")

# A control variate is fitted to no fewer trials, or the fit's own noise would add more than it took away.
FEWEST_CONTROLLED = 100
# The sums came from float32, so no cancellation past this share of the terms is real.
_PRECISION = 1e-6


def _outer(vector: np.ndarray) -> np.ndarray:
    return vector[..., :, None] * vector[..., None, :]


def merge(stacks: Sequence[T], owners: Int[np.ndarray, "entries"] | None = None) -> T:
    """Adds up stacks of sums, which are trees of summaries and of plain arrays.

    With `owners`, which numbers each entry from 0 and leaves no number out, the result is a stack of their totals.
    """
    entries = jax.tree.map(lambda *parts: np.concatenate(parts), *stacks)
    owner = np.zeros(len(jax.tree.leaves(entries)[0]), int) if owners is None else owners
    order = np.argsort(owner, kind="stable")
    owner = owner[order]
    firsts = np.flatnonzero(np.diff(owner, prepend=-1))

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, firsts, dtype=np.int64 if values.dtype.kind == "i" else float)

    def merged(summary: Summary) -> Summary:
        """The scatter about the common mean is each entry's own, plus that of their means. No large sums cancel."""
        decided, choices, log_scale, mean, scatter = summary
        log_scale = np.where(decided > 0, log_scale.astype(float), -1e300)
        top = np.maximum.reduceat(log_scale, firsts)
        # The two features that hold an error's weight go over to the largest scale.
        factor = np.ones(mean.shape)
        factor[..., [Feature.ERROR, Feature.ERROR_TIME]] = np.exp(log_scale - top[owner])[..., None]
        mean = mean * factor
        count = total(decided)
        centre = total(mean * decided[..., None]) / np.maximum(count, 1)[..., None]
        scatter = total(_outer(factor) * scatter + decided[..., None, None] * _outer(mean - centre[owner]))
        return Summary(count, total(choices), np.where(count > 0, top, 0), centre, scatter)

    totals = jax.tree.map(
        lambda part: merged(part) if isinstance(part, Summary) else total(part),
        jax.tree.map(lambda field: field[order], entries),
        is_leaf=lambda part: isinstance(part, Summary),
    )
    return jax.tree.map(lambda field: field[0], totals) if owners is None else totals


def masked(sums: T, kept: Bool[np.ndarray, "*leading"]) -> T:
    """Where they are not kept, no trial was run."""
    return jax.tree.map(lambda field: (field.T * kept.T).T, sums)


# Without trials, errors or correct choices, an estimate is 0/0, and is left as NaN.
@np.errstate(divide="ignore", invalid="ignore")
def from_moments(summary: Summary, trials: np.ndarray, dt: np.ndarray) -> dict[str, np.ndarray]:
    """Each estimate is a smooth function of the features' means, so its gradient gives its standard error."""
    decided = summary.decided
    mean = np.where(decided[..., None] > 0, summary.mean, np.nan)
    covariance = summary.scatter / (decided * (decided - 1.0))[..., None, None]
    scale = np.exp(summary.log_scale)

    def se(gradient: dict[Feature, np.ndarray | float]) -> np.ndarray:
        slopes = np.stack([gradient.get(name, 0) + np.zeros(decided.shape) for name in Feature], -1)
        terms = _outer(slopes) * covariance
        return np.sqrt(np.maximum(terms.sum((-2, -1)), _PRECISION * np.trace(terms, axis1=-2, axis2=-1)))

    # The time, less its regression on the control. That has mean zero over all trials, so all must have been decided.
    control_variance = covariance[..., Feature.CONTROL, Feature.CONTROL]
    usable = (decided == trials) & (decided >= FEWEST_CONTROLLED) & (control_variance > 0)
    slope = np.where(usable, covariance[..., Feature.TIME, Feature.CONTROL] / control_variance, 0)
    time = mean[..., Feature.TIME] - slope * mean[..., Feature.CONTROL]
    by_time = {Feature.TIME: 1.0, Feature.CONTROL: -slope}

    weight = mean[..., Feature.ERROR]
    error_rate = weight * scale
    error_time = mean[..., Feature.ERROR_TIME] / weight
    error_time_se = se({Feature.ERROR: -error_time, Feature.ERROR_TIME: 1.0}) / weight
    correct_time = np.where(error_rate < 1, (time - mean[..., Feature.ERROR_TIME] * scale) / (1 - error_rate), np.nan)
    correct_time_se = se(by_time | {Feature.ERROR: correct_time * scale, Feature.ERROR_TIME: -scale}) / (1 - error_rate)
    # (Σw)²/Σw², which for counted errors is their number.
    effective = decided / (1 + summary.scatter[..., Feature.ERROR, Feature.ERROR] / (decided * weight**2))
    # If every decision fell in one step, the next might not have: one trial in this many, a step off.
    least = 1 / decided
    return {
        "error_rate": error_rate,
        "error_rate_se": se({Feature.ERROR: 1.0}) * scale,
        "decision_time": time * dt,
        "decision_time_se": np.maximum(se(by_time), least) * dt,
        "correct_time": correct_time * dt,
        "correct_time_se": np.maximum(correct_time_se, least) * dt,
        "error_time": error_time * dt,
        # One error shows no spread.
        "error_time_se": np.where(effective > 1.5, np.maximum(error_time_se, least) * dt, np.nan),
        "effective_errors": np.nan_to_num(effective),
    }


# From a run's sums to its estimates, each error rate by the estimator that was planned for it.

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
        """The fields of a `Result`, and any warnings."""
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
