"""One decider's figures from Kolmogorov's backward equation. It imports nothing from jaxddm.

The chance u of ending at a threshold, and the mean w of the time left on those trials, solve
u_t + Gu = 0 and w_t + Gw + u = 0, where G is the generator. They are collocated at Chebyshev points
between the thresholds, and stepped back in time by a two-stage L-stable method.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator

FIELDS = ("error_rate", "decision_time", "correct_time", "error_time", "undecided")
GAMMA = 1 - 0.5**0.5


class Decider(NamedTuple):
    upper: float
    drifts: tuple
    times: tuple = (0.0,)
    lower: float | None = None
    """If None, it mirrors the upper as that falls."""
    noise: float = 1.0
    start: float = 0.0
    leak: float = 0.0
    collapse: str | None = None
    rate: float = 0.0
    drift_sd: float = 0.0
    start_range: float = 0.0
    max_time: float | None = None

    def levels(self, time):
        """The lower and the upper threshold, and their speeds."""
        upper, speed = self.upper, 0.0
        if self.collapse == "linear":
            upper = max(self.upper - self.rate * time, 0)
            speed = -self.rate * (upper > 0)
        elif self.collapse == "exponential":
            upper = self.upper * np.exp(-self.rate * time)
            speed = -self.rate * upper
        return (-upper, upper, -speed, speed) if self.lower is None else (self.lower, upper, 0.0, speed)

    @property
    def settled(self):
        """When the thresholds have all but stopped, or met."""
        if self.collapse is None:
            return 0.0
        return self.upper / self.rate * (1 - 1e-7) if self.collapse == "linear" else 13 / self.rate


def chances(case, points, steps, draws):
    """u and w at time 0, averaged over the start and the drift: [2, sides], the upper side first."""
    y = (1 - np.cos(np.pi * np.arange(points + 1) / points)) / 2
    signs = np.r_[2, np.ones(points - 1), 2] * (-1.0) ** np.arange(points + 1)
    first = np.outer(signs, 1 / signs) / (y[:, None] - y + np.eye(points + 1))
    first -= np.diag(first.sum(1))
    second, eye = first @ first, np.eye(points - 1)
    normal = np.linspace(-1, 1, draws) * (5 + min(2 * case.drift_sd * case.upper / case.noise**2, 2))
    normal = normal if case.drift_sd else np.zeros(1)
    weights = np.exp(-(normal**2) / 2) / np.exp(-(normal**2) / 2).sum()

    def generator(time, drift, moving=True):
        """Its inner block, and what the ends add for each side."""
        lower, upper, lower_speed, upper_speed = case.levels(time)
        flow = drift + case.drift_sd * normal[:, None] - case.leak * (lower + y * (upper - lower))
        flow = flow - moving * (lower_speed + y * (upper_speed - lower_speed))
        whole = (flow[..., None] * first + case.noise**2 / 2 / (upper - lower) * second)[:, 1:-1] / (upper - lower)
        return whole[..., 1:-1], whole[..., [-1, 0]]

    meets = case.collapse is not None and case.lower is None
    end = case.settled if meets else max(case.settled, case.times[-1])
    if case.max_time is not None and not (meets and end < case.max_time):
        end, (u, w) = case.max_time, np.zeros((2, len(normal), points - 1, 2))
    else:
        inner, ends = generator(end, case.drifts[np.searchsorted(case.times, end, "right") - 1], moving=False)
        u = np.linalg.solve(inner, -ends)
        w = np.linalg.solve(inner, -u)

    def stage(time, drift, length, u, w):
        inner, ends = generator(time, drift)
        inverse = np.linalg.inv(eye - length * inner)
        u = inverse @ (u + length * ends)
        return u, inverse @ (w + length * u)

    edges = sorted({0.0, end, *(time for time in (*case.times, case.settled) if time < end)})
    for begin, finish in zip(edges[-2::-1], edges[:0:-1], strict=True):
        drift = case.drifts[np.searchsorted(case.times, begin, "right") - 1]
        # Short steps at both ends: for the corner that a deadline leaves, and for a fast fall.
        share = np.linspace(0, 1, steps + 1)
        times = finish - (finish - begin) * share**3 * (4 - 3 * share)
        for late, early in zip(times, times[1:], strict=False):
            length = GAMMA * (late - early)
            middle = stage(late - length, drift, length, u, w)
            carried = [old + (new - old) * (1 - GAMMA) / GAMMA for old, new in zip((u, w), middle, strict=True)]
            u, w = stage(max(early, begin), drift, length, *carried)

    values = np.pad(np.einsum("d,kdps->pks", weights, np.array([u, w])), [(1, 1), (0, 0), (0, 0)])
    values[-1, 0, 0] = values[0, 0, 1] = 1
    lower, upper = case.levels(0.0)[:2]
    places, shares = np.polynomial.legendre.leggauss(40)
    starts = (case.start + case.start_range * places / 2 - lower) / (upper - lower)
    return np.einsum("s,skc->kc", shares / 2, BarycentricInterpolator(y, values, wi=1 / signs)(starts))


def _figures(found, correct):
    (right, wrong), (right_time, wrong_time) = found[:, ::correct]
    decided = right + wrong
    return np.array(
        [wrong / decided, (right_time + wrong_time) / decided, right_time / right, wrong_time / wrong, 1 - decided]
    )


def solve(case, correct):
    """Each figure, and the gap to a coarser solution's, which overstates its error."""
    coarse, fine = (_figures(chances(case, *sizes), correct) for sizes in ((40, 75, 19), (52, 150, 25)))
    return dict(zip(FIELDS, zip(fine + (fine - coarse) / 3, np.abs(fine - coarse) / 2, strict=True), strict=True))
