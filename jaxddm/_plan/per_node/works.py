"""Assembles the engine's jobs for nodes that run alone."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ..._common import limits
from ..._common.inputs import spread
from ..._engine import devices
from ..._engine.curve import Curve
from ..._engine.estimators import Readout, summarize, summarize_tilted
from ..._engine.lanes import Job
from ..._engine.levels import FixedLevels, Levels, MovingLevels
from ..._engine.loop import Shape
from ..._engine.operators import Companion
from ..._engine.per_node import Mean, NodeProcess, Strides
from ..._engine.recorders import FirstPassage
from ..._engine.staging import staged
from ..._engine.tilt import TiltedPassage
from ..._gaussian.grid import from_here_on
from ..._schemes.units import single
from ..marks import Marks
from ..work import Work
from . import rare
from .cells import Cells
from .systems import Independent, Steps, System

_PLAIN_LENGTHS, _TILTED_LENGTHS = 5, 6
# The square of a leap's margin, in deviations: a Brownian path passes it with chance 4e-6.
_MARGIN = 21.0


class Batch(NamedTuple):
    """Rows of some cells that share a kernel. The arrays have a value for every row of the cells."""

    cells: Cells
    rows: np.ndarray
    orders: np.ndarray
    dt: np.ndarray
    marks: Marks
    posterior: np.ndarray
    timed: bool
    window: rare.Window | None = None
    tested: np.ndarray | None = None
    """For tilted paths, the longest step that serves at the right threshold."""


def step_cost(size: float, independent: bool, tilted: bool = False) -> float:
    """In node-steps of a small graph, as measured on a CPU."""
    return (1.4 + 0.27 * size if independent else 1.4 + 0.35 * size + 0.03 * size**2) * (2 if tilted else 1)


def works(batch: Batch, width: int, keys: np.ndarray) -> list[Work]:
    """One for each row. `keys` has each node's."""
    cells, rows, window = batch.cells, batch.rows, batch.window
    survey, nodes, dt = cells.laws.survey, cells.nodes[rows], batch.dt[rows]
    system = cells.system(batch.orders, rows, width)
    horizon = np.minimum(np.round(survey.limit / dt), limits.HORIZON)
    if window is None:
        duration, count, tested = cells.time[rows] / dt, _PLAIN_LENGTHS, np.ones(len(rows))
    else:
        assert batch.tested is not None
        horizon = duration = np.minimum(np.ceil(window.end[rows] / dt), horizon)
        count, tested = _TILTED_LENGTHS, np.maximum(batch.tested[rows] / dt, 1)
    ratio = np.maximum((duration / 6) ** (1 / (count - 1)), 2)
    spans = np.round(ratio[:, None] ** np.arange(count))
    steps = system.steps(dt, spans, cells.time[rows])
    strides = _strides(system, steps, dt, spans, tested, 1 if window is None else count)

    tilt, log_scale = None, np.zeros(len(rows))
    if window is not None:
        tilt, log_scale = rare.tilt(cells, rows, system, steps, dt, horizon, window.fading[rows])
    pooled = system.pooled_variance * (window is None)
    mean, (levels, level_speed) = _mean(cells, nodes, dt), _levels(cells, rows, dt)
    process = NodeProcess(
        strides=strides,
        output=staged(steps.output),
        pooled=staged((pooled > 0) * 1.0),
        mean=mean,
        levels=levels,
        level_speed=staged(level_speed),
        scatter=steps.scatter,
        tilt=tilt,
        key=staged(keys[nodes]),
        horizon=staged(horizon),
        shape=Shape(1, 1, width, 1),
    )
    recorder = FirstPassage(Companion(), batch.timed, True) if window is None else TiltedPassage(None, False, True)
    job, readout = single((Job.empty(process, recorder, (len(rows),)), _readout(batch, np.asarray(mean.slope), pooled)))
    kind, leaves = devices.flatten(job, readout, summarize if window is None else summarize_tilted, stacked=True)

    nearest = survey.distance[:, cells.level, nodes].min(0) / np.sqrt(dt)
    near = np.minimum(0.8 * np.asarray(strides.margin)[:, 1:] / nearest[:, None] + (level_speed[:, None] > 1e9), 1)
    mean_steps = duration * (np.diff(near, prepend=0, append=1) / spans).sum(1)
    mean_steps = mean_steps + 6 if window is None else mean_steps / 6 + 30
    cost = step_cost(width, isinstance(system, Independent), window is not None)
    return [
        Work(kind, [leaf[row] for leaf in leaves], mean_steps[row], cost, 0, dt[row], log_scale[row])
        for row in range(len(rows))
    ]


