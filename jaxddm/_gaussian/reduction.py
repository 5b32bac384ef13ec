"""Model order reduction: a node's noise as a few modes, which keep its law to a tolerance."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csgraph

from .._base.arrays import may_overflow
from .._base.inputs import spread
from .._models.parameters import Variability
from .flow import ROUNDING, Flow
from .grid import Grid
from .krylov import MOST_FACTORIZED, Krylov, lanczos
from .systems import Independent, Mixed, System
from .transition import relaxed

# What the two ways of reducing a node have in common.


class Family(ABC):
    """For each of some nodes, ever larger systems that tend to its true law."""

    orders: Sequence[int]
    widths: Sequence[int]
    """The engine's numbers of modes. Each costs a compilation, so there are few."""

    @abstractmethod
    def size(self, order: np.ndarray) -> np.ndarray:
        """The number of modes at this order."""

    @abstractmethod
    def error(self, order: int, count: int) -> np.ndarray:
        """The relative error in the variances, at the first `count` of the reducer's lags: [nodes, count]."""

    def shape_error(self, slope: np.ndarray, time: np.ndarray) -> np.ndarray:
        """In an estimate with this slope in the threshold, from taking as Gaussian what is not."""
        return np.zeros_like(slope)

    @abstractmethod
    def system(self, orders: np.ndarray, rows: np.ndarray, width: int) -> System:
        """Padded with modes that do nothing."""


class FineLaw(ABC):
    """The law of each of some nodes, in far more detail than is simulated."""

    variance: np.ndarray
    """Of the noise alone, [nodes, lags]."""
    error: np.ndarray
    """Its own relative error."""

    @abstractmethod
    def family(self, rows: np.ndarray, scale: np.ndarray) -> Family:
        """`scale` is the time that a decision takes."""


class Reducer(ABC):
    depths: Sequence[int]
    """Amounts of work to try in turn."""
    block: int
    """Nodes to take at once."""

    @abstractmethod
    def law(self, nodes: np.ndarray, depth: int) -> FineLaw: ...


@may_overflow
def relative_gap(value: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(value / truth - 1), nan=np.inf, posinf=np.inf)


# A node of a symmetric model is a sum of independent modes. A Gauss rule replaces the many by a few.
#
# With eigenvalues λⱼ and eigenvectors vⱼ, node k's variance at time t is Σ vⱼₖ²·(1 − exp(−2λⱼt))/2λⱼ, and its
# covariances follow from that. So its whole law is an integral over a measure with weight vⱼₖ² at λⱼ. The Gauss rule of
# that measure comes, as Golub and Welsch (1969) showed, from the tridiagonal matrix of Lanczos's recurrence: the points
# are its eigenvalues, and the weights the squares of its eigenvectors' first entries.

