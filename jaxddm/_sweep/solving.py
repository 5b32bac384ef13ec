"""A study on the solver's route. Small graphs are solved together, so that they fill the kernel's blocks."""

from collections.abc import Callable, Generator, Iterator
from functools import partial

import numpy as np

from .._montecarlo.summed import Effort
from .._results.result import PER_CHOICE
from .._results.step_check import Verdict
from .._run.solving import ROW_SECONDS, SEEN, check_solvable, completed
from .._solver import method as solver
from .._stepping.request import Request
from .parts import Part
from .study import Failure, Study
from .tally import Found, Tally

# So many rows are solved between two saves, which is a few seconds of one core.
_ROWS = 1_024


def _request(study: Study, cell: int) -> Request | Failure:
    return study.attempt(cell, lambda model, run: check_solvable(study.request(model, run)))


def cell_seconds(study: Study, cell: int) -> float | Failure:
    """On one core."""
    request = _request(study, cell)
    return request if isinstance(request, Failure) else solver.row_count(request) * ROW_SECONDS


def _part(study: Study, cell: int, request: Request, found: solver.Found) -> Part:
    solution = completed(request, found, study.key, Effort(study.trials, study.targets))
    fields = solution._estimates() | {name: getattr(solution, name) for name in (*PER_CHOICE, "simulated")}
    arrays = {name: np.asarray(values, float) for name, values in fields.items()}
    # Only a node that was not solved can be the cause of any other warning.
    doubtful = (solution.undecided > SEEN) | (~solution.converged & bool(set(solution.warnings) - set(request.doubts)))
    arrays["doubtful"] = doubtful.astype(float)
    return Part(cell, 0, 1, solution.dt, solution.tolerance, arrays, verdict=int(Verdict.AGREED))


def solved(study: Study, tally: Tally, report: Callable[[], None]) -> Generator[Found]:
    """The cells that `tally` lacks."""

    def finished(batch: dict[int, Request]) -> Iterator[Found]:
        for (cell, request), found in zip(batch.items(), solver.side_by_side(list(batch.values())), strict=True):
            yield [study.guarded(cell, partial(_part, study, cell, request, found))]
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
