"""Totals the engine's sums in float64, and turns them into estimates with standard errors."""

from collections.abc import Sequence

import numpy as np

from .._engine.estimators import Summary

_TIME, _WEIGHT, _PRODUCT, _CONTROL = range(4)


def _outer(vector: np.ndarray) -> np.ndarray:
    return vector[..., :, None] * vector[..., None, :]


def merge(stacks: Sequence[Summary], owners: np.ndarray | None = None) -> Summary:
    """Add up stacks of summaries as Chan, Golub and LeVeque do, never subtracting large sums of squares.

    With `owners`, which numbers each entry from 0 and leaves no number out, the result is a stack of their totals.
    """
    fields = [np.concatenate(parts) for parts in zip(*stacks, strict=True)]
    owner = np.zeros(len(fields[0]), int) if owners is None else owners
    order = np.argsort(owner, kind="stable")
    (decided, choices, log_scale, mean, scatter), owner = (field[order] for field in fields), owner[order]
    firsts = np.flatnonzero(np.diff(owner, prepend=-1))

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, firsts, dtype=np.int64 if values.dtype.kind == "i" else float)

    log_scale = np.where(decided > 0, log_scale.astype(float), -1e300)
    top, count = np.maximum.reduceat(log_scale, firsts), total(decided)
    ratio = np.exp(log_scale - top[owner])
    factor = np.stack([np.ones_like(ratio), ratio, ratio, np.ones_like(ratio)], -1)
    mean = mean * factor
    centre = total(mean * decided[..., None]) / np.maximum(count, 1)[..., None]
    spread = total(_outer(factor) * scatter + decided[..., None, None] * _outer(mean - centre[owner]))
    merged = Summary(count, total(choices), np.where(count > 0, top, 0), centre, spread)
    return Summary(*(field[0] for field in merged)) if owners is None else merged


def from_moments(summary: Summary, trials: np.ndarray, dt: np.ndarray) -> dict[str, np.ndarray]:
    """Each estimate is a smooth function of the features' means, so its gradient gives its standard error."""
    decided = np.asarray(summary.decided)
    mean = np.where(decided[..., None] > 0, summary.mean, np.nan)
    time, weight, product, control = np.moveaxis(mean, -1, 0)
    scale = np.exp(summary.log_scale)
    with np.errstate(all="ignore"):
        covariance = np.asarray(summary.scatter) / (decided * (decided - 1.0))[..., None, None]

        def se(*gradient: np.ndarray | float) -> np.ndarray:
            terms = _outer(np.stack(np.broadcast_arrays(*gradient, time)[:4], -1)) * covariance
            # The sums came from float32, so no cancellation past its precision is real.
            return np.sqrt(np.maximum(terms.sum((-2, -1)), 1e-6 * np.trace(terms, axis1=-2, axis2=-1)))

        # The control's mean is zero over all trials, not over those that were decided in time.
        usable = (decided == trials) & (decided >= 100) & (covariance[..., _CONTROL, _CONTROL] > 0)
        slope = np.where(usable, covariance[..., _TIME, _CONTROL] / covariance[..., _CONTROL, _CONTROL], 0)
        time, error_rate = time - slope * control, weight * scale
        error_time = product / weight
        correct_time = np.where(error_rate < 1, (time - product * scale) / (1 - error_rate), np.nan)
        spread = np.asarray(summary.scatter)[..., _WEIGHT, _WEIGHT]
        effective = decided / (1 + spread / (decided * weight**2))
        correct_time_se = se(1, correct_time * scale, -scale, -slope) / (1 - error_rate)
        error_time_se = se(0, -error_time, 1, 0) / weight
        # If every decision fell in one step, the next might not have: one trial in so many, a step off.
        least = 1 / decided
        return {
            "error_rate": error_rate,
            "error_rate_se": se(0, 1, 0, 0) * scale,
            "decision_time": time * dt,
            "decision_time_se": np.maximum(se(1, 0, 0, -slope), least) * dt,
            "correct_time": correct_time * dt,
            "correct_time_se": np.maximum(correct_time_se, least) * dt,
            "error_time": error_time * dt,
            "error_time_se": np.where(effective > 1.5, np.maximum(error_time_se, least) * dt, np.nan),
            "effective_errors": np.nan_to_num(effective),
        }
