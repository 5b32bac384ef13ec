"""Plans the pinned paths: their steps and their number, and whether rows can share a table over time."""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import single
from .._base.inputs import is_traced, namespace
from .._base.interpolate import polynomial
from .._base.per_trial import conditions
from .._base.types import Floats
from .._gaussian.transition import SMOOTH
from .pinned import Query, Shared, logs_of
from .rows import Parameters, picked

MOST_NODES = 200
_FEWEST_STEPS = 16
_MOST_STEPS = 512
# A step's length times the fastest node's rate: the aim, and the most at which the bridge is within about 1%.
_AIM = 1.0
_LONGEST = 2.0
# Between the times of a table. It begins so many times before the quickest row, and before the slowest.
_KNOT_RATIO = 1.4
_BEFORE_QUICKEST = 16
_BEFORE_SLOWEST = 256
# For each entry of a table. Rows that are simulated one by one share so many, and their errors average out.
_PATHS = 2_048
_PATHS_IN_ALL = 5e5
_FEWEST_PATHS = 256
# Steps in a typical time: if all is smooth, and if a schedule or a threshold of the user's own may jump.
_SMOOTH_STEPS = 8
_JUMPY_STEPS = 32


class Settings(NamedTuple):
    dt: float
    paths: int | None
    conditions: np.ndarray | None
    """For each trial, the first that has the same law; None if that is unknown."""


def _matrix(values: Parameters) -> Floats:
    return values.model.network.laplacian().plus_diagonal(values.model._leak).dense()


def _rate(values: Parameters) -> Floats:
    """How fast noise bends the path of the most strongly coupled node."""
    matrix = _matrix(values)
    noise = values.noise
    ratio = 1.0 if noise.shape[1] == 1 else (noise[:, None, :] / noise[:, :, None]).max(0)
    return (((ratio * matrix) ** 2).sum(1).max() + 1e-30) ** 0.5


def check_supported(values: Parameters) -> None:
    if len(values.nodes) > MOST_NODES:
        raise ValueError(
            f"The graph has {len(values.nodes):,} nodes, past the likelihood's limit of {MOST_NODES}. Use fewer."
        )
    noise = values.noise
    if not is_traced(noise) and len(values.model.network.weights) and (noise.max(1) > SMOOTH * noise.min(1)).any():
        raise ValueError(
            f"The noise goes from {noise.min():g} to {noise.max():g}, and a quiet node's density needs it within a "
            f"factor of {SMOOTH:g}. Even it out, or train on draws from sample."
        )


def usual_step(values: Parameters, rt: np.ndarray) -> float:
    """Short against the usual time, and against whatever is known of the model's own."""
    typical = float(np.nanmedian(rt))
    dt = typical / (
        _SMOOTH_STEPS if len(values.starts) == 1 and values.upper.tables and values.lower.tables else _JUMPY_STEPS
    )
    dt = min(dt, np.diff(values.starts).min(initial=np.inf) / 2)
    return dt / 2 if is_traced(rate := _rate(values)) else min(dt, _AIM / float(rate))


def known_conditions(tables: list[Floats]) -> np.ndarray | None:
    varied = [table for table in tables if len(table) > 1]
    if is_traced(varied):
        return None
    if not varied:
        return np.zeros(1, int)
    firsts, condition = conditions(varied)
    return firsts[condition]


