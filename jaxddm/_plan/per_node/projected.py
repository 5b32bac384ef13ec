"""A node of any linear model, projected on a Krylov space of its own. Its modes are then correlated."""

from typing import NamedTuple

import numpy as np

from ..._common.inputs import spread
from ..._equation.flow import Flow
from ..._gaussian.grid import Grid
from ..._gaussian.krylov import Krylov
from ..._models.base import Model
from .reduction import Family, FineLaw, Reducer, relative_gap
from .systems import Mixed

# The starts of so many nodes, those that matter most, are drawn as uniforms. The sum of the rest is nearly normal.
_UNIFORMS = 32


class Projected(Reducer):
    depths = (28, 56, 112)

    def __init__(self, model: Model, flow: Flow, grid: Grid, lags: np.ndarray, slowest: float) -> None:
        self.flow, self.grid, self.lags, self.variability = flow, grid, lags, model.variability
        self.krylov = Krylov(flow.plain.T.tocsr(), slowest, flow.fastest_bound / 2, flow.leak.min())
        self.block = int(np.clip(2**17 // flow.size, 1, 64))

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
        response = self.grid.read(Mixed(self.grid, *parts[:4]).response, self.lags[None, ::4])
        powers = (effects.mT @ np.clip(response, -1e6, 1e6)) ** 4
        standing = (powers / np.maximum(powers.sum(1, keepdims=True), 1e-300))[..., :24].sum(-1)
        # Rounded, so that nodes that stand alike are taken in the graph's order.
        chosen = np.sort(np.argsort(-standing.round(9), axis=1, kind="stable")[:, :_UNIFORMS], 1)
        uniform = np.take_along_axis(effects, chosen[:, None], 2)
        rest = effects.copy()
        np.put_along_axis(rest, chosen[:, None], 0, 2)
        np.put_along_axis(powers, chosen[..., None], 0, 1)
        fourth = np.repeat(powers.sum(1), 4, 1)[:, : len(self.lags)]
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
        (matrix, noise, spread), uniform = np.zeros((3, len(rows), width, width)), self.uniform.shape[2]
        uniform, unit = np.zeros((len(rows), width, uniform)), 512 * grid.unit
        for order in np.unique(orders):
            places, chosen = np.flatnonzero(orders == order)[:, None, None], rows[orders == order]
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
        self.grid, self.lags, self.parts, self.fourth = grid, lags, parts, fourth
        self.depth, rows = parts.matrix.shape[1], np.arange(len(parts.matrix))
        used = np.abs(parts.matrix).sum(0)
        self.complete = int(np.flatnonzero(used.sum(0) + used.sum(1)).max(initial=0)) + 1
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
        self.law, self.rows, self.scale = law, rows, scale
        self.truth = self._variances(law.depth)

    def _variances(self, order: int) -> np.ndarray:
        system, lags = self.law.cut(order, self.rows), self.law.lags[None]
        return np.stack([system.total_variance(lags), system.change_variance(self.scale / 2, lags)])

    def size(self, order: np.ndarray) -> np.ndarray:
        return self.law.parts.size(order)

    def error(self, order: int, count: int) -> np.ndarray:
        return relative_gap(self._variances(order), self.truth).max(0)[:, :count]

    def shape_error(self, slope: np.ndarray, time: np.ndarray) -> np.ndarray:
        later = (self.law.lags >= time[:, None] / 4) & (self.law.lags <= 8 * time[:, None])
        # A uniform's fourth cumulant is −width⁴/120.
        return (self.law.fourth[self.rows] * later).max(1) * slope**4 / (120 * 24)

    def system(self, orders: np.ndarray, rows: np.ndarray, width: int) -> Mixed:
        return self.law.parts.system(self.law.grid, orders, self.rows[rows], width)
