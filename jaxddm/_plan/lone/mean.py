"""Each node's mean evidence. Drifts and starts enter nothing else."""

import numpy as np

from ..._models.flow import Flow, relaxed
from .grid import Grid
from .krylov import Krylov
from .spectral import MOST_FACTORIZED


class Means:
    """slope·t if `straight`, and otherwise a table over the grid, held as a product and formed when needed."""

    def __init__(self, flow: Flow, grid: Grid, slowest: float, tolerance: np.ndarray) -> None:
        """`tolerance` is the error that each state's mean may have."""
        self.grid, self.starts = grid, np.zeros(1)
        drift = flow.drift[:, 0]
        self.straight = bool(np.abs(flow.sparse @ drift).max() <= 1e-13 * flow.fastest_bound * np.abs(drift).max())
        self.slope = drift * self.straight
        if not self.straight:
            self._sections = [_section(flow, grid, drift, slowest, tolerance)]

    def table(self, nodes: np.ndarray) -> np.ndarray:
        """[nodes, sections, points]"""
        values = np.stack([left[nodes] @ right for left, right, _ in self._sections], 1)
        return np.clip(np.nan_to_num(values, nan=1e30), -1e30, 1e30)

    def at(self, nodes: np.ndarray, times: np.ndarray) -> np.ndarray:
        if self.straight:
            return self.slope[nodes, None] * times
        section = np.searchsorted(self.starts, times, "right") - 1
        return self.grid.read(self.table(nodes).reshape(len(nodes), -1), times - self.starts[section], section)

    def error(self, nodes: np.ndarray, end: np.ndarray) -> np.ndarray:
        """An estimate of the largest, up to each node's `end`."""
        if self.straight:
            return np.zeros(len(nodes))
        within = self.grid.times <= end[:, None]
        gaps = [np.where(within, np.abs(left[nodes] @ gap), 0).max(1) for left, _, gap in self._sections]
        return np.nan_to_num(np.sum(gaps, 0), nan=np.inf, posinf=np.inf)


def _section(
    flow: Flow, grid: Grid, drift: np.ndarray, slowest: float, tolerance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The response to a constant drift as left @ right, and what would give its error in place of `right`."""
    size = np.linalg.norm(drift)
    pulled = flow.sparse @ drift
    rate = drift @ pulled / max(size**2, 1e-300)
    if np.abs(pulled - rate * drift).max() <= 1e-13 * flow.fastest_bound * np.abs(drift).max():
        right = relaxed(rate, grid.times)[None]
        return drift[:, None], right, np.zeros_like(right)
    if flow.is_reversible and flow.size <= MOST_FACTORIZED:
        rates, modes = flow.spectrum
        right = relaxed(rates[:, None], grid.times) * (modes.T @ drift)[:, None]
        return modes, right, np.zeros_like(right)
    krylov = Krylov(flow.sparse, slowest, flow.fastest_bound / 2, flow.leak.min())
    checked = grid.times <= 8 / slowest
    depth = 40
    while True:
        (basis,), (matrix,) = krylov.project(drift[None] / size, depth)
        fine, coarse = (_integrated(grid, matrix, order) * size for order in (depth, depth * 3 // 4))
        probes = (fine - coarse)[:, checked][:, ::16]
        if depth == 160 or (np.abs(basis.T @ probes).max(1) <= tolerance).all():
            return basis.T, fine, fine - coarse
        depth *= 2


def _integrated(grid: Grid, matrix: np.ndarray, order: int) -> np.ndarray:
    """∫exp(−matrix·t)e₀ for the leading block of this order: the response of a system with one constant state more."""
    block = np.zeros((order + 1, order + 1))
    block[:order, :order], block[0, order] = matrix[:order, :order], -1 / grid.unit
    response = grid.responses(block[None], np.eye(order + 1)[[order]])[0, :order] * grid.unit
    return np.pad(response, [(0, len(matrix) - order), (0, 0)])
