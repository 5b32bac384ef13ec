"""A plain DDM with all three of Ratcliff's variabilities, by brute force. It imports nothing from jaxddm.

Each density is a sum of a hundred images or sines, and each mean over a start, a drift or a time is a fine rule's.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

TERMS = np.arange(-12, 13)
SINES = np.arange(1, 26)


def graded(low, high, levels=14, points=5):
    """Gauss's points and weights on panels that halve towards both ends."""
    edges = np.r_[0, 0.5 ** np.arange(levels, 3, -1), np.arange(1, 4) / 8]
    edges = low + (high - low) * np.r_[edges, 0.5, 1 - edges[::-1]]
    places, weights = np.polynomial.legendre.leggauss(points)
    lengths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + lengths * (1 + places)).ravel(), (lengths * weights).ravel()


def log_driftless(time, distance, width):
    time, distance = (each[..., None] for each in np.broadcast_arrays(time, distance))
    images, waves = distance + 2 * TERMS * width, np.pi * SINES / width
    with np.errstate(invalid="ignore"):  # each series is negative only where the other is used
        early = logsumexp(-(images**2) / (2 * time), -1, images / np.sqrt(2 * np.pi * time**3))
        late = logsumexp(-(waves**2) * time / 2, -1, waves * np.sin(waves * distance) / width)
    return np.where(time[..., 0] < width**2 / 4, early, late)


class Plain(NamedTuple):
    """The noise is 1."""

    drift: float
    threshold: float
    start: float = 0.0
    drift_sd: float = 0.0
    start_range: float = 0.0

    def log_density(self, times, side):
        offsets, weights = graded(-0.5, 0.5) if self.start_range else (np.zeros(1), np.ones(1))
        distance = self.threshold - side * (self.start + self.start_range * offsets)
        time = np.asarray(times, float)[..., None]
        logs = log_driftless(time, distance, 2 * self.threshold)
        # The trapezoid rule, about the likeliest drift of those that give this passage.
        precision = 1 + self.drift_sd**2 * time
        likeliest = self.drift_sd * (distance - side * self.drift * time) / precision
        normal = likeliest[..., None] + np.linspace(-8, 8, 25) / np.sqrt(precision)[..., None]
        toward = side * self.drift + self.drift_sd * normal
        factors = logsumexp(toward * distance[:, None] - toward**2 * time[..., None] / 2 - normal**2 / 2, -1)
        return logsumexp(logs + factors + np.log(2 / 3 / np.sqrt(2 * np.pi * precision)), -1, weights)

    def log_chance(self, side, begin, end=None):
        """Of this choice between two times; by default until e⁻⁶⁰ of those left at the first are left."""
        times, weights = graded(begin, begin + 50 * self.threshold**2 if end is None else end, 24, 6)
        return logsumexp(self.log_density(times, side), b=weights)

    def log_survival(self, time, silent=0):
        logs = [self.log_chance(side, time) for side in (1, -1)]
        return logsumexp(logs + ([self.log_chance(silent, 0, time)] if silent else []))
