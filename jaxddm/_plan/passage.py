"""Rough first-passage estimates from the Gaussian law of the evidence, good to a small factor.

They give the first guess at a step, and refuse runs that could not end. No result is made from them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp

from .._schemes.bias import Motion
from .law import Law
from .motion import Approach, Exposure, motions

# The earliest decisions of a sample that must keep the tolerance: one trial in a thousand comes sooner.
_ONSET = 1e-3


class Passage(NamedTuple):
    """The last axis is the nodes'."""

    time: np.ndarray
    """When a typical trial decides."""
    tail: np.ndarray
    """The time scale of the slowest trials."""
    onset: np.ndarray
    """When the quickest decide."""
    time_slope: np.ndarray
    """|d log(time)/d threshold|"""
    error_slope: np.ndarray
    """|d log(error rate)/d threshold|"""
    log_error: np.ndarray
    error_time: np.ndarray
    moment: np.ndarray
    variance: np.ndarray
    """A time of the law near `time`, and the variance of the evidence then."""
    closing: np.ndarray
    """The mean speed, until then, at which the thresholds near each other."""
    motion: Motion
    exposure: Exposure


def _leads(mean: np.ndarray, correct: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean progress towards each side's threshold; which sides are wrong; and its variance over a channel's."""
    if len(mean) == 1:
        return np.concatenate([mean, -mean]), np.array([[1], [-1]]) != correct, 1.0
    ranked = np.sort(mean, axis=0)
    lead = mean - np.where(mean == ranked[-1], ranked[-2], ranked[-1])
    return lead, np.arange(1, len(mean) + 1)[:, None] != correct, 2.0


def passage(
    law: Law, distance: np.ndarray, correct: np.ndarray, limit: float, blur: np.ndarray | float = 0.0
) -> Passage:
    """`distance` is from the start to each side's threshold: [sides, times or 1, nodes].

    `blur` is how far variation between trials may move the mean: [times, nodes].
    """
    lead, wrong, scale = _leads(np.moveaxis(law.mean, -1, 0), correct)
    # A variance never falls, except in the tables of one that has overflowed.
    variance = np.fmax.accumulate(law.variance)
    sd, log_times = np.sqrt(scale * variance), np.log(law.times)
    spacing = np.diff(log_times, prepend=2 * log_times[0] - log_times[1])[:, None]
    # How often a path is drawn afresh in a time t. Noise that a node takes from its neighbours counts as its own.
    diffusion = variance / law.times[:, None]
    renewals = np.maximum.accumulate(np.maximum(diffusion, 1)) / diffusion
    renewals = np.fmax(renewals, np.gradient(np.log(variance), log_times, axis=0))
    renewals = np.nan_to_num(renewals, nan=1e3, posinf=1e3)

    def log_hazards(extra: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The deviations to each threshold, and the hazard of crossing it between each time and the one before."""
        z = np.nan_to_num((distance + extra - lead) / sd, nan=-1.0, posinf=1e6, neginf=-1e6)
        # By wandering: right for Brownian motion early, and for O-U late.
        shape = np.log(np.where(z < 0, 1 - z, np.maximum(z, 1))) - np.maximum(z, 0) ** 2 / 2
        wandering = shape + np.log(renewals * spacing / np.sqrt(2 * np.pi))
        # By being carried: a path that is past the threshold has crossed it, however briefly the mean was near.
        carried = np.diff(-log_ndtr(z), axis=1, prepend=0)
        return z, np.fmax(wandering, np.log(carried))

    def gather(log_hazard: np.ndarray) -> np.ndarray:
        return np.logaddexp.accumulate(np.logaddexp.reduce(log_hazard))

    def when(gathered: np.ndarray, hazard: float) -> np.ndarray:
        """The time by which so much has been gathered."""
        excess = gathered - np.log(hazard)
        after, node = np.maximum((excess >= 0).argmax(0), 1), np.arange(excess.shape[1])
        share = np.clip(excess[after, node] / (excess[after, node] - excess[after - 1, node]), 0, 1)
        return np.where(excess[-1] >= 0, np.exp(log_times[after] - share * spacing[after, 0]), np.inf)

    z, log_hazard = log_hazards(0.0)
    gathered = gather(log_hazard)
    time, nearest = when(gathered, 1), distance[:, 0].min(0)
    later = when(gather(log_hazards(0.1 * nearest)[1]), 1)
    time_slope = np.maximum(np.where(later < limit, np.log(later / time) / 0.1, 0), 1) / nearest

    either = np.logaddexp.reduce(log_hazard)
    slow = (either < np.log(0.6 * spacing)) & (gathered < np.log(200))
    tail = np.where(slow[-1], np.inf, (slow * law.times[:, None]).max(0))

    # The chance of deciding in each interval, which can take no more than the trials that are left.
    log_left = -np.concatenate([np.zeros_like(gathered[:1]), np.exp(np.minimum(gathered[:-1], 30))])
    log_chance = log_hazard + log_left - np.maximum(either, 0)
    in_time = (np.append(0, law.times[:-1]) < limit)[:, None]
    log_density = np.where(wrong[:, None] & (law.times <= max(limit, law.times[0]))[:, None], log_chance, -np.inf)
    log_error = np.asarray(logsumexp(log_density, axis=(0, 1)))
    density = np.nan_to_num(np.exp(log_density - log_error))
    then = np.minimum(np.searchsorted(law.times, np.minimum(time, limit)), len(log_times) - 1)
    node, width = np.arange(len(time)), np.broadcast_to(2 * distance.mean(0), variance.shape)
    approach = Approach(distance - lead, lead, sd, np.where(in_time, log_left, -np.inf), log_chance, wrong)
    return Passage(
        time,
        tail,
        when(gathered, _ONSET),
        time_slope,
        (density * np.nan_to_num(np.maximum(z, 0) / sd)).sum((0, 1)),
        log_error,
        np.exp(np.tensordot(log_times, density.sum(0), 1)),
        law.times[then],
        variance[then, node],
        np.maximum(width[0] - width[then, node], 0) / law.times[then],
        *motions(law, approach, width[0], blur),
    )