class Simulated:
    def __init__(self, values: Parameters, settings: Settings, key: Floats, strict: bool) -> None:
        """If `strict`, a step that is too long is refused."""
        self.strict = strict
        self.values = values
        self.settings = settings
        size = len(values.nodes)
        drift_sd = values.drift_sd
        if drift_sd is not None:
            drift_sd = drift_sd[:, None] * (1 if values.shared_drift else np.eye(size))
        self.shared = single(
            Shared._make([_matrix(values), np.array(values.starts), drift_sd, values.start_range, key])
        )

    def __call__(
        self, times: Floats, latest: np.ndarray, trial: np.ndarray, node: np.ndarray, choice: np.ndarray | None
    ) -> Floats:
        """As `exact`. No row's times are past its `latest`, which is known beforehand."""
        known = self.settings.conditions
        count = times.shape[1]
        if known is not None and self.values.is_steady:
            cells, cell = np.unique(np.stack([known[trial * (len(known) > 1)], node]), return_inverse=True, axis=1)
            earliest = min(latest.min() / _BEFORE_QUICKEST, latest.max() / _BEFORE_SLOWEST)
            knots = np.geomspace(earliest, latest.max(), math.ceil(math.log(latest.max() / earliest, _KNOT_RATIO)) + 1)
            if 2 * len(knots) * cells.shape[1] < times.size:
                return self._from_table(times, knots, cells, cell.ravel(), choice)
        latest, trial, node = (np.repeat(each, count) for each in (latest, trial, node))
        sides = np.ones((len(node), 1)) if choice is None else np.repeat(choice, count)[:, None] * 1.0
        paths = 2 ** round(math.log2(np.clip(_PATHS_IN_ALL / len(node), _FEWEST_PATHS / count**0.5, 2 * _PATHS)))
        return self._logs(times.ravel(), latest, trial, node, sides, paths, choice is not None).reshape(times.shape)

    def _from_table(
        self, times: Floats, knots: np.ndarray, cells: np.ndarray, cell: np.ndarray, choice: np.ndarray | None
    ) -> Floats:
        """By cubics in the log of the time. Before the first knot, a log density falls as 1/t."""
        at = np.tile(knots, cells.shape[1])
        (trial, node) = np.repeat(cells, len(knots), 1)
        sides = np.tile([1.0] if choice is None else [1.0, -1.0], (len(at), 1))
        paths = _PATHS * (4 if cells.shape[1] <= 2 else 1)
        table = self._logs(at, at, trial, node, sides, paths, choice is not None).reshape(
            -1, len(knots), sides.shape[1]
        )
        xp = namespace(table, times)
        place = xp.log(xp.maximum(times, knots[0]) / knots[0]) / math.log(knots[1] / knots[0])
        first = xp.clip(xp.floor(place).astype(int) - 1, 0, len(knots) - 4)
        side = 0 if choice is None else (choice < 0).astype(int)[:, None]
        u = place - first
        logs = polynomial(range(4), [xp.asarray(table)[cell[:, None], first + own, side] for own in range(4)], u)
        return logs if choice is None else logs - xp.abs(logs) * (xp.maximum(knots[0] / times, 1) - 1)

    def _logs(
        self,
        times: Floats,
        latest: np.ndarray,
        trial: np.ndarray,
        node: np.ndarray,
        sides: np.ndarray,
        paths: int,
        decided: bool,
    ) -> Floats:
        values = self.values
        size = len(self.values.nodes)
        steps = 2 ** np.ceil(np.log2(np.clip(latest / self.settings.dt, _FEWEST_STEPS, _MOST_STEPS))).astype(int)
        parts = []
        for count in np.unique(steps):
            rows = np.flatnonzero(steps == count)
            grid = times[rows, None] * np.linspace(0, 1, 2 * count + 1)
            own = (trial[rows], node[rows])

            def whole(table: Floats, rows: np.ndarray = rows) -> Floats:
                return picked(table, trial[rows]) * np.ones(size)

            levels = [each.at(grid, *own) for each in (values.upper, values.lower)]
            drifts = list(map(whole, values.drifts))
            xp = namespace(levels, drifts)
            number = (rows + 2**30 * decided).astype(np.uint32)
            changes = xp.diff(xp.stack(drifts, 1), axis=1, prepend=xp.zeros((len(rows), 1, size)))
            fields = [number, times[rows], own[1], sides[rows], xp.stack(levels, 1), changes]
            queries = Query._make([*fields, whole(values.noise), whole(values.start)])
            parts.append(logs_of(self.shared, single(queries), self.settings.paths or paths, decided))
        xp = namespace(parts)
        logs = xp.concatenate(parts)[np.argsort(np.argsort(steps, kind="stable"))]
        return self._checked(logs if xp is not np else logs.astype(float), float((latest / steps).max()))

    def _checked(self, logs: Floats, longest: float) -> Floats:
        if not self.strict:
            return logs
        excess = _rate(self.values) * longest / _LONGEST
        if is_traced(excess):
            return logs + namespace(excess).where(excess > 1, np.nan, 0)
        if excess > 1:
            raise ValueError(
                f"This model needs a step under {longest / excess:.3g}, and the longest is {longest:.3g}. "
                f"Pass a smaller dt=; but a row has up to {_MOST_STEPS} steps, so very heavy weights cannot be served."
            )
        return logs
