"""Decides, for each node and threshold, its step, its number of modes and how its error rate is found."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._common import limits
from ..._common.inputs import list_nodes
from ..._engine.noise import threefry
from ..._schemes.bias import Features, Scales
from ..._schemes.choice import exact_scheme
from ..lengths import longest_step, on_list, prefers_timing
from ..marks import CORNER_SHARE
from ..request import Plan
from ..step import mean_times, out_of_reach
from ..survey import is_rare
from ..work import Runs, Work
from . import rare
from .cells import Cells, Laws, has_independent_modes
from .works import Batch, step_cost, works

# The reduction's share of the tolerance. The step has the rest.
_REDUCTION = 0.25
# A node's relaxation times in one step, past which the bridge's bias has not been measured.
_MOST_BEND = 4.0
# θ²·dt: the likelihood ratio must be seen on the scale at which it changes.
_TILT_RESOLUTION = 3.0
_USUAL_WIDTH = 8


class IrreducibleError(ValueError):
    """No small system keeps a node's law to the tolerance."""


class NodePlanner:
    """Fills `plain` and `tilted`, `posterior` and `log_bound`, which are [thresholds, columns], as in a `Route`."""

    def __init__(self, plan: Plan, key: np.ndarray) -> None:
        self.plan, self.key, self.scheme = plan, key, exact_scheme(plan.sde, plan.survey.flow)
        shape = (len(plan.posterior), len(plan.asked) + len(plan.groups))
        self.plain, self.tilted = Runs(shape), Runs(shape)
        self.posterior, self.log_bound = np.zeros(shape, bool), np.full(shape, np.inf)
        self.tolerance = max(plan.accuracy.tolerance if plan.accuracy.dt is None else 0.0, limits.FINEST_BIAS)
        self._step_tolerance = (1 - _REDUCTION) * plan.accuracy.tolerance
        self._column = np.zeros(len(plan.model.nodes), int)
        self._column[plan.asked] = np.arange(len(plan.asked))

    def run(self, only_errors: np.ndarray | None = None) -> None:
        """With `only_errors`, plan just the error rates that it marks."""
        wanted = np.ones(self.posterior.shape, bool) if only_errors is None else only_errors
        columns, batches = np.flatnonzero(wanted.any(0)), []
        if not len(columns):
            return
        with np.errstate(all="ignore"):
            laws = Laws(self.plan.survey, _REDUCTION * self.plan.accuracy.tolerance)
            for block in np.array_split(columns, range(laws.reducer.block, len(columns), laws.reducer.block)):
                for cells in laws.cells(self.plan.asked[block], wanted[:, block]):
                    batches += self._batches(cells, only_errors is None)
            for tilted, runs in enumerate((self.plain, self.tilted)):
                self._assemble([batch for batch in batches if (batch.window is not None) == tilted], runs, tilted)

    def _features(self, timed: bool | np.ndarray) -> Features:
        survey = self.plan.survey
        return Features(1, survey.moving, False, survey.limit, timed)

    def _longest(self, scales: Scales, timed: bool | np.ndarray) -> np.ndarray:
        corners = CORNER_SHARE if len(self.plan.survey.corners) else 0
        tolerance = (1 - corners) * self._step_tolerance
        found = longest_step(
            self.scheme, scales, self._features(timed), tolerance, self.plan.survey.earliest, each=True
        )
        return np.minimum(found, _MOST_BEND / scales.rate)

    def _batches(self, cells: Cells, plain: bool) -> Iterator[Batch]:
        plan, passage, every = self.plan, cells.passage, np.ones(len(cells.nodes), bool)
        survey, at = plan.survey, (cells.level, self._column[cells.nodes])
        orders, error = cells.fit(~every, every)
        system = cells.system(orders, np.flatnonzero(every))
        pooled = np.array([cells.laws.means.slope[cells.nodes], system.pooled_variance])
        posterior = plan.posterior[cells.level, cells.nodes] & (pooled[1] > 0) & cells.laws.means.straight

        def scales(errors: np.ndarray) -> Scales:
            return survey.scales(passage, errors, cells.level, cells.nodes)

        def step(errors: np.ndarray) -> np.ndarray:
            given = plan.accuracy.dt
            return self._longest(scales(errors), timed) if given is None else every * given

        timed, aimed = prefers_timing(partial(self._longest, scales(~every)), 2.0, plan.accuracy.dt), every
        if plain:
            aimed = is_rare(passage, posterior, pooled, step(~is_rare(passage, posterior, pooled, 0.0)))
            self._check_reach(cells, mean_times(passage, scales(~aimed)), step(~aimed))
        unsettled = aimed & (plan.negligible is not None)
        if plan.negligible and survey.moving != "anyhow" and (rows := np.flatnonzero(aimed)).size:
            bound = rare.log_bound(cells, rows, cells.system(orders, rows), error[rows])
            unsettled[rows] = ~(bound < np.log(plan.negligible))
            self.log_bound[at[0], at[1][rows]] = np.where(unsettled[rows], np.inf, np.maximum(bound, -690))
        if unsettled.any():
            batch = self._tilted(cells, unsettled, scales(every), self._longest(scales(~every), True))
            unsettled[batch.rows] = False
            yield batch
        if not plain:
            return
        counted = ~aimed | (unsettled & (passage.log_error > -20))
        marks, (orders, error) = survey.marks(passage, counted, cells.nodes), cells.fit(counted, every)
        dt = marks.dividing(step(counted)) if plan.accuracy.dt else marks.fit_rows(step(counted), self._step_tolerance)
        self.posterior[at] = posterior = posterior & ~aimed
        if (failed := ~(error <= 2 * _REDUCTION * plan.accuracy.tolerance)).any():
            raise IrreducibleError(
                f"The evidence at nodes {list_nodes([plan.model.nodes[node] for node in cells.nodes[failed]])} cannot "
                f"be reduced to a few modes within tolerance={plan.accuracy.tolerance:g}: the error would be "
                f'{error[failed].max():.2g}. Pass route="joint", or a looser tolerance.'
            )
        self._claim(self.scheme.bias(dt, scales(counted), self._features(timed)) + marks.bias(dt) + error)
        for timing in np.unique(timed):
            yield Batch(cells, np.flatnonzero(timed == timing), orders, dt, marks, posterior, bool(timing))

    def _claim(self, bias: np.ndarray) -> None:
        self.tolerance = max(self.tolerance, float(bias.max(initial=0)))

    def _check_reach(self, cells: Cells, times: np.ndarray, dt: np.ndarray) -> None:
        steps = np.nan_to_num(np.minimum(times, self.plan.survey.limit) / dt, nan=np.inf, posinf=np.inf)
        if steps[worst := steps.argmax()] > limits.MEAN_STEPS:
            raise out_of_reach(self.plan.survey, cells.level, cells.nodes[worst], steps[worst], dt[worst])

    def _tilted(self, cells: Cells, wanted: np.ndarray, scales: Scales, tested: np.ndarray) -> Batch:
        """Of the rows wanted, those that tilted paths can serve."""
        survey, accuracy = self.plan.survey, self.plan.accuracy
        orders, error = cells.fit(wanted, wanted)
        if survey.flow.may_grow and not has_independent_modes(survey):
            # The tables of a variance that grows exponentially are out by about this much.
            blur = (-survey.flow.leak.min() * cells.passage.error_time / 8) ** 3 / 32
            error = error + blur * np.maximum(-cells.passage.log_error, 1)
        rows, window = np.flatnonzero(wanted), rare.Window(*np.ones((4, len(wanted))))
        for field, values in zip(window, rare.window(cells, rows, cells.system(orders, rows)), strict=True):
            field[rows] = values
        scales = scales.at_side(cells.correct > 0)._replace(
            slope=np.maximum(window.theta, scales.slope), time=np.minimum(window.end / 3, scales.time)
        )
        dt = np.minimum(self._longest(scales, False), _TILT_RESOLUTION / window.pace)
        marks = survey.marks(cells.passage, wanted, cells.nodes)
        dt = marks.fit_rows(np.minimum(on_list(dt), accuracy.dt or np.inf), self._step_tolerance)
        tested = marks.fit_anywhere(tested, self._step_tolerance)
        most = limits.HORIZON if survey.moving != "anyhow" else limits.MEAN_STEPS / 20
        served = wanted & (error <= 4 * accuracy.tolerance) & (window.end / dt <= most)
        self._claim((self.scheme.bias(dt, scales, self._features(False)) + marks.bias(dt) + error)[served])
        return Batch(cells, np.flatnonzero(served), orders, dt, marks, np.zeros_like(served), False, window, tested)

    def _assemble(self, batches: list[Batch], runs: Runs, tilted: int) -> None:
        def widths(batch: Batch) -> np.ndarray:
            family = batch.cells.family
            return np.array(family.widths)[np.searchsorted(family.widths, family.size(batch.orders[batch.rows]))]

        counts = Counter(width for batch in batches for width in widths(batch).tolist())
        independent = has_independent_modes(self.plan.survey)
        if self.plan.repeated and independent and max(counts, default=1) > 1:
            counts.setdefault(_USUAL_WIDTH, 0)
        padded, keys = _padding(counts, independent), _keys(self.plan, self.key, tilted)
        for batch in batches:
            chosen = np.array([padded[width] for width in widths(batch).tolist()])
            for width in np.unique(chosen).tolist():
                rows = batch.rows[chosen == width]
                recipe = partial(_works, batch, width, keys, self._step_tolerance)
                for row, work in zip(rows, recipe(rows, 0), strict=True):
                    runs.add_node(work, (recipe, row), batch.cells.level, int(self._column[batch.cells.nodes[row]]))


