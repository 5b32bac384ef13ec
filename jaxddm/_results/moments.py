"""Totals the engine's sums in float64, and turns them into estimates with standard errors."""

import numpy as np

from .._engine.estimators import Summary

_TIME, _WEIGHT, _PRODUCT, _CONTROL = range(4)


def _outer(vector: np.ndarray) -> np.ndarray:
    return vector[..., :, None] * vector[..., None, :]


def merge(total: Summary | None, stack: Summary) -> Summary:
    """Add a stack of summaries to a total, as Chan, Golub and LeVeque do, never subtracting large sums of squares."""
    parts = (
        stack if total is None else (np.concatenate([old[None], new]) for old, new in zip(total, stack, strict=True))
    )
    decided, choices, log_scale, mean, scatter = map(np.asarray, parts)
    top = log_scale.max(0).astype(float)
    ratio = np.exp(log_scale - top)
    factor = np.stack([np.ones_like(ratio), ratio, ratio, np.ones_like(ratio)], -1)
    count, mean = decided.sum(0, dtype=np.int64), mean * factor
    centre = (mean * (decided / np.maximum(count, 1))[..., None]).sum(0)
    within = np.einsum("s...i,s...ij,s...j->...ij", factor, scatter, factor)
    between = np.einsum("s...,s...i,s...j->...ij", decided, mean - centre, mean - centre)
    return Summary(count, choices.sum(0, dtype=np.int64), top, centre, within + between)


def estimates(summary: Summary, trials: int, dt: float) -> dict[str, np.ndarray]:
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
        return {
            "error_rate": error_rate,
            "error_rate_se": se(0, 1, 0, 0) * scale,
            "decision_time": time * dt,
            "decision_time_se": se(1, 0, 0, -slope) * dt,
            "correct_time": correct_time * dt,
            "correct_time_se": se(1, correct_time * scale, -scale, -slope) / (1 - error_rate) * dt,
            "error_time": error_time * dt,
            "error_time_se": np.where(effective > 1.5, se(0, -error_time, 1, 0) / weight * dt, np.nan),
            "effective_errors": np.nan_to_num(effective),
        }