# The lengths of Lanczos's recurrence that are tried in turn, on a graph too large to factorize.
_DEPTHS = [48 * 2**index for index in range(7)]
# Nodes at a time: with eigenvectors; and without, this many values in all, which fit a core's cache.
_SPECTRAL_BLOCK = 256
_SPECTRAL_VALUES = 2**18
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
        self.block = _SPECTRAL_BLOCK if self.factorized else max(_SPECTRAL_VALUES // flow.size, 1)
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


# A node of any linear model, projected on a Krylov space of its own. Its modes are then correlated.
#
# Node k's evidence is eₖᵀx, and its response to any past noise is eₖᵀexp(−M·lag). So all that matters of the network is
# the space that holds exp(−Mᵀ·lag)eₖ at every lag. The state's coordinates in that space obey a small equation of the
# same form, whose first coordinate is the node.

# The starts of this many nodes, those that matter most, are drawn as uniforms. The sum of the rest is nearly normal.
_UNIFORMS = 32
# Nodes at a time: as many as keep one vector for each within a core's cache, and no more than this.
_PROJECTED_VALUES = 2**17
_PROJECTED_BLOCK = 64
# The starts' effects are read at one lag in each octave. Those of the first this many octaves rank them.
_LAG_STRIDE = 4
_RANKED_OCTAVES = 24
# A drift that varies is held as its effect over this many units of the grid, about a trial's length, so that it is of
# the size of the other states.
_DRIFT_UNITS = 512


class Projected(Reducer):
    # The first is the largest order that is ever simulated.
    depths = (28, 56, 112)

    def __init__(
        self, variability: Variability | None, flow: Flow, grid: Grid, lags: np.ndarray, slowest: float
    ) -> None:
        self.flow = flow
        self.grid = grid
        self.lags = lags
        self.variability = variability
        self.krylov = Krylov(flow.plain.T.tocsr(), slowest, flow.fastest_bound / 2, flow.leak.min())
        self.block = int(np.clip(_PROJECTED_VALUES // flow.size, 1, _PROJECTED_BLOCK))

    def law(self, nodes: np.ndarray, depth: int) -> "Projection":
        starts = np.zeros((len(nodes), self.flow.size))
        starts[np.arange(len(nodes)), nodes] = 1
        basis, matrix = self.krylov.project(starts, depth)
        basis *= self.flow.noise / self.flow.noise[nodes, None, None]
        noise = (basis if self.flow.correlation is None else basis @ self.flow.correlation) @ basis.mT
        parts = Parts(matrix.mT, noise, 0 * noise, np.zeros((*noise.shape[:2], 0)), None, None)
        fourth = np.zeros((len(nodes), len(self.lags)))
        if self.variability is not None:
            drift_sd, ranges = (
                spread(size, self.flow.size) / self.flow.noise
                for size in (self.variability.drift_sd, self.variability.start_range)
            )
            if drift_sd.any() and self.variability.shared_drift:
                parts = parts._replace(shared=basis @ drift_sd)
            elif drift_sd.any():
                parts = parts._replace(own=(basis * drift_sd**2) @ basis.mT)
            if ranges.any():
                parts, fourth = self._with_starts(parts, basis * ranges)
        return Projection(self.grid, self.lags, parts, fourth)

    def _with_starts(self, parts: "Parts", effects: np.ndarray) -> tuple["Parts", np.ndarray]:
        """Also returns Σ width⁴, at each lag, of the uniforms that are taken as normal."""
        response = self.grid.read(Mixed(self.grid, *parts[:4]).response, self.lags[None, ::_LAG_STRIDE])
        powers = (effects.mT @ np.clip(response, -1e6, 1e6)) ** 4
        standing = (powers / np.maximum(powers.sum(1, keepdims=True), 1e-300))[..., :_RANKED_OCTAVES].sum(-1)
        # Rounded, so that nodes that stand alike are taken in the graph's order.
        chosen = np.sort(np.argsort(-standing.round(9), axis=1, kind="stable")[:, :_UNIFORMS], 1)
        uniform = np.take_along_axis(effects, chosen[:, None], 2)
        rest = effects.copy()
        np.put_along_axis(rest, chosen[:, None], 0, 2)
        np.put_along_axis(powers, chosen[..., None], 0, 1)
        fourth = np.repeat(powers.sum(1), _LAG_STRIDE, 1)[:, : len(self.lags)]
        return parts._replace(spread=rest @ rest.mT / 12, uniform=uniform), fourth


class Parts(NamedTuple):
    """`Mixed`'s arguments, and what varies in the drift: a vector times one normal, or a covariance."""

    matrix: np.ndarray
    noise: np.ndarray
    spread: np.ndarray
    uniform: np.ndarray
    shared: np.ndarray | None
    own: np.ndarray | None

    def size(self, order: np.ndarray) -> np.ndarray:
        return order * (1 + (self.own is not None)) + (self.shared is not None)

    def system(self, grid: Grid, orders: np.ndarray, rows: np.ndarray, width: int) -> Mixed:
        """A drift that varies is a further state, which never changes. It is held as its effect over `unit`."""
        (matrix, noise, spread) = np.zeros((3, len(rows), width, width))
        uniform = self.uniform.shape[2]
        uniform = np.zeros((len(rows), width, uniform))
        unit = _DRIFT_UNITS * grid.unit
        for order in np.unique(orders):
            places = np.flatnonzero(orders == order)[:, None, None]
            chosen = rows[orders == order]
            first = np.arange(order)
            for target, source in ((matrix, self.matrix), (noise, self.noise), (spread, self.spread)):
                target[places, first[:, None], first] = source[chosen, :order, :order]
            uniform[places[:, 0, 0], :order] = self.uniform[chosen, :order]
            if self.shared is not None:
                matrix[places[:, 0], first, order] = -self.shared[chosen, :order] / unit**0.5
                spread[places, order, order] = unit
            if self.own is not None:
                matrix[places[:, 0], first, order + first] = -1 / unit
                spread[places, order + first[:, None], order + first] = self.own[chosen, :order, :order] * unit**2
        return Mixed(grid, matrix, noise, spread, uniform)


class Projection(FineLaw):
    def __init__(self, grid: Grid, lags: np.ndarray, parts: Parts, fourth: np.ndarray) -> None:
        self.grid = grid
        self.lags = lags
        self.parts = parts
        self.fourth = fourth
        self.depth = parts.matrix.shape[1]
        rows = np.arange(len(parts.matrix))
        used = np.abs(parts.matrix).sum(0)
        self.complete = int(np.flatnonzero(used.sum(0) + used.sum(1)).max(initial=0)) + 1
        # The gap to the first three quarters of the space stands for the error.
        fine, coarse = (self.cut(order, rows) for order in (self.depth, self.depth * 3 // 4))
        self.variance = fine.noise_variance(lags[None])
        self.error = relative_gap(coarse.total_variance(lags[None]), fine.total_variance(lags[None]))

    def cut(self, order: int, rows: np.ndarray) -> Mixed:
        orders = np.full(len(rows), min(order, self.complete))
        return self.parts.system(self.grid, orders, rows, int(self.parts.size(orders)[0]))

    def family(self, rows: np.ndarray, scale: np.ndarray) -> "Truncations":
        return Truncations(self, rows, scale)


class Truncations(Family):
    """The variance from the start does not fix a law like this, so that of later changes is checked too."""

    orders = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28)
    widths = (2, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 56)

    def __init__(self, law: Projection, rows: np.ndarray, scale: np.ndarray) -> None:
        self.law = law
        self.rows = rows
        self.scale = scale
        self.truth = self._variances(law.depth)

    def _variances(self, order: int) -> np.ndarray:
        system = self.law.cut(order, self.rows)
        lags = self.law.lags[None]
        return np.stack([system.total_variance(lags), system.change_variance(self.scale / 2, lags)])

    def size(self, order: np.ndarray) -> np.ndarray:
        return self.law.parts.size(order)

    def error(self, order: int, count: int) -> np.ndarray:
        return relative_gap(self._variances(order), self.truth).max(0)[:, :count]

    def shape_error(self, slope: np.ndarray, time: np.ndarray) -> np.ndarray:
        # Over the times at which most decisions come.
        later = (self.law.lags >= time[:, None] / 4) & (self.law.lags <= 8 * time[:, None])
        # A uniform's fourth cumulant is −width⁴/120. It changes the mean of exp(slope·x) by that, times slope⁴/4!.
        return (self.law.fourth[self.rows] * later).max(1) * slope**4 / (120 * 24)

    def system(self, orders: np.ndarray, rows: np.ndarray, width: int) -> Mixed:
        return self.law.parts.system(self.law.grid, orders, self.rows[rows], width)
