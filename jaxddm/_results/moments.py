"""Totals the engine's sums in float64, and turns them into estimates with standard errors."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Int

from .._engine.sums import Feature, Summary

T = TypeVar("T")

# A control variate is fitted to no fewer trials, or the fit's own noise would add more than it took away.
_FEWEST_CONTROLLED = 100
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
    usable = (decided == trials) & (decided >= _FEWEST_CONTROLLED) & (control_variance > 0)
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
    # If every decision fell in one step, the next might not have: one trial in so many, a step off.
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
