"""Estimates of the order of decisions, from the columns that `_engine/order.py` adds."""

import jax
import numpy as np

from .estimates import Estimates, Sums, estimates_of


def order_estimates(sums: Sums, nodes: int) -> tuple[Estimates, np.ndarray]:
    """Arrays are [thresholds, nodes]. Also says at which ranks too few errors were seen."""
    ranks, counts = estimates_of(jax.tree.map(lambda field: field[:, -2 * nodes : -nodes], sums), False)
    trials, mean, scatter = (np.asarray(field[:, -nodes:], float) for field in sums.plain[:1] + sums.plain[3:])
    cascades, first, _, total = np.moveaxis(mean, -1, 0)
    with np.errstate(all="ignore"):
        covariance, share = scatter / (trials * (trials - 1))[..., None, None], cascades / total
        variance = covariance[..., 0, 0] - 2 * share * covariance[..., 0, 3] + share**2 * covariance[..., 3, 3]
        # What was never seen has no spread of its own. Laplace's rule of succession gives it one.
        estimates = {
            "first_probability": first,
            "first_probability_se": np.maximum(np.sqrt(covariance[..., 1, 1]), 1 / (trials + 2)),
            "cascade_size_probability": share,
            "cascade_size_probability_se": np.maximum(np.sqrt(np.abs(variance)) / total, 1 / (trials * total + 2)),
        }
    for name, source in (("error_rate_by_rank", "error_rate"), ("time_by_rank", "decision_time")):
        estimates |= {name: ranks[source], f"{name}_se": ranks[f"{source}_se"]}
    return estimates, counts.doubtful
