"""Foresees where counting errors, or averaging their posterior chance, will not give their rate.

It must be foreseen, because heavy-tailed weights look their best in the very runs that have missed the tail.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .passage import Outlook

# Counting gives a relative error of 1/√(rate·trials). Tilted paths give about 3.5/√trials for four times the work,
# which is the same at this rate.
_RARE = 0.02
# Log-normal weights whose logarithm has this variance keep e^−2.5, a twelfth, of their number as effective trials.
_LIGHT_TAILS = 2.5
# The least rates that the engine's sums can hold, and that the surrogate's float32 can.
_LOG_LEAST = -700
_LOG_LEAST_SINGLE = -80


class Pooled(NamedTuple):
    """Of the evidence that a node's component pools, in the node's own noise and in unit time."""

    drift: Float[np.ndarray, "nodes"]
    variance: Float[np.ndarray, "nodes"]


def is_rare(outlook: Outlook, posterior: np.ndarray, pooled: Pooled, dt: float | np.ndarray) -> np.ndarray:
    """`posterior` is where that estimator is unbiased.

    Its log odds are 2·drift/variance times the pooled evidence. At a decision that differs from the threshold by the
    node's own part of the variance, and by what the rest of the step adds.
    """
    # A node that pools nothing has a variance of 0, and `posterior` is false there.
    variance = np.where(pooled.variance > 0, pooled.variance, 1)
    own = np.maximum(outlook.variance - variance * outlook.moment, 0)
    light = (2 * pooled.drift / variance) ** 2 * (own + variance * dt) < _LIGHT_TAILS
    return (outlook.log_error < math.log(_RARE)) & ~(posterior & light & (outlook.log_error > _LOG_LEAST))


def light_step(outlook: Outlook, posterior: np.ndarray, pooled: Pooled) -> float:
    """For a run that has only the posterior chance to go by: a step that adds at most 1 to its log odds' variance."""
    counts = posterior & (outlook.log_error > _LOG_LEAST_SINGLE)
    with np.errstate(divide="ignore"):  # without drift, any step will do
        return float(np.where(counts, pooled.variance / (2 * pooled.drift) ** 2, np.inf).min())
