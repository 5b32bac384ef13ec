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
from ..._run.checking import FIRST_TRIAL, Checking, checking
from ..._run.driver import Readings, Report, Share
from ..._run.effort import Effort, tilted_trials
from ..._run.journal import Journal, say_restarted
from ..._run.progress import progress_bar
from ..._run.rounds import Run
from ..._run.totals import Total, sums_of
from ..._search import optimum
from ..._search.thresholds import Options, search
from .study import Failure, Study
from .tally import Part, Prior, Tally, added, arrays_of, fingerprints, sums_in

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


def _planned(study: Study, plan: Plan, shortenings: int = 0) -> Cell:
    route = plan_route(plan, study.key, study.route, size_class(len(plan.model.nodes))).shortened(shortenings)
    trials = min(study.trials, 4 * route.first_round) if study.targets else study.trials
    runs = ((route.plain, trials), (route.tilted, tilted_trials(trials)))
    seconds = sum(work.seconds * count for each, count in runs for work in each.works)
    check_work(trials, seconds * CORE_RATE / trials)
    return Cell(route, plan.columns_correct, seconds)


def prepare(study: Study, cell: int, shortenings: int = 0) -> Cell | Failure:
    return study.attempt(cell, lambda model, run: _planned(study, study.plan(model, run), shortenings))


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
    """A part that is under way. Its jobs have four uses: plain and tilted, and the same again for the check."""

    def __init__(self, blank: Part, cell: Cell, goals: list[np.ndarray], check: Checking, reuse: Reuse) -> None:
        """`goals` are the whole cell's trials, for each plain and tilted job."""
        self.blank, self.cell, self.check, self.earlier = blank, cell, check, reuse.sums
        self.uses = (cell.route.plain, cell.route.tilted, check.route.plain, check.route.tilted)
        self.pieces, self.shares = [], []
        for use, (runs, totals) in enumerate(zip(self.uses, (*goals, *check.trials), strict=True)):
            edges = np.array([totals * part // blank.parts for part in (blank.part, blank.part + 1)])
            edges = np.maximum(edges, reuse.done[use]) if use < len(goals) else edges + FIRST_TRIAL
            for index, (work, (first, last)) in enumerate(zip(runs.works, edges.T.tolist(), strict=True)):
                self.shares.append(Share(work, first, last - first, (self, use, index)))
        self.left = sum(share.count for share in self.shares)

    def finished(self) -> Part:
        """The pieces are added in their own order, not in that of their ending."""
        totals = list(map(Total, self.uses))
        for share, tiles in sorted(self.pieces, key=lambda piece: (piece[0].tag[1:], piece[0].first)):
            totals[share.tag[1]].add(share.tag[2], share, tiles)
        self.pieces = self.shares = []
        sums = sums_of(self.cell.route, self.cell.correct, totals[0], totals[1])
        sums = sums if self.earlier is None else added([sums, self.earlier])
        check = sums_of(self.check.route, self.cell.correct, totals[2], totals[3])
        return self.blank._replace(arrays=arrays_of(sums, self.cell.route, check))


def _blank(index: int, route: Route) -> Part:
    dt = max(work.dt for work in route.plain.works)
    return Part(index, 0, 1, dt, route.tolerance, {}, shortenings=route.shortenings)


def _subject(study: Study, cell: int) -> str:
    return f"The sweep's cell at {study.place(cell)}"


def _fits(part: Part, blank: Part) -> bool:
    """Into however many parts its cell was cut."""
    return part._replace(parts=blank.parts, checking=blank.checking).split == blank.split


def _ran_these_jobs(part: Part, route: Route) -> bool:
    if "job" not in part.arrays:
        # Format 1 has only the step to go by, which has been matched already.
        return not route.tilted.works and np.array_equal(part.arrays["posterior"] > 0, route.posterior)
    return np.array_equal([part.arrays["job"], part.arrays["tilted_job"]], fingerprints(route))


def _units(study: Study, tally: Tally, index: int, cell: Cell) -> Iterator[Unit]:
    route = cell.route
    least = 16 if len(route.plain.works) + len(route.tilted.works) == 1 else 1_024
    parts = max(min(math.ceil(cell.seconds / _PART_SECONDS), study.trials // least), 1)
    reuse = _reuse(route, tally.priors.get(index, {}).get(route.shortenings))
    blank = _blank(index, route)._replace(parts=parts, reused=int(sum(map(np.sum, reuse.done))), checking=1)
    saved = tally.waiting(index)
    # An earlier release's parts have no check. If their trials are these, they need only that.
    usable = [part for part in saved if _fits(part, blank) and (part.checking or _ran_these_jobs(part, route))]
    if usable:
        blank = blank._replace(parts=usable[0].parts)
    elif saved and not route.shortenings:
        say_restarted(_subject(study, index))
    usable = [part for part in usable if part.parts == blank.parts]
    done, older = {part.part for part in usable if part.checking}, {part.part: part for part in usable}
    goals = [
        np.full(len(route.plain.works), study.trials),
        np.full(len(route.tilted.works), tilted_trials(study.trials)),
    ]
    check = checking(route, goals)
    for part in sorted(set(range(blank.parts)) - done):
        own = reuse if part == 0 else reuse._replace(sums=None)
        own = Reuse(goals, sums_in(older[part], study.trials)) if part in older else own
        yield Unit(blank._replace(part=part), cell, goals, check, own)


def simulated(study: Study, tally: Tally, usual_seconds: float, report: Report) -> Generator[Part | Failure]:
    """The parts that `tally` lacks. It must be given each in turn, for it tells which cells must begin again."""
    cells = np.flatnonzero(~tally.finished)
    while len(cells):
        tried = tally.shortenings.copy()
        yield from _simulated_once(study, tally, cells.tolist(), usual_seconds, report)
        cells = np.flatnonzero(~tally.finished & (tally.shortenings > tried))


def _simulated_once(
    study: Study, tally: Tally, wanted: list[int], usual_seconds: float, report: Report
) -> Generator[Part | Failure]:
    machine, slow, ready = Machine.current(), [], deque()
    # A part is saved once all its pieces are done, so a window is kept short.
    longest = 2 * _PART_SECONDS * machine.speed * machine.threads * len(machine.devices)

    def tasks(cells: Iterable[int], patience: float) -> Iterator[Callable[[Report], Readings]]:
        shares, held = [], 0.0
        for index in cells:
            cell = prepare(study, index, int(tally.shortenings[index]))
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
        yield from tasks(wanted, _SLOW * max(usual_seconds, _PART_SECONDS))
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
        journal = None if folder is None else Journal(folder / stem, _subject(study, cell))
        yield study.attempt(cell, partial(_to_targets if study.criterion is None else _optimized, study, cell, journal))
        report()
        if journal is not None:
            journal.clear()


def _to_targets(study: Study, cell: int, journal: Journal | None, model: Model, run: dict[str, Values]) -> Part:
    route = _planned(study, plan := study.plan(model, run)).route
    with progress_bar(False) as bar:
        trials = Run(plan, route, bar, journal=journal)
        check = trials.complete(Effort(study.trials, study.targets))[1]
    short = trials.shortfalls(study.targets).max(0) >= 1
    blank, arrays = (
        _blank(cell, trials.route),
        arrays_of(trials.sums(), trials.route) | {"short": short.astype(np.int32)},
    )
    return blank._replace(arrays=arrays, tolerance=max(blank.tolerance, check.bias), verdict=int(check.verdict))


def _optimized(study: Study, cell: int, journal: Journal | None, model: Model, run: dict[str, Values]) -> Part:
    assert study.criterion is not None
    options = Options(max_trials=study.trials, tolerance=study.accuracy.tolerance, route=study.route, journal=journal)
    best = search(model, study.criterion, study.key, options._replace(correct=run["correct"]))
    arrays = {name: np.asarray(getattr(best, name), float)[None] for name in optimum.ESTIMATES}
    arrays["doubtful"] = np.full((1, len(best.nodes)), float(not best.converged))
    return Part(cell, 0, 1, 0.0, study.accuracy.tolerance, arrays, verdict=int(best._verdict))
