"""Cuts a study's cells into parts, and runs like jobs of many cells side by side."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._engine.devices import Machine
from ..._plan.checks import check_work
from ..._plan.request import Plan
from ..._plan.routes import Route, plan_route
from ..._plan.work import CORE_RATE
from ..._run import driver
from ..._run.driver import Readings, Report, Share
from ..._run.effort import tilted_trials
from ..._run.totals import Total, sums_of
from ..._search import optimum
from ..._search.thresholds import Options, search
from .study import Study
from .tally import Part, Tally, arrays_of

# A part is about so many seconds of one core at most.
_PART_SECONDS = 5e8 / CORE_RATE
# Cells planned at a time. It bounds the working memory, however long the sweep.
_WINDOW = 256
# A cell of more parts than this, and than the study's usual, waits until the others are done.
_SLOW = 4


class Cell(NamedTuple):
    route: Route
    correct: np.ndarray
    seconds: float
    """For all its trials, on one core."""


def size_class(nodes: int) -> int:
    """Even sizes up to 16, then four to an octave."""
    grain = max(2, 1 << (nodes - 1).bit_length() - 3) if nodes > 4 else 4
    return math.ceil(nodes / grain) * grain


def prepare(study: Study, cell: int) -> Cell:
    def planned(plan: Plan) -> Cell:
        route = plan_route(plan, study.key, study.route, size_class(len(plan.model.nodes)))
        runs = ((route.plain, study.trials), (route.tilted, tilted_trials(study.trials)))
        seconds = sum(work.seconds * trials for each, trials in runs for work in each.works)
        check_work(study.trials, seconds * CORE_RATE / study.trials)
        return Cell(route, plan.correct, seconds)

    return study.with_plan(cell, planned)


class Unit:
    """A part that is under way."""

    def __init__(self, blank: Part, cell: Cell, trials: int) -> None:
        self.blank, self.cell, self.pieces, self.shares = blank, cell, [], []
        for use, (runs, total) in enumerate(((cell.route.plain, trials), (cell.route.tilted, tilted_trials(trials)))):
            first, last = (total * part // blank.parts for part in (blank.part, blank.part + 1))
            self.shares += [
                Share(work, first, last - first, (self, use, index)) for index, work in enumerate(runs.works)
            ]
        self.left = sum(share.count for share in self.shares)

    def finished(self) -> Part:
        """The pieces are added in their own order, not in that of their ending."""
        totals = (Total(self.cell.route.plain), Total(self.cell.route.tilted))
        for share, tiles in sorted(self.pieces, key=lambda piece: (piece[0].tag[1:], piece[0].first)):
            totals[share.tag[1]].add(share.tag[2], share, tiles)
        self.pieces = self.shares = []
        sums = sums_of(self.cell.route, self.cell.correct, *totals)
        return self.blank._replace(arrays=arrays_of(sums, self.cell.route.name))


def _units(study: Study, tally: Tally, index: int, cell: Cell) -> Iterator[Unit]:
    works = cell.route.plain.works
    least = 16 if len(works) + len(cell.route.tilted.works) == 1 else 1_024
    parts, dt = max(min(math.ceil(cell.seconds / _PART_SECONDS), study.trials // least), 1), max(w.dt for w in works)
    for part in range(parts):
        if not tally.has(index, part, parts, dt):
            yield Unit(Part(index, part, parts, dt, cell.route.tolerance, {}), cell, study.trials)


def simulated(study: Study, tally: Tally, usual_seconds: float, report: Report) -> Iterator[Part]:
    """The parts that `tally` lacks."""
    machine, slow = Machine.current(), []
    # A part is saved once all its pieces are done, so a window is kept short.
    longest = 2 * _PART_SECONDS * machine.speed * machine.threads * len(machine.devices)

    def tasks(cells: Iterable[int], patience: float) -> Iterator[Callable[[Report], Readings]]:
        shares, held = [], 0.0
        for index in cells:
            cell = prepare(study, index)
            if cell.seconds > patience:
                slow.append(index)
                continue
            for unit in _units(study, tally, index, cell):
                shares += unit.shares
                size = sum(leaf.size for leaf in cell.route.plain.works[0].leaves)
                held += max((1 + size / 50_000) / _WINDOW, cell.seconds / unit.blank.parts / longest)
                if held >= 1:
                    yield from driver.tasks(machine, shares, trials=study.trials)
                    shares, held = [], 0.0
        yield from driver.tasks(machine, shares, trials=study.trials)

    def every_task() -> Iterator[Callable[[Report], Readings]]:
        yield from tasks(np.flatnonzero(~tally.finished).tolist(), _SLOW * max(usual_seconds, _PART_SECONDS))
        yield from tasks(slow, math.inf)

    for readings in driver.in_order(every_task(), machine.threads, report):
        for share, tiles in readings:
            unit = share.tag[0]
            unit.pieces.append((share, tiles))
            unit.left -= share.count
            if not unit.left:
                yield unit.finished()


def optimized(study: Study, tally: Tally, seconds: float, report: Report) -> Iterator[Part]:
    """One optimization for each cell that `tally` lacks; each uses the whole machine, and counts as `seconds`."""
    options = Options(max_trials=study.trials, tolerance=study.accuracy.tolerance, route=study.route)
    criterion = study.criterion
    assert criterion is not None
    for cell in np.flatnonzero(~tally.finished).tolist():
        best = study.naming(
            cell,
            lambda model, run: search(model, criterion, study.key, options._replace(correct=run["correct"])),
        )
        arrays = {name: np.asarray(getattr(best, name), float)[None] for name in optimum.ESTIMATES}
        arrays["doubtful"] = np.full((1, len(best.nodes)), float(not best.converged))
        report(seconds)
        yield Part(cell, 0, 1, 0.0, study.accuracy.tolerance, arrays)