def _strides(
    system: System, steps: Steps, dt: np.ndarray, spans: np.ndarray, tested: np.ndarray, bridged: int
) -> Strides:
    variance = system.noise_variance(spans * dt[:, None]) / dt[:, None]
    # A path that forgets within the leap has that many more chances to stray.
    chances = 1 + 10 * (np.maximum.accumulate(np.maximum(variance / spans, 1), 1) * spans / variance - 1)
    margin = np.sqrt(variance * (_MARGIN + 2 * np.log(chances)))
    stiffness = np.where(spans <= tested[:, None], 1 / steps.midpoint, 1e12)
    return Strides(
        span=staged(spans),
        decay=staged(steps.decay),
        mix=staged(steps.mix),
        shift=staged(steps.shift),
        radius=staged(steps.radius),
        margin=staged(margin),
        tested=staged(tested),
        stiffness=staged(stiffness),
        pull=staged(steps.pull[:, :bridged]),
        sag=staged(steps.sag[:, :bridged]),
    )


def _mean(cells: Cells, nodes: np.ndarray, dt: np.ndarray) -> Mean:
    means, grid, root = cells.laws.means, cells.laws.grid, np.sqrt(dt)
    slope = staged(means.slope[nodes] * root)
    if means.straight:
        return Mean(slope, None, None)
    table = np.clip(means.table(nodes) / root[:, None, None], -1e15, 1e15)
    lasts = np.minimum(means.lengths, np.minimum(32 * cells.end, cells.limit).max() - means.starts)[:, None]
    speed = np.abs(np.diff(table, append=table[..., -1:])) / np.diff(grid.times, append=np.inf) * (grid.times < lasts)
    speed = 1.1 * dt[:, None, None] * from_here_on(speed.reshape(len(nodes), -1)).reshape(table.shape)
    scale, starts = staged(dt / grid.unit), staged(means.starts / dt[:, None])
    return Mean(slope, Curve(staged(table), scale, starts), Curve(staged(speed), scale, starts))


def _levels(cells: Cells, rows: np.ndarray, dt: np.ndarray) -> tuple[Levels, np.ndarray]:
    """And their greatest speed. A user's function may do anything between the times tried, so it allows no leaps."""
    survey, nodes = cells.laws.survey, cells.nodes[rows]
    moving, root = survey.thresholds.moving, np.sqrt(dt)
    if moving is None:
        values = staged((survey.distance[:, cells.level, nodes] * [[1], [-1]] / root).T)
        return FixedLevels(values[..., None, None, None]), np.zeros(len(rows))
    speed = np.full(len(rows), 1e20)
    if moving.is_smooth:
        times = np.minimum(cells.laws.lags, cells.end[rows, None])
        moved = np.abs(np.diff(survey.distances_at(cells.level, nodes, times))).max(0)
        speed = 1.1 * np.nan_to_num(moved / np.diff(times)).max(1) * root
    origin, unit = survey.sde.start[nodes, None, None, None], (survey.noise[nodes] * root)[:, None, None]
    return MovingLevels(moving.only(cells.level, nodes), origin, unit, staged(dt)), speed


def _readout(batch: Batch, slope: np.ndarray, pooled: np.ndarray) -> Readout:
    cells, rows = batch.cells, batch.rows
    model, nodes, dt = cells.laws.survey.model, cells.nodes[rows], batch.dt[rows]

    def column(values: np.ndarray) -> Array:
        return staged(values[:, None, None])

    def in_steps(values: np.ndarray) -> Array:
        return column(spread(values, len(model.nodes))[nodes] / dt)

    varies = model.variability is not None and bool(np.any(model.variability.non_decision_range))
    return Readout(
        correct=column(cells.correct[rows]),
        moment=staged(np.full(len(rows), 0.5)),
        delay=in_steps(model.non_decision),
        delay_range=in_steps(model.variability.non_decision_range) if model.variability and varies else None,
        pooled_drift=column(slope * (pooled > 0)),
        evidence=column(2 * np.abs(slope) / np.where(pooled > 0, pooled, np.inf)),
        posterior=column(batch.posterior[rows])[..., None],
        quorums=(),
    )
