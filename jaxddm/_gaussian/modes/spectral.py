"""A node of a symmetric model is a sum of independent modes. A Gauss rule replaces the many by a few.

With eigenvalues λⱼ and eigenvectors vⱼ, node k's variance at time t is Σ vⱼₖ²·(1 − exp(−2λⱼt))/2λⱼ, and its
covariances follow from that. So its whole law is an integral over a measure with weight vⱼₖ² at λⱼ. The Gauss rule of
that measure comes, as Golub and Welsch (1969) showed, from the tridiagonal matrix of Lanczos's recurrence: the
points are its eigenvalues, and the weights the squares of its eigenvectors' first entries.
"""

from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse import csgraph

from ..._base.arrays import may_overflow
from ..flow import ROUNDING, Flow
from ..krylov import MOST_FACTORIZED, lanczos
from ..transition import relaxed
from .reduction import Family, FineLaw, Reducer, relative_gap
from .systems import Independent

# The lengths of Lanczos's recurrence that are tried in turn, on a graph too large to factorize.
_DEPTHS = [48 * 2**index for index in range(7)]
# Nodes at a time: with eigenvectors; and without, so many values in all, which fit a core's cache.
_BLOCK = 256
_BLOCK_VALUES = 2**18
# An eigenvector's entry that should be 0 has a square below this.
_NO_WEIGHT = 1e-22
# Rates that differ by less than this in their logarithms are one rate, in the engine's float32.
_SAME_POINT = 1e-7


class SpectralReducer(Reducer):
    """The method follows from the graph's size alone, so a node's law does not depend on who else is asked for."""

    def __init__(self, flow: Flow, lags: np.ndarray) -> None:
        self.flow = flow
        self.lags = lags
        self.factorized = flow.size <= MOST_FACTORIZED
        self.depths = [0] if self.factorized else _DEPTHS
        self.block = _BLOCK if self.factorized else max(_BLOCK_VALUES // flow.size, 1)
        self.component = csgraph.connected_components(flow.sparse, directed=False)[1]
        least, most = np.full((2, self.component.max() + 1), [[np.inf], [-np.inf]])
        np.minimum.at(least, self.component, flow.leak)
        np.maximum.at(most, self.component, flow.leak)
        # With one leak throughout a component, its mean is a mode, and is kept as it is.
        self.floor = least[self.component]
        alike = (most - least <= 10 * ROUNDING * flow.fastest_bound)[self.component]
        self.share = alike / np.bincount(self.component)[self.component]

    @cached_property
    def _relaxed(self) -> np.ndarray:
        return np.minimum(relaxed(2 * self.flow.spectrum[0][:, None], self.lags), 1e200)

    @may_overflow
    def law(self, nodes: np.ndarray, depth: int) -> "Measure":
        floor = self.floor[nodes]
        share = self.share[nodes]
        if self.factorized:
            rates, modes = self.flow.spectrum
            rates = rates - floor[:, None]
            weights = modes[nodes] ** 2
            variance = weights @ self._relaxed
            slow = rates <= ROUNDING * self.flow.fastest_bound
            share = (weights * slow).sum(1)
            weights = np.where(slow | (weights < _NO_WEIGHT), 0, weights)
            return Measure(self.lags, floor, share, np.maximum(rates, 0), weights, variance, 0 * variance)
        diagonal, beside = self._lanczos(nodes, depth)
        # The gap to a shorter recurrence stands for the error.
        laws = []
        for size in (depth, depth * 3 // 4):
            pairs = [_rule(a[:size], b[: size - 1]) for a, b in zip(diagonal, beside, strict=True)]
            rates, weights = (np.array(each) for each in zip(*pairs, strict=True))
            rates = np.maximum(rates - floor[:, None], 0)
            weights = weights * (1 - share[:, None])
            laws.append((rates, weights, _with_mean(floor, share, rates, weights).noise_variance(self.lags[None])))
        (rates, weights, variance), (*_, coarse) = laws
        return Measure(self.lags, floor, share, rates, weights, variance, relative_gap(coarse, variance))

    def _lanczos(self, nodes: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """From each node's own unit vector, less its component's mean, which is kept as a mode apart."""
        vectors = -self.share[nodes] * (self.component[:, None] == self.component[nodes])
        vectors[nodes, np.arange(len(nodes))] += 1
        vectors /= np.maximum(np.sqrt(1 - self.share[nodes]), 1e-300)
        return lanczos(self.flow.sparse.__matmul__, vectors, depth, 100 * ROUNDING * self.flow.fastest_bound)


def _rule(diagonal: np.ndarray, beside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside, check_finite=False)
    return points, vectors[0] ** 2


def _with_mean(floor: np.ndarray, share: np.ndarray, rates: np.ndarray, weights: np.ndarray) -> Independent:
    rates = np.c_[0 * floor, rates] + floor[:, None]
    weights = np.c_[share, weights]
    return Independent(np.where(weights > 0, rates, 0), weights)


class Measure(FineLaw):
    """`share` of the variance decays at the rate `floor`, and `weights` of it faster by `rates`."""

    def __init__(
        self,
        lags: np.ndarray,
        floor: np.ndarray,
        share: np.ndarray,
        rates: np.ndarray,
        weights: np.ndarray,
        variance: np.ndarray,
        error: np.ndarray,
    ) -> None:
        self.lags = lags
        self.floor = floor
        self.share = share
        self.rates = rates
        self.weights = weights
        self.variance = variance
        self.error = error

    def family(self, rows: np.ndarray, scale: np.ndarray) -> "GaussRules":
        return GaussRules(self, rows, scale)


class GaussRules(Family):
    """In log(rate + 1/scale), in which the variance at every lag is smooth."""

    orders = range(16)
    widths = (1, 4, 6, 8, 12, 16)

    def __init__(self, measure: Measure, rows: np.ndarray, scale: np.ndarray) -> None:
        self.lags = measure.lags
        self.floor = measure.floor[rows]
        self.share = measure.share[rows]
        self.variance = measure.variance[rows]
        self.shift = 1 / scale
        self.mass = measure.weights[rows].sum(1)
        points = np.log1p(measure.rates[rows] * scale[:, None])
        # The measure is that of a diagonal matrix, seen from the roots of the weights.
        vectors = np.sqrt(measure.weights[rows] / np.maximum(self.mass, 1e-300)[:, None])
        diagonal, beside = lanczos(points.T.__mul__, vectors.T, self.orders[-1], _SAME_POINT)
        index = np.arange(self.orders[-1])
        self.jacobi = np.zeros((len(rows), len(index) + 1, len(index) + 1))
        self.jacobi[:, index, index] = diagonal
        self.jacobi[:, index + 1, index] = beside

    def size(self, order: np.ndarray) -> np.ndarray:
        return order + 1

    def error(self, order: int, count: int) -> np.ndarray:
        rows = np.arange(len(self.mass))
        system = self.system(np.full(len(rows), order), rows, order + 1)
        return relative_gap(system.noise_variance(self.lags[None, :count]), self.variance[:, :count])

    def system(self, orders: np.ndarray, rows: np.ndarray, width: int) -> Independent:
        rates, weights = np.zeros((2, len(rows), width - 1))
        for order in np.unique(orders[orders > 0]):
            chosen = rows[orders == order]
            points, vectors = np.linalg.eigh(self.jacobi[chosen, :order, :order])
            rates[orders == order, :order] = np.expm1(np.maximum(points, 0)) * self.shift[chosen, None]
            weights[orders == order, :order] = vectors[:, 0] ** 2 * self.mass[chosen, None]
        return _with_mean(self.floor[rows], self.share[rows], rates, weights)