def _works(
    batch: Batch, width: int, keys: np.ndarray, tolerance: float, rows: np.ndarray, shortenings: int
) -> list[Work]:
    dt = batch.dt.copy()
    if shortenings:
        dt[rows] = [batch.marks.row(row).shortened(float(dt[row]), tolerance, shortenings) for row in rows]
    tested = None if batch.tested is None else batch.tested * dt / batch.dt
    with np.errstate(all="ignore"):
        return works(batch._replace(rows=rows, dt=dt, tested=tested), width, keys)


def _padding(counts: Counter[int], independent: bool) -> dict[int, int]:
    """A few nodes join the next wider kernel, where their idle modes cost less than compiling their own would."""
    padded, wider = {}, None
    for width in sorted(counts, reverse=True):
        if wider is None or counts[width] * (step_cost(wider, independent) - step_cost(width, independent)) > 150:
            wider = width
        padded[width] = wider
    return padded


def _keys(plan: Plan, key: np.ndarray, use: int) -> np.ndarray:
    """One for each node, from the links within three hops of it, so that nodes that a symmetry exchanges share one."""
    links = plan.flow.sparse.tocoo()
    rows, columns = links.row[links.row != links.col], links.col[links.row != links.col]
    colour, fixed = np.zeros(plan.flow.size, np.uint32), np.zeros((2, 1), np.uint32)
    for hop in range(3):
        heard, told = (
            np.bincount(near, colour[far] >> 8 | 1, len(colour)).astype(np.uint64).astype(np.uint32)
            for near, far in ((rows, columns), (columns, rows))
        )
        colour = threefry(fixed + hop, heard + colour, told)[1]  # pyright: ignore[reportArgumentType]
    counter = np.full_like(colour, 2**32 - 2 - use)
    return np.stack(threefry(key[:, None], colour, counter, rounds=20), 1)  # pyright: ignore[reportArgumentType]
