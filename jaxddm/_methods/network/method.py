"""What is asked of a method that steps all of a trial's nodes together."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._base import limits
from ..._base.bundle import PerMember, per_member
from ..._base.per_trial import PerTrial
from ..._base.types import Floats, Key
from ..._models.base import Model
from ..._request.request import Request
from ..._step.marks import Marks
from ..base import Method
from ..work import Work

# A whole network's first round must see a few dozen of the rarest errors that are counted, which are 2% of trials.
FIRST_ROUND = 4_096


def whole_steps(steps: PerMember) -> PerMember:
    """As a horizon."""
    return per_member(np.round(np.minimum(steps, limits.HORIZON)).astype(int))


class Step(NamedTuple):
    dt: PerMember
    tolerance: PerMember
    """The bias to expect of it."""
    horizon: PerMember
    """In steps."""
    mean_steps: PerMember
    """Roughly, until a trial's last node decides."""
    may_not_end: bool = False
    """Whether only a trial run can tell that the thresholds are within reach."""
    timed: bool = False
    """Whether the step counts on decisions being timed inside it."""
    marks: Marks = Marks.deadline(math.inf)

    @property
    def cutoff(self) -> float | None:
        """As in a `Plan`."""
        return self.horizon * self.dt if self.may_not_end else None

    def shortened(self, shortenings: int, tolerance: float) -> "Step":
        """For the same trials, which last as long."""
        dt = per_member(self.marks.shortened(np.asarray(self.dt), tolerance, shortenings))
        horizon = whole_steps(self.horizon * self.dt / dt)
        return self._replace(dt=dt, horizon=horizon, mean_steps=self.mean_steps * self.dt / dt)


class Batch(NamedTuple):
    """Trials that are kept one by one, and share a step."""

    rows: Int[np.ndarray, "trials"]
    """Those that it holds. Trials are numbered in the order of the batches."""
    request: Request
    step: Step
    work: Callable[[np.ndarray, int, int], Work]
    """Of some of the rows, as the trials from a given number on, with the step shortened so many times."""
    correct: Int[np.ndarray, "*trials nodes"]


class NetworkMethod(Method):
    route = "joint"

    @abstractmethod
    def step(self, request: Request) -> Step:
        """One that serves all of its thresholds."""

    @abstractmethod
    def work(self, request: Request, step: Step, key: Key) -> Work: ...

    @abstractmethod
    def tabling(self, model: Model) -> "Tabling":
        """How values that differ in every trial enter its kernel."""

    def shortening(self, request: Request, step: Step, key: Key) -> Callable[[int], Work]:
        """The work, by the number of times that its step is shortened."""
        return cache(lambda count: self.work(request, step.shortened(count, request.accuracy.tolerance), key))

    def batch(self, rows: np.ndarray, request: Request, key: Key) -> Batch:
        """Of rows that are all alike."""
        step = self.step(request)
        work = self.shortening(request, step, key)
        return Batch(rows, request, step, lambda rows, first, shortenings: work(shortenings), request.correct)


class Tabling(NamedTuple):
    levels: str
    """The dotted name of the thresholds in its process."""
    any_noise: bool = False
    """Whether each node's noise may vary apart. Otherwise that would change the step's matrices."""
    jumps: Mapping[str, Floats | PerTrial] = {}
    """Further arrays of its process, by dotted name, that are sizes of evidence."""
    pushes: Mapping[str, Floats | PerTrial] = {}
    """And those that are drifts."""
    blank: Mapping[str, float] = {}
    """Arguments for the model, so that its process has those arrays."""
