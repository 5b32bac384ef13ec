"""Finds each node's law at each threshold, and the smallest system that keeps it to a tolerance."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from jaxtyping import UInt32

from ..._gaussian.flow import Flow
from ..._gaussian.reduction import Family, Projected, Reducer, SpectralReducer
from ..._gaussian.systems import System
from ..._stepping.marginals import Marginals, with_corners
from ..._stepping.noise import KEY_ROUNDS, threefry
from ..._stepping.passage import RoughPassage, first_passage
from ..._stepping.scales import ModelScales

# A law is checked up to this many times the time scale of its slowest trials.
_CHECKED = 32
# Of the reduction's tolerance, the detailed law may take a third. The mean is cheap to refine, and an error rate
# magnifies its error a hundredfold, so it may take a hundredth of that.
_FINE_SHARE = 1 / 3
_MEAN_SHARE = 1 / 300
# Error rates down to e⁻⁶⁰ may be asked for, and magnify an error in the variance by their logarithm; by 50 at most.
_LOG_RAREST = -60
_MOST_MAGNIFIED = 50
# That is for the variance at lags within this factor of the errors' own time.
_NEAR = 3
# Trials whose drift is near zero are taken to last this many times the usual ones, at most.
_MOST_SLOWED = 100
# Evidence whose variance is this many times the square of the thresholds has left no trial undecided.
_ESCAPED = 1e10
# The first lag past a node's `end` is checked too. Lags rise by 2^¼.
_NEXT_LAG = 1.2


class Laws:
    """What the nodes of one request share."""

    def __init__(self, model_scales: ModelScales, tolerance: float) -> None:
        """`tolerance` is the relative error that the reduction may add to an estimate."""
        flow = model_scales.flow
        model = model_scales.model
        self.model_scales = model_scales
        self.tolerance = tolerance
        self.lags = model_scales.lags
        self.grid = model_scales.grid
        self.times = with_corners(self.lags, model_scales.corners)
        self.means = model_scales.means(_MEAN_SHARE * tolerance)
        self.reducer: Reducer = (
            SpectralReducer(flow, self.lags)
            if has_independent_modes(model_scales)
            else Projected(model.variability, flow, self.grid, self.lags, model_scales.slowest_rate)
        )

    def blocks(self, nodes: np.ndarray, wanted: np.ndarray) -> Iterator["NodeLaws"]:
        """`wanted` is [thresholds, nodes]. Nodes whose law has not settled are tried again, in more detail."""
        wanted = wanted.copy()
        for depth in self.reducer.depths:
            nodes = nodes[wanted.any(0)]
            wanted = wanted[:, wanted.any(0)]
            if not len(nodes):
                return
            law = self.reducer.law(nodes, depth)
            mean = self.means.at(nodes, self.times[None])
            for level in np.flatnonzero(wanted.any(1)):
                rows = np.flatnonzero(wanted[level])
                found = NodeLaws(self, int(level), nodes[rows], mean[rows], law.variance[rows], law.error[rows])
                settled = (
                    found.error(found.own_error, found.rough_passage.log_error > _LOG_RAREST)
                    <= _FINE_SHARE * self.tolerance
                )
                if (rows := rows[settled | (depth == self.reducer.depths[-1])]).size:
                    if len(rows) < len(settled):
                        found = NodeLaws(self, int(level), nodes[rows], mean[rows], law.variance[rows], law.error[rows])
                    found.family = law.family(rows, found.time)
                    wanted[level, rows] = False
                    yield found


def has_independent_modes(model_scales: ModelScales) -> bool:
    return model_scales.flow.is_reversible and not (model_scales.drift_sd.any() or model_scales.scatter.any())


class NodeLaws:
    """Some nodes at one threshold."""

    family: Family

    def __init__(
        self, shared: Laws, level: int, nodes: np.ndarray, mean: np.ndarray, variance: np.ndarray, error: np.ndarray
    ) -> None:
        self.laws = shared
        self.level = level
        self.nodes = nodes
        self.own_error = error
        model_scales = shared.model_scales
        lags = shared.lags
        distance = model_scales.distances_at(level, nodes, shared.times[None]).mT
        self.correct = model_scales.correct[nodes]

        def passage_about(mean: np.ndarray) -> RoughPassage:
            law = Marginals.of(shared.times, mean.T[..., None], lags, variance.T, model_scales.corners)
            return first_passage(law, distance, self.correct, model_scales.limit, model_scales.blur(law.times, nodes))

        self.rough_passage = passage_about(mean)
        longest = min(model_scales.limit, lags[-1] / _CHECKED)
        self.time = np.minimum(self.rough_passage.time, longest)
        self.slowest = self.rough_passage.lasting
        if model_scales.drift_sd.any():
            # Some trials' drifts are near zero, and they take the longest.
            self.slowest = np.clip(passage_about(0 * mean).lasting, self.slowest, _MOST_SLOWED * self.slowest)
        escaped = ~(variance < _ESCAPED * distance.max((0, 1))[:, None] ** 2) & model_scales.flow.may_grow
        self.limit = np.minimum(np.where(escaped, lags, np.inf).min(1), model_scales.limit)
        self.end = np.minimum(_CHECKED * self.slowest, np.minimum(self.limit, lags[-1]))
        self._count = int(np.searchsorted(lags, self.end.max())) + 1
        self._mean_error = shared.means.error(nodes, self.end)
        self._errors = cache(lambda order: self.family.error(order, self._count))

    def error(self, variances: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """In an estimate, from these relative errors in the variance at each lag.

        An error rate, where `errors` asks for it, magnifies those near its own time by its logarithm.
        """
        rough_passage = self.rough_passage
        lags = self.laws.lags[: variances.shape[1]]
        nearest = self.laws.model_scales.distance[:, self.level, self.nodes].min(0)
        near = np.abs(np.log(lags / rough_passage.error_time[:, None])) < np.log(_NEAR)
        rarity = np.where(errors[:, None] & near, np.minimum(-rough_passage.log_error, _MOST_MAGNIFIED)[:, None], 0)
        # A relative change in the variance acts as half as much in the threshold.
        weights = np.maximum(rarity, np.maximum(rough_passage.time_slope * nearest / 2, 1)[:, None])
        return np.where(lags <= _NEXT_LAG * self.end[:, None], variances * weights, 0).max(1)

    def fit(self, errors: np.ndarray, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest order that keeps to the tolerance, or else the highest; and the error that it leaves."""
        rough_passage = self.rough_passage
        slope = rough_passage.slope(errors)
        fixed = self.error(self.own_error, errors) + np.nan_to_num(slope * self._mean_error)
        fixed += self.family.shape_error(slope, np.where(errors, rough_passage.error_time, self.time))
        orders = np.full(len(needed), self.family.orders[0])
        found = np.zeros(len(needed))
        left = needed.copy()
        for order in self.family.orders:
            if not left.any():
                break
            error = self.error(self._errors(order), errors)
            orders[left] = order
            found[left] = (fixed + error)[left]
            left &= error > np.maximum(self.laws.tolerance - fixed, self.laws.tolerance / 2)
        return orders, found

    def system(self, orders: np.ndarray, rows: np.ndarray, width: int | None = None) -> System:
        return self.family.system(orders[rows], rows, width or int(self.family.size(orders[rows]).max()))

    def wrong_gap(self, rows: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the mean to the wrong threshold, and the width between the two thresholds."""
        nodes = self.nodes[rows]
        correct = self.correct[rows, None]
        upper, lower = self.laws.model_scales.distances_at(self.level, nodes, times)
        gap = np.where(correct > 0, lower, upper) + correct * self.laws.means.at(nodes, times)
        return gap, np.broadcast_to(upper + lower, gap.shape)


# Each node's random numbers. Nodes that a symmetry of the graph exchanges get the same, so their works are equal.

# Nodes whose links differ only further off than this share a key. Their estimates are still right, but correlated.
_HOPS = 3


def node_keys(flow: Flow, key: UInt32[np.ndarray, "2"], use: int) -> UInt32[np.ndarray, "states 2"]:
    """By colour refinement: in each round a node's colour is a hash of its own, and of the sums of its neighbours'."""
    links = flow.sparse.tocoo()
    rows = links.row[links.row != links.col]
    columns = links.col[links.row != links.col]
    colour = np.zeros(flow.size, np.uint32)
    for hop in range(_HOPS):
        # With 24 bits each, a sum is exact in float64; and none is 0, so that every link counts.
        heard, told = (
            np.bincount(near, colour[far] >> 8 | 1, len(colour)).astype(np.uint64).astype(np.uint32)
            for near, far in ((rows, columns), (columns, rows))
        )
        colour = threefry(np.full((2, 1), hop, np.uint32), heard + colour, told)[1]
    # No stream has this counter, and `fresh_key` has the one above it.
    counter = np.full_like(colour, 2**32 - 2 - use)
    return np.stack(threefry(key[:, None], colour, counter, KEY_ROUNDS), 1)
