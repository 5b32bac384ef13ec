"""Cuts a study's cells into parts, and runs like jobs of many cells side by side."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._common.types import Values
from ..._engine.devices import Machine
from ..._engine.estimators import Summary
from ..._models.base import Model
from ..._plan.checks import check_work
from ..._plan.request import Plan
from ..._plan.routes import Route, plan_route
from ..._plan.work import CORE_RATE
from ..._results.estimates import Sums
from ..._run import driver
from ..._run.driver import Readings, Report, Share
from ..._run.effort import tilted_trials
from ..._run.journal import Journal
from ..._run.progress import progress_bar
from ..._run.rounds import Run
from ..._run.totals import Total, sums_of
from ..._search import optimum
from ..._search.thresholds import Options, search
from .study import Failure, Study
from .tally import Part, Prior, Tally, added, arrays_of, fingerprints

# A part is about so many seconds of one core at most.
_PART_SECONDS = 5e8 / CORE_RATE
# Cells planned at a time. It bounds the working memory, however long the sweep.
_WINDOW = 128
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


def _planned(study: Study, plan: Plan) -> Cell:
    route = plan_route(plan, study.key, study.route, size_class(len(plan.model.nodes)))
    trials = min(study.trials, 4 * route.first_round) if study.targets else study.trials
    runs = ((route.plain, trials), (route.tilted, tilted_trials(trials)))
    seconds = sum(work.seconds * count for each, count in runs for work in each.works)
    check_work(trials, seconds * CORE_RATE / trials)
    return Cell(route, plan.columns_correct, seconds)


def prepare(study: Study, cell: int) -> Cell | Failure:
    return study.attempt(cell, lambda model, run: _planned(study, study.plan(model, run)))


class Reuse(NamedTuple):
    done: list[np.ndarray]
    """The trials that each plain and tilted job has had."""
    sums: Sums | None


def _reuse(route: Route, prior: Prior | None) -> Reuse:
    """What a smaller study ran of these very jobs."""
    uses = (route.plain, route.tilted)
    if prior is None:
        return Reuse([np.zeros(len(runs.works), int) for runs in uses], None)
    sums, done, kept = prior.sums, [], []
    if prior.jobs is None:
        dt = route.plain.spread([work.dt for work in route.plain.works])
        same = [(dt == sums.dt) & (route.posterior == sums.posterior), False]
    else:
        same = fingerprints(route) == prior.jobs
    for runs, summary, trials, fits in zip(uses, sums[:2], (sums.trials, sums.tilted.decided), same, strict=True):
        most = runs.largest(np.where(fits, trials, 0))
        done.append(np.where(runs.largest(~(fits & (trials == runs.spread(most)))) > 0, 0, most).astype(int))
        used = runs.spread(done[-1]) > 0
        kept.append(Summary(*((field.T * used.T).T for field in summary)))
    trials = route.plain.spread(done[0]).astype(np.int64)
    return Reuse(done, sums._replace(plain=kept[0], tilted=kept[1], trials=trials))


class Unit:
    """A part that is under way."""

    def __init__(self, blank: Part, cell: Cell, trials: int, reuse: Reuse) -> None:
        self.blank, self.cell, self.pieces, self.shares = blank, cell, [], []
        self.earlier = reuse.sums if blank.part == 0 else None
        for use, (runs, total) in enumerate(((cell.route.plain, trials), (cell.route.tilted, tilted_trials(trials)))):
            for index, (work, done) in enumerate(zip(runs.works, reuse.done[use].tolist(), strict=True)):
                first, last = (max(total * part // blank.parts, done) for part in (blank.part, blank.part + 1))
                self.shares.append(Share(work, first, last - first, (self, use, index)))
        self.left = sum(share.count for share in self.shares)

    def finished(self) -> Part:
        """The pieces are added in their own order, not in that of their ending."""
        totals = (Total(self.cell.route.plain), Total(self.cell.route.tilted))
        for share, tiles in sorted(self.pieces, key=lambda piece: (piece[0].tag[1:], piece[0].first)):
            totals[share.tag[1]].add(share.tag[2], share, tiles)
        self.pieces = self.shares = []
        sums = sums_of(self.cell.route, self.cell.correct, *totals)
        sums = sums if self.earlier is None else added([sums, self.earlier])
        return self.blank._replace(arrays=arrays_of(sums, self.cell.route))


def _blank(index: int, route: Route) -> Part:
    return Part(index, 0, 1, max(work.dt for work in route.plain.works), route.tolerance, {})


def _units(study: Study, tally: Tally, index: int, cell: Cell) -> Iterator[Unit]:
    least = 16 if len(cell.route.plain.works) + len(cell.route.tilted.works) == 1 else 1_024
    parts = max(min(math.ceil(cell.seconds / _PART_SECONDS), study.trials // least), 1)
    reuse = _reuse(cell.route, tally.priors.get(index))
    blank = _blank(index, cell.route)._replace(parts=parts, reused=int(sum(map(np.sum, reuse.done))))
    for part in range(parts):
        if not tally.has(blank._replace(part=part)):
            yield Unit(blank._replace(part=part), cell, study.trials, reuse)


def simulated(study: Study, tally: Tally, usual_seconds: float, report: Report) -> Generator[Part | Failure]:
    """The parts that `tally` lacks."""
    machine, slow, ready = Machine.current(), [], deque()
    # A part is saved once all its pieces are done, so a window is kept short.
    longest = 2 * _PART_SECONDS * machine.speed * machine.threads * len(machine.devices)

    def tasks(cells: Iterable[int], patience: float) -> Iterator[Callable[[Report], Readings]]:
        shares, held = [], 0.0
        for index in cells:
            cell = prepare(study, index)
            if isinstance(cell, Failure):
                ready.append(cell)
                continue
            if cell.seconds > patience:
                slow.append(index)
                continue
            for unit in _units(study, tally, index, cell):
                if not unit.left:
                    ready.append(unit.finished())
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

    # With a window's stacks queued, the next is planned while they run.
    for readings in driver.in_order(every_task(), machine.threads, report, ahead=_WINDOW // 4):
        for share, tiles in readings:
            unit = share.tag[0]
            unit.pieces.append((share, tiles))
            unit.left -= share.count
            if not unit.left:
                ready.append(unit.finished())
        while ready:
            yield ready.popleft()
    yield from ready


def adaptive(study: Study, tally: Tally, folder: Path | None, report: Callable[[], None]) -> Generator[Part | Failure]:
    """Cells that choose their own trials: each in turn, on the whole machine, with a journal in `folder`."""
    for cell in np.flatnonzero(~tally.finished).tolist():
        stem = f"journal-{tally.description.attrs['study'][:16]}-{cell:06}"
        journal = None if folder is None else Journal(folder / stem)
        yield study.attempt(cell, partial(_to_targets if study.criterion is None else _optimized, study, cell, journal))
        report()
        if journal is not None:
            journal.clear()


def _to_targets(study: Study, cell: int, journal: Journal | None, model: Model, run: dict[str, Values]) -> Part:
    route = _planned(study, plan := study.plan(model, run)).route
    with progress_bar(False) as bar:
        trials = Run(plan, route, bar, journal=journal)
        trials.to_targets(study.targets, study.trials)
    short = trials.shortfalls(study.targets).max(0) >= 1
    return _blank(cell, route)._replace(arrays=arrays_of(trials.sums(), route) | {"short": short.astype(np.int32)})


def _optimized(study: Study, cell: int, journal: Journal | None, model: Model, run: dict[str, Values]) -> Part:
    assert study.criterion is not None
    options = Options(max_trials=study.trials, tolerance=study.accuracy.tolerance, route=study.route, journal=journal)
    best = search(model, study.criterion, study.key, options._replace(correct=run["correct"]))
    arrays = {name: np.asarray(getattr(best, name), float)[None] for name in optimum.ESTIMATES}
    arrays["doubtful"] = np.full((1, len(best.nodes)), float(not best.converged))
    return Part(cell, 0, 1, 0.0, study.accuracy.tolerance, arrays)
