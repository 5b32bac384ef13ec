"""A search's estimates from the solver. A node is solved again only when its thresholds move."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from .._montecarlo.progress import Progress
from .._run.solving import ROW_SECONDS, assembled
from .._solver import method as solver
from .._solver.outcome import LEAST_CHANCE
from .._stepping.request import Request
from .criteria import Criterion

SOLVER_ERROR = 0.002
"""Two standard deviations of its relative error, in the cases of `benchmarks/run solver_accuracy`."""
# A rate that the solver gives only as a bound is taken to be at it, if so many times as much would still not matter.
_MARGIN = 100


class Curves:
    """Of one model, at the same number of thresholds each time."""

    def __init__(self, criterion: Criterion, projections: solver.Projections) -> None:
        self._criterion = criterion
        self._projections = projections
        self._levels = np.array(np.nan)
        self._values = np.zeros(0)
        self._rough = False

    def at(self, request: Request, progress: Progress) -> Float[np.ndarray, "2 thresholds nodes"]:
        """The error rates and the times, or NaN at a node that must be simulated."""
        if solver.obstacle(request):
            return np.full((2, *request.cells), np.nan)
        if not self._values.size:
            self._values = np.zeros((2, *request.cells))
        levels = request.thresholds.initial
        if len(moved := np.flatnonzero((levels != self._levels).any((0, 1)) | (self._rough != request.purpose.rough))):
            some = replace(request, asked=moved)
            rows = solver.row_count(some)
            progress.expect(rows * ROW_SECONDS, rows)
            found = solver.passages(some, lambda done: progress.advance(done * ROW_SECONDS), self._projections)
            solution = assembled(some, found)
            self._values[..., moved] = (solution.error_rate, solution.decision_time)
        self._levels, self._rough = levels, request.purpose.rough
        errors, times = map(np.asarray, self._values)
        bounded = errors < LEAST_CHANCE
        errors = np.maximum(errors, LEAST_CHANCE)
        return (
            np.where(bounded & self._would_matter(errors, times), np.nan, [errors, times])
            if bounded.any()
            else self._values
        )

    def _would_matter(self, errors: np.ndarray, times: np.ndarray) -> np.ndarray:
        if (target := self._criterion._target) is not None:
            return _MARGIN * errors > target
        by_error, by_time = self._criterion._slopes(errors, times)
        return _MARGIN * np.abs(by_error) * errors > np.abs(by_time) * times
