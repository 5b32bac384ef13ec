"""Finds each node's law at each threshold, and the smallest system that keeps it to a tolerance."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from ..law import Law, with_corners
from ..passage import Passage, passage
from ..survey import Survey
from .projected import Projected
from .reduction import Family, Reducer
from .spectral import Spectral
from .systems import System

# A law is checked up to so many times the time scale of its slowest trials.
_CHECKED = 32


class Laws:
    """What the nodes of one request share."""

    def __init__(self, survey: Survey, tolerance: float) -> None:
        """`tolerance` is the relative error that the reduction may add to an estimate."""
        flow, model = survey.flow, survey.model
        self.survey, self.tolerance, self.lags, self.grid = survey, tolerance, survey.lags, survey.grid
        self.times = with_corners(self.lags, survey.corners)
        self.means = survey.means(tolerance / 300)
        self.reducer: Reducer = (
            Spectral(flow, self.lags)
            if has_independent_modes(survey)
            else Projected(model, flow, self.grid, self.lags, survey.slowest_rate)
        )

    def cells(self, nodes: np.ndarray, wanted: np.ndarray) -> Iterator["Cells"]:
        """`wanted` is [thresholds, nodes]. Nodes whose law has not settled are tried again, in more detail."""
        wanted = wanted.copy()
        for depth in self.reducer.depths:
            nodes, wanted = nodes[wanted.any(0)], wanted[:, wanted.any(0)]
            if not len(nodes):
                return
            law, mean = self.reducer.law(nodes, depth), self.means.at(nodes, self.times[None])
            for level in np.flatnonzero(wanted.any(1)):
                rows = np.flatnonzero(wanted[level])
                found = Cells(self, int(level), nodes[rows], mean[rows], law.variance[rows], law.error[rows])
                settled = found.error(found.own_error, found.passage.log_error > -60) <= self.tolerance / 3
                if (rows := rows[settled | (depth == self.reducer.depths[-1])]).size:
                    if len(rows) < len(settled):
                        found = Cells(self, int(level), nodes[rows], mean[rows], law.variance[rows], law.error[rows])
                    found.family, wanted[level, rows] = law.family(rows, found.time), False
                    yield found


def has_independent_modes(survey: Survey) -> bool:
    return survey.flow.is_reversible and not (survey.drift_sd.any() or survey.scatter.any())


class Cells:
    """Some nodes at one threshold."""

    family: Family

    def __init__(
        self, shared: Laws, level: int, nodes: np.ndarray, mean: np.ndarray, variance: np.ndarray, error: np.ndarray
    ) -> None:
        self.laws, self.level, self.nodes, self.own_error = shared, level, nodes, error
        survey, lags = shared.survey, shared.lags
        distance, self.correct = survey.distances_at(level, nodes, shared.times[None]).mT, survey.correct[nodes]

        def passage_about(mean: np.ndarray) -> Passage:
            law = Law.of(shared.times, mean.T[..., None], lags, variance.T, survey.corners)
            return passage(law, distance, self.correct, survey.limit, survey.blur(shared.times, nodes))

        self.passage = passage_about(mean)
        longest = min(survey.limit, lags[-1] / _CHECKED)
        self.time, self.slowest = np.minimum(self.passage.time, longest), np.maximum(*self.passage[:2])
        if survey.drift_sd.any():
            # Some trials' drifts are near zero, and they take the longest.
            self.slowest = np.clip(np.maximum(*passage_about(0 * mean)[:2]), self.slowest, 100 * self.slowest)
        # Evidence that has spread so far past the thresholds has left no trial undecided.
        escaped = ~(variance < 1e10 * distance.max((0, 1))[:, None] ** 2) & survey.flow.may_grow
        self.limit = np.minimum(np.where(escaped, lags, np.inf).min(1), survey.limit)
        self.end = np.minimum(_CHECKED * self.slowest, np.minimum(self.limit, lags[-1]))
        self._count = int(np.searchsorted(lags, self.end.max())) + 1
        self._mean_error = shared.means.error(nodes, self.end)
        self._errors = cache(lambda order: self.family.error(order, self._count))

    def error(self, variances: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """In an estimate, from these relative errors in the variance at each lag.

        An error rate, where `errors` asks for it, magnifies those near its own time by its logarithm.
        """
        passage, lags = self.passage, self.laws.lags[: variances.shape[1]]
        nearest = self.laws.survey.distance[:, self.level, self.nodes].min(0)
        near = np.abs(np.log(lags / passage.error_time[:, None])) < np.log(3)
        rarity = np.where(errors[:, None] & near, np.minimum(-passage.log_error, 50)[:, None], 0)
        weights = np.maximum(rarity, np.maximum(passage.time_slope * nearest / 2, 1)[:, None])
        return np.where(lags <= 1.2 * self.end[:, None], variances * weights, 0).max(1)

    def fit(self, errors: np.ndarray, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest order that keeps to the tolerance, or else the highest; and the error that it leaves."""
        passage = self.passage
        slope = np.maximum(passage.time_slope, np.where(errors, passage.error_slope, 0))
        fixed = self.error(self.own_error, errors) + np.nan_to_num(slope * self._mean_error)
        fixed += self.family.shape_error(slope, np.where(errors, passage.error_time, self.time))
        orders, found, left = np.full(len(needed), self.family.orders[0]), np.zeros(len(needed)), needed.copy()
        for order in self.family.orders:
            if not left.any():
                break
            error = self.error(self._errors(order), errors)
            orders[left], found[left] = order, (fixed + error)[left]
            left &= error > np.maximum(self.laws.tolerance - fixed, self.laws.tolerance / 2)
        return orders, found

    def system(self, orders: np.ndarray, rows: np.ndarray, width: int | None = None) -> System:
        return self.family.system(orders[rows], rows, width or int(self.family.size(orders[rows]).max()))

    def wrong_gap(self, rows: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the mean to the wrong threshold, and the width between the two thresholds."""
        nodes, correct = self.nodes[rows], self.correct[rows, None]
        upper, lower = self.laws.survey.distances_at(self.level, nodes, times)
        gap = np.where(correct > 0, lower, upper) + correct * self.laws.means.at(nodes, times)
        return gap, np.broadcast_to(upper + lower, gap.shape)
