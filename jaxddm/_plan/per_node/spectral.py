"""A node of a symmetric model is a sum of independent modes. A Gauss rule replaces the many by a few."""

from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse import csgraph

from ..._equation.flow import Flow, relaxed
from ..._gaussian.krylov import MOST_FACTORIZED
from .reduction import Family, FineLaw, Reducer, relative_gap
from .systems import Independent


class Spectral(Reducer):
    """The method follows from the graph's size alone, so a node's law does not depend on who else is asked for."""

    def __init__(self, flow: Flow, lags: np.ndarray) -> None:
        self.flow, self.lags, self.factorized = flow, lags, flow.size <= MOST_FACTORIZED
        self.depths = [0] if self.factorized else [48 * 2**index for index in range(7)]
        self.block = 256 if self.factorized else max(2**18 // flow.size, 1)
        self.component = csgraph.connected_components(flow.sparse, directed=False)[1]
        least, most = np.full((2, self.component.max() + 1), [[np.inf], [-np.inf]])
        np.minimum.at(least, self.component, flow.leak)
        np.maximum.at(most, self.component, flow.leak)
        # With one leak throughout a component, its mean is a mode, and is kept as it is.
        self.floor = least[self.component]
        alike = (most - least <= 1e-12 * flow.fastest_bound)[self.component]
        self.share = alike / np.bincount(self.component)[self.component]

    @cached_property
    def _relaxed(self) -> np.ndarray:
        return np.minimum(relaxed(2 * self.flow.spectrum[0][:, None], self.lags), 1e200)

    def law(self, nodes: np.ndarray, depth: int) -> "Measure":
        floor, share = self.floor[nodes], self.share[nodes]
        if self.factorized:
            rates, modes = self.flow.spectrum
            rates, weights = rates - floor[:, None], modes[nodes] ** 2
            variance, slow = weights @ self._relaxed, rates <= 1e-13 * self.flow.fastest_bound
            share, weights = (weights * slow).sum(1), np.where(slow | (weights < 1e-22), 0, weights)
            return Measure(self.lags, floor, share, np.maximum(rates, 0), weights, variance, 0 * variance)
        diagonal, beside = self._lanczos(nodes, depth)
        laws = []
        for size in (depth, depth * 3 // 4):
            pairs = [_rule(a[:size], b[: size - 1]) for a, b in zip(diagonal, beside, strict=True)]
            rates, weights = (np.array(each) for each in zip(*pairs, strict=True))
            rates, weights = np.maximum(rates - floor[:, None], 0), weights * (1 - share[:, None])
            laws.append((rates, weights, _with_mean(floor, share, rates, weights).noise_variance(self.lags[None])))
        (rates, weights, variance), (*_, coarse) = laws
        return Measure(self.lags, floor, share, rates, weights, variance, relative_gap(coarse, variance))

    def _lanczos(self, nodes: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobi matrix of each node's measure, less its component's mean."""
        vector = -self.share[nodes] * (self.component[:, None] == self.component[nodes])
        vector[nodes, np.arange(len(nodes))] += 1
        vector /= np.maximum(np.sqrt(1 - self.share[nodes]), 1e-300)
        last, diagonal, beside = np.zeros_like(vector), [], [np.zeros(len(nodes))]
        for _ in range(depth):
            last *= -beside[-1]
            last += self.flow.sparse @ vector
            diagonal.append(np.einsum("ij,ij->j", last, vector))
            last -= diagonal[-1] * vector
            norm = np.sqrt(np.einsum("ij,ij->j", last, last))
            beside.append(np.where(norm > 1e-11 * self.flow.fastest_bound, norm, 0))
            last /= np.where(beside[-1] > 0, norm, np.inf)
            last, vector = vector, last
        return np.transpose(diagonal), np.transpose(beside[1:])


def _rule(diagonal: np.ndarray, beside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside, check_finite=False)
    return points, vectors[0] ** 2


def _with_mean(floor: np.ndarray, share: np.ndarray, rates: np.ndarray, weights: np.ndarray) -> Independent:
    rates, weights = np.c_[0 * floor, rates] + floor[:, None], np.c_[share, weights]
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
        self.lags, self.floor, self.share, self.rates, self.weights = lags, floor, share, rates, weights
        self.variance, self.error = variance, error

    def family(self, rows: np.ndarray, scale: np.ndarray) -> "GaussRules":
        return GaussRules(self, rows, scale)


class GaussRules(Family):
    """In log(rate + 1/scale), in which the variance at every lag is smooth."""

    orders = range(16)
    widths = (1, 4, 6, 8, 12, 16)

    def __init__(self, measure: Measure, rows: np.ndarray, scale: np.ndarray) -> None:
        self.lags, self.floor, self.share = measure.lags, measure.floor[rows], measure.share[rows]
        self.variance, self.shift, self.mass = measure.variance[rows], 1 / scale, measure.weights[rows].sum(1)
        points = np.log1p(measure.rates[rows] * scale[:, None])
        vector = np.sqrt(measure.weights[rows] / np.maximum(self.mass, 1e-300)[:, None])
        last, size = np.zeros_like(vector), self.orders[-1]
        self.jacobi, norm = np.zeros((len(rows), size + 1, size + 1)), np.zeros(len(rows))
        for index in range(size):
            last *= -norm[:, None]
            last += points * vector
            self.jacobi[:, index, index] = middle = np.einsum("ij,ij->i", last, vector)
            last -= middle[:, None] * vector
            norm = np.sqrt(np.einsum("ij,ij->i", last, last))
            self.jacobi[:, index + 1, index] = norm = np.where(norm > 1e-7, norm, 0)
            last /= np.where(norm > 0, norm, np.inf)[:, None]
            last, vector = vector, last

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
