"""The paper's partial differential equations for the error rate and decision time of a reduced model.

In the paper's coordinates (y, ε) the noise is almost perfectly correlated when n is large, and a cross
derivative would swamp the centralized part. So differences are taken along c = y − ε and along ε at
fixed c, whose noises are independent. They are exponentially fitted (Scharfetter–Gummel), which makes
the scheme a Markov chain: no oscillations, and tiny error rates keep their relative accuracy.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import interpolate, special
from scipy.sparse import linalg

from ._base.inputs import DoubtfulResultWarning, number, spread
from ._base.printing import Printable, Table, label_text, with_error
from ._base.types import Floats, Nodes, PerNode
from ._models.parameters import require_constant
from ._models.reduced import ReducedDDM, ReducedOU, ReducedTwoChoice
from ._models.thresholds import check_thresholds

__all__ = ["Solution", "solve"]

_USUAL_POINTS = 100_000
_MOST_POINTS = 4_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Printable):
    """What `solve` returns. For a model of several nodes each estimate is an array, and each grid and field a tuple.

    Attributes:
        error_rate: at the start, extrapolated from two grids; and so is `decision_time`.
        error_rate_grid_error: the finer grid's estimated error, which the extrapolated value's is
            well below; and so is `decision_time_grid_error`.
        evidence: the grid of y, from the lower threshold to the upper.
        error: the grid of ε.
        error_rate_field: [evidence, error], from every start, on the finer grid; and so is
            `decision_time_field`.
    """

    nodes: Nodes
    error_rate: np.ndarray
    decision_time: np.ndarray
    error_rate_grid_error: np.ndarray
    decision_time_grid_error: np.ndarray
    evidence: np.ndarray
    error: np.ndarray
    error_rate_field: np.ndarray
    decision_time_field: np.ndarray

    def _tables(self) -> list[Table]:
        columns = {"node": list(map(label_text, self.nodes))}
        for name in ("error_rate", "decision_time"):
            pair = (np.atleast_1d(getattr(self, field)) for field in (name, f"{name}_grid_error"))
            columns[name.replace("_", " ")] = list(map(with_error, *pair))
        return [Table(columns, "The reduced model, an approximation of the coupled one. ± is the grid error.")]


class _Problem(NamedTuple):
    n: int
    certainty: float
    drift: float
    leak: float
    noise: float
    start: float
    upper: float
    lower: float
    delay: float


class _Grid(NamedTuple):
    cells: int
    """Between the thresholds."""
    stride: int
    """A step in ε, in cells of y."""
    rows: int
    """Steps in ε on each side of 0."""

    @property
    def points(self) -> int:
        return self.cells * (2 * self.rows + 1)

    def refined(self, factor: float) -> "_Grid":
        return _Grid(max(round(self.cells * factor), 8), self.stride, max(round(self.rows * factor), 4))


def solve(
    model: ReducedDDM | ReducedOU, threshold: PerNode, *, lower: PerNode | None = None, resolution: float = 1.0
) -> Solution:
    """Solve for a `ReducedDDM` or a `ReducedOU`, with absorbing thresholds at y = `threshold` and `lower`.

    The grid follows from the model. Doubling `resolution` halves its spacing, and quarters its error.

    Examples:
        >>> print(jd.pde.solve(jd.ReducedDDM(9, certainty=8.1, drift=0.1), 3.0).decision_time.round(1))
        23.8
    """
    if not isinstance(model, ReducedTwoChoice):
        raise ValueError(
            f"The equations are for a ReducedDDM or a ReducedOU, not a {type(model).__name__}. Pass model.reduced()."
        )
    thresholds = check_thresholds(model, model._sde(), [threshold], lower)
    resolution = number(resolution, "resolution")
    if thresholds.moving is not None:
        raise ValueError("The equations are for fixed thresholds. Pass numbers, or use jaxddm.simulate.")
    values = (
        model.certainty,
        require_constant(model.drift, "pde.solve"),
        model._leak,
        model.noise,
        model.start,
        *thresholds.initial[:, 0],
        model.non_decision,
    )
    # Nodes that a symmetry exchanges have one certainty up to rounding, and are solved once.
    table = np.array([spread(value, len(model.nodes)) for value in values]).T
    problems = [_Problem(model.n, *(float(f"{value:.12g}") for value in row)) for row in table]
    solved = {problem: _solve_one(problem, resolution) for problem in dict.fromkeys(problems)}
    if len(problems) == 1:
        return Solution(model.nodes, *solved[problems[0]])
    parts = list(zip(*(solved[problem] for problem in problems), strict=True))
    return Solution(model.nodes, *map(np.array, parts[:4]), *parts[4:])


def _solve_one(problem: _Problem, resolution: float) -> tuple[Floats, ...]:
    grid = _coarse_grid(problem).refined(resolution)
    if (points := grid.refined(2).points) > _MOST_POINTS:
        raise ValueError(
            f"The grid would have {points:,} points, past the limit of {_MOST_POINTS:,}. Lower the resolution."
        )
    coarse = _fields(problem, grid)
    fine = _fields(problem, grid.refined(2))
    rough, close = (_log_values_at_start(problem, *fields) for fields in (coarse, fine))
    values = np.exp(close + (close - rough) / 3)
    relative = np.abs(close - rough) / 3
    if not relative.max() < 0.03 or values[0] < 1e-290:
        warnings.warn(
            f"The grid error is {100 * relative.max():.2g}% of an error rate of {values[0]:.3g} or a time of "
            f"{values[1]:.3g}, or the rate is past float64's range. Raise resolution=, or lower the threshold.",
            DoubtfulResultWarning,
            stacklevel=4,
        )
    return (values[0], values[1] + problem.delay, *(values * relative), *fine[:3], fine[3] + problem.delay)


def _coarse_grid(problem: _Problem) -> _Grid:
    n, mu, drift, leak, noise, _, upper, lower, _ = problem
    width = upper - lower
    sd = noise / math.sqrt(mu)
    speed = abs(drift) + leak * max(abs(upper), abs(lower))
    # Unlikely decisions come from the ε that balances the cost of moving c against that of moving ε.
    tilt = min(2 * speed * n / noise**2, width / (2 * sd**2))
    error_step = min(sd / 5, 0.25 / max(tilt, 1e-300), width / 24)
    stride = min(max(round(error_step * speed * n / noise**2 / 0.25), 1), 16)
    cells = math.ceil(width / error_step) * stride
    grid = _Grid(cells, stride, math.ceil((5.5 * sd + tilt * sd**2) * cells / (stride * width)))
    return grid.refined(min(math.sqrt(_USUAL_POINTS / grid.points), 1))


def _rates(
    drift: Callable[[Floats | float], Floats], diffusion: float, ahead: Floats | float, behind: Floats | float
) -> tuple[np.ndarray, np.ndarray]:
    """The rates of jumping to neighbours this far ahead and behind, given the drift as a function of the offset."""
    scale = 2 * diffusion / (ahead + behind)
    return (
        scale / (ahead * special.exprel(-drift(ahead / 2) * ahead / diffusion)),
        scale / (behind * special.exprel(drift(-behind / 2) * behind / diffusion)),
    )


def _fields(problem: _Problem, grid: _Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    n, mu, drift, leak, noise, _, upper, lower, _ = problem
    (cells, stride, rows) = grid
    h = (upper - lower) / grid.cells
    evidence = np.linspace(lower, upper, cells + 1)
    error = np.arange(-rows, rows + 1) * stride * h
    i, j = (index.ravel() for index in np.meshgrid(np.arange(1, cells), np.arange(len(error)), indexing="ij"))
    along_c = _rates(lambda offset: drift - leak * (evidence[i] - error[j] + offset), noise**2 / (2 * n), h, h)
    # A step in ε that would pass a threshold is cut short at it, where the solution is known.
    arms = np.minimum(stride, cells - i) * h, np.minimum(stride, i) * h
    along_error = _rates(lambda offset: -mu / 2 * (error[j] + offset), noise**2 / 2, *arms)

    outflow = np.zeros(len(i))
    to_wrong = np.zeros(len(i))
    entries = []
    for rate, di, dj in zip((*along_c, *along_error), (1, -1, stride, -stride), (0, 0, 1, -1), strict=True):
        # The far ends of ε reflect; its drift keeps paths away from them.
        rate = rate * ((j + dj >= 0) & (j + dj < len(error)))
        inside = np.flatnonzero((i + di > 0) & (i + di < cells) & (rate > 0))
        entries.append((-rate[inside], inside, inside + di * len(error) + dj))
        outflow += rate
        to_wrong += rate * (i + di <= 0 if drift >= 0 else i + di >= cells)
    values, sources, targets = map(np.concatenate, zip(*entries, strict=True))
    matrix = sp.csc_array((values, (sources, targets)), shape=(len(i), len(i))) + sp.diags_array(outflow)
    # Without pivoting, elimination on this matrix never subtracts one small rate from another.
    factors = linalg.splu(
        sp.csc_matrix(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    rate_field, time_field = (
        np.pad(factors.solve(b).reshape(cells - 1, -1), ((1, 1), (0, 0))) for b in (to_wrong, np.ones(len(i)))
    )
    rate_field[0 if drift >= 0 else -1] = 1
    if not 0 < time_field.max() * outflow.max() < 1e13 or time_field.min() < 0:
        raise ValueError(
            "The mean decision time is past the limit of float64's precision on this grid. "
            "Lower the threshold or the leak."
        )
    return evidence, error, rate_field, time_field


def _log_values_at_start(
    problem: _Problem, evidence: np.ndarray, error: np.ndarray, rate_field: np.ndarray, time_field: np.ndarray
) -> np.ndarray:
    """Logarithms interpolate well, once each field's zeros at the thresholds are divided out."""

    def zeros(y: float | np.ndarray) -> np.ndarray:
        up = problem.upper - y
        down = y - problem.lower
        return np.stack([up if problem.drift >= 0 else down, up * down], -1)

    inner = np.stack([field[1:-1, len(error) // 2] for field in (rate_field, time_field)], -1)
    spline = interpolate.CubicSpline(evidence[1:-1], np.log(np.maximum(inner, 1e-300) / zeros(evidence[1:-1])))
    return spline(problem.start) + np.log(zeros(problem.start))
