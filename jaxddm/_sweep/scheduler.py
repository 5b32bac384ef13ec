"""Cuts a study's cells into parts, and hands them to the runner."""

import itertools
import math
import numbers
from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from .._base.bundle import LONE, Bundle, UnlikeError
from .._estimate.solve import ROW_SECONDS, SEEN, check_solvable, solutions
from .._models.base import Model
from .._models.coupled import bundled, likeness
from .._montecarlo.journal import Journal, say_restarted
from .._montecarlo.plan import CORE_RATE, Plan, same_values
from .._montecarlo.progress import progress_bar
from .._montecarlo.registry import plan_for
from .._montecarlo.runner import Run, Runner
from .._montecarlo.summed import Effort, Summed, fixed_goals, shortfalls, spend
from .._optimize import optimum
from .._optimize.thresholds import SearchOptions, search
from .._results.result import PER_CHOICE
from .._results.solution import Solution
from .._results.step_check import Verdict
from .._results.sums import Sums, added
from .._solver import method as solver
from .._stepping.request import Request
from .parts import Part, Reuse, arrays_of, ran_these_jobs, reuse_of, sums_in
from .study import Failure, RunArguments, Study
from .tally import Found, Tally

# Gathers a study's cells into bundles of like networks, and plans each bundle at once.

T = TypeVar("T")

# A bundle has up to this many thresholds × nodes. Its fixed cost, which is one graph's, is then under a tenth of its
# planning, and each of its tables over time takes about 2 MB.
_CELLS = 1_024
# But its members may be as many as this, however many thresholds each has, since those are planned one at a time.
_FEWEST_MEMBERS = 32
# No more cells than this wait for their like. Past it, the fullest bundle goes as it is.
_MOST_WAITING = 2_048


class Member(NamedTuple):
    cell: int
    model: Model
    run: RunArguments


def _likeness(study: Study, member: Member) -> Hashable | None:
    """Each node of a bundle must take the same arguments, so they must be plain numbers."""
    if study.rules or study.accuracy.euler or study.route == "per-node":
        return None
    others = (member.run["lower"], member.run["correct"])
    if not all(isinstance(value, numbers.Real | None) for value in (*study.thresholds, *others)):
        return None
    return None if (kind := likeness(member.model)) is None else (kind, others)


def _gathered(study: Study, cells: Iterable[int], is_fresh: Callable[[int], bool]) -> Iterator[list[Member] | Failure]:
    waiting = defaultdict[Hashable, list[Member]](list)
    count = 0
    for cell in cells:
        member = study.attempt(cell, partial(Member, cell))
        if isinstance(member, Failure):
            yield member
            continue
        if not is_fresh(cell) or (kind := _likeness(study, member)) is None:
            yield [member]
            continue
        waiting[kind].append(member)
        count += 1
        is_full = len(waiting[kind]) >= max(_CELLS // len(member.model.nodes) // len(study.thresholds), _FEWEST_MEMBERS)
        if is_full or count > _MOST_WAITING:
            members = waiting.pop(kind if is_full else max(waiting, key=lambda kind: len(waiting[kind])))
            count -= len(members)
            yield members
    yield from waiting.values()


def _planned(study: Study, members: list[Member], plan: Callable[[list[int], Request], T]) -> Iterator[T | Failure]:
    cells = [member.cell for member in members]
    first = members[0]
    if len(members) == 1:
        yield study.guarded(first.cell, lambda: plan(cells, study.request(first.model, first.run, LONE)))
        return
    try:
        model = bundled([member.model for member in members])
        found = plan(cells, study.request(model, first.run, Bundle((len(members),))))
    except UnlikeError as unlike:
        labels = unlike.labels
    except ValueError:
        # Some member is at fault. Alone, it gets an error of its own, and the rest go on.
        labels = np.arange(len(members))
    else:
        yield found
        return
    for label in np.unique(labels):
        yield from _planned(study, [members[place] for place in np.flatnonzero(labels == label)], plan)


def planned(
    study: Study, cells: Iterable[int], is_fresh: Callable[[int], bool], plan: Callable[[list[int], Request], T]
) -> Iterator[T | Failure]:
    """What `plan` makes of each bundle's cells and request. A cell that is not fresh has saved work, and goes alone."""
    for members in _gathered(study, cells, is_fresh):
        yield from [members] if isinstance(members, Failure) else _planned(study, members, plan)


# Parts, and their trials.

# A part is about this many seconds of one core at most, which is what a sweep that is killed may lose of a cell.
_PART_SECONDS = 5e8 / CORE_RATE
# It has no fewer trials than this, if its cell is one job; or if it is many, each of which should fill its lanes.
_FEWEST_OF_ONE = 16
_FEWEST_OF_MANY = 1_024
# A cell of more parts than this, and than the study's usual, waits until the others are done.
_SLOW = 4
# A cell with a target is expected to take this many first rounds.
_ROUNDS = 4


def size_class(nodes: int) -> int:
    """Even sizes up to 16, then four to an octave.

    Padding then wastes under a quarter, and few kernels are compiled.
    """
    grain = max(2, 1 << (nodes - 1).bit_length() - 3) if nodes > 4 else 4
    return math.ceil(nodes / grain) * grain


def _whole(study: Study, request: Request, shortenings: int = 0, journal: Journal | None = None) -> Summed:
    """All the trials of a cell, or of a bundle of cells; or if it has targets, a guess at them."""
    size = size_class(request.bundle.own(request.nodes))
    plan = plan_for(request, study.key, study.route, size).shortened(shortenings)
    whole = Summed(plan, journal=journal)
    whole.want(fixed_goals(whole, min(study.trials, _ROUNDS * plan.first_round) if study.targets else study.trials))
    return whole


def cell_seconds(study: Study, cell: int) -> float | Failure:
    """On one core."""
    return study.attempt(cell, lambda model, run: _whole(study, study.request(model, run)).seconds())


def _by_member(plan: Plan, values: Sequence[float] | np.ndarray) -> Float[np.ndarray, "works members"]:
    """From a value for each plain work."""
    return np.reshape(values, (-1, plan.request.bundle.members))


def _blanks(cells: list[int], plan: Plan) -> list[Part]:
    steps = _by_member(plan, [work.dt for work in plan.plain.works]).max(0).tolist()
    tolerances = np.broadcast_to(plan.tolerance, len(cells)).tolist()
    return [
        Part(cell, 0, 1, dt, tolerance, {}, shortenings=plan.shortenings)
        for cell, dt, tolerance in zip(cells, steps, tolerances, strict=True)
    ]


def _subject(study: Study, cell: int) -> str:
    return f"The sweep's cell at {study.place(cell)}"


class _Unit(NamedTuple):
    """A part that is under way, for each cell of a bundle."""

    blanks: list[Part]
    run: Summed
    check: Summed
    earlier: Sums | None

    def finished(self) -> list[Part]:
        sums = self.run.sums() if self.earlier is None else added([self.run.sums(), self.earlier])
        arrays = arrays_of(sums, self.run.plan, self.check.sums())
        columns = sums.dt.shape[1] // len(self.blanks)
        return [
            blank._replace(arrays={name: values[:, first : first + columns] for name, values in arrays.items()})
            for blank, first in zip(self.blanks, itertools.count(0, columns), strict=False)
        ]


def _units(study: Study, tally: Tally, cells: list[int], whole: Summed) -> Iterator[_Unit]:
    plan = whole.plan
    blanks = [blank._replace(checking=1) for blank in _blanks(cells, plan)]
    if len(cells) > 1:
        # Each member is fresh, and takes one part.
        yield _Unit(blanks, whole.part(0, 1), whole.finer().part(0, 1), None)
        return
    (cell,), (blank,) = cells, blanks
    fewest = _FEWEST_OF_ONE if sum(map(len, whole.goals)) == 1 else _FEWEST_OF_MANY
    parts = max(min(math.ceil(whole.seconds() / _PART_SECONDS), study.trials // fewest), 1)
    reuse = reuse_of(plan, tally.priors.get(cell, {}).get(plan.shortenings))
    blank = blank._replace(parts=parts, reused=int(sum(map(np.sum, reuse.done))))

    # Saved parts serve, into however many their cell was cut. An earlier release's have no check, and need only that.
    saved = tally.waiting(cell)
    usable = [
        part
        for part in saved
        if (part.reused, part.shortenings) == (blank.reused, blank.shortenings) and same_values(part.dt, blank.dt)
        if part.checking or ran_these_jobs(part, plan, study.trials)
    ]
    if usable:
        blank = blank._replace(parts=usable[0].parts, dt=usable[0].dt)
    elif saved and not plan.shortenings:
        say_restarted(_subject(study, cell))
    usable = [part for part in usable if (part.parts, part.dt) == (blank.parts, blank.dt)]
    unchecked = {part.part: part for part in usable}

    check = whole.finer()
    for index in sorted(set(range(blank.parts)) - {part.part for part in usable if part.checking}):
        own = reuse if index == 0 else reuse._replace(sums=None)
        if index in unchecked:
            own = Reuse(whole.goals, sums_in(unchecked[index], study.trials, len(study.rules)))
        yield _Unit(
            [blank._replace(part=index)],
            whole.part(index, blank.parts, own.done),
            check.part(index, blank.parts),
            own.sums,
        )


def _keep_short(whole: Summed, trials: int, speed: int) -> None:
    """A bundle is saved only when all of it is done, so it must take no longer than a part does on a CPU."""
    bundle = whole.plan.request.bundle
    if bundle.shape:
        parts = trials * _by_member(whole.plan, whole.plan.plain.seconds).sum(0) / _PART_SECONDS
        bundle.part_with(parts > 1)
        bundle.agreed(np.cumsum(parts) // speed)


def simulated(study: Study, tally: Tally, usual_seconds: float, runner: Runner) -> Generator[Found]:
    """The parts that `tally` lacks. It must be given each in turn, for it tells which cells must begin again."""

    def prepared(cells: list[int], request: Request) -> tuple[list[int], Summed]:
        whole = _whole(study, request, int(tally.shortenings[cells[0]]))
        _keep_short(whole, study.trials, runner.machine.speed)
        runner.check_ending(whole)
        return cells, whole

    def groups(cells: list[int], patience: float) -> Iterator[tuple[_Unit | Failure, Sequence[Run]]]:
        slow = []
        for found in planned(study, cells, tally.is_fresh, prepared):
            if isinstance(found, Failure):
                yield found, []
                continue
            own, whole = found
            if whole.seconds() > patience * len(own):
                slow += own
            else:
                yield from ((unit, [unit.run, unit.check]) for unit in _units(study, tally, own, whole))
        yield from groups(slow, math.inf) if slow else ()

    cells = np.flatnonzero(~tally.finished)
    while len(cells):
        tried = tally.shortenings.copy()
        wanted = groups(cells.tolist(), _SLOW * max(usual_seconds, _PART_SECONDS))
        # A part is saved once all its pieces are done, so a window is kept to two parts for each core.
        for found in runner.side_by_side(wanted, study.trials, 2 * _PART_SECONDS):
            yield [found] if isinstance(found, Failure) else found.finished()
        cells = np.flatnonzero(~tally.finished & (tally.shortenings > tried))


def adaptive(study: Study, tally: Tally, folder: Path | None, report: Callable[[], None]) -> Generator[Found]:
    """Cells that choose their own trials: each in turn, on the whole machine, with a journal in `folder`."""
    for cell in np.flatnonzero(~tally.finished).tolist():
        stem = f"journal-{tally.description.attrs['study'][:16]}-{cell:06}"
        journal = None if folder is None else Journal(folder / stem, _subject(study, cell))
        action = _to_targets if study.criterion is None else _optimized
        yield [study.attempt(cell, partial(action, study, cell, journal))]
        report()
        if journal is not None:
            journal.clear()


def _to_targets(study: Study, cell: int, journal: Journal | None, model: Model, run: RunArguments) -> Part:
    whole = _whole(study, study.request(model, run), journal=journal)
    effort = Effort(study.trials, study.targets)
    with progress_bar(False) as bar:
        runner = Runner(bar)
        check = runner.complete(whole, partial(spend, effort, runner, whole))
    short = shortfalls(whole, effort).max(0) >= 1
    arrays = arrays_of(whole.sums(), whole.plan) | {"short": short.astype(np.int32)}
    tolerance = max(whole.plan.tolerance, check.bias)
    return _blanks([cell], whole.plan)[0]._replace(arrays=arrays, tolerance=tolerance, verdict=int(check.verdict))


def _optimized(study: Study, cell: int, journal: Journal | None, model: Model, run: RunArguments) -> Part:
    assert study.criterion is not None
    options = SearchOptions(
        max_trials=study.trials, tolerance=study.accuracy.tolerance, route=study.route, journal=journal
    )
    best = search(model, study.criterion, study.key, options._replace(correct=run["correct"]))
    arrays = {name: np.asarray(getattr(best, name), float)[None] for name in optimum.ESTIMATES}
    arrays["doubtful"] = np.full((1, len(best.nodes)), float(not best.converged))
    return Part(cell, 0, 1, 0.0, study.accuracy.tolerance, arrays, verdict=int(best._verdict))


# A study on the solver's route. Small graphs are solved together, so that they fill the kernel's blocks.

# This many rows are solved between two saves, which is a few seconds of one core.
_ROWS = 1_024


def _request(study: Study, cell: int) -> Request | Failure:
    return study.attempt(cell, lambda model, run: check_solvable(study.request(model, run)))


def solving_seconds(study: Study, cell: int) -> float | Failure:
    """On one core."""
    request = _request(study, cell)
    return request if isinstance(request, Failure) else solver.row_count(request) * ROW_SECONDS


def _part(cell: int, request: Request, finish: Callable[[], Solution]) -> Part:
    solution = finish()
    fields = solution._estimates() | {name: getattr(solution, name) for name in (*PER_CHOICE, "simulated")}
    arrays = {name: np.asarray(values, float) for name, values in fields.items()}
    # Only a node that was not solved can be the cause of any other warning.
    doubtful = (solution.undecided > SEEN) | (
        ~solution.converged & bool(set(solution.warnings) - set(request.warnings))
    )
    arrays["doubtful"] = doubtful.astype(float)
    return Part(cell, 0, 1, solution.dt, solution.tolerance, arrays, verdict=int(Verdict.AGREED))


def solved(study: Study, tally: Tally, report: Callable[[], None]) -> Generator[Found]:
    """The cells that `tally` lacks."""

    def finished(batch: dict[int, Request]) -> Iterator[Found]:
        each = solutions(list(batch.values()), study.key, Effort(study.trials, study.targets), lambda _: None)
        for (cell, request), finish in zip(batch.items(), each, strict=True):
            yield [study.guarded(cell, partial(_part, cell, request, finish))]
            report()

    batch: dict[int, Request] = {}
    rows = 0
    for cell in np.flatnonzero(~tally.finished).tolist():
        if isinstance(request := _request(study, cell), Failure):
            yield [request]
            continue
        if (rows := rows + solver.row_count(request)) > _ROWS:
            yield from finished(batch)
            batch = {}
            rows = solver.row_count(request)
        batch[cell] = request
    yield from finished(batch)
