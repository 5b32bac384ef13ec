"""What is asked of a method that steps all of a trial's nodes together."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._base.per_trial import PerTrial
from ..._base.types import Floats, Key
from ..._models.base import Model
from ..._stepping.joint_step import Step
from ..._stepping.request import Request
from ..base import Method
from ..work import Work

# A whole network's first round must see a few dozen of the rarest errors that are counted, which are 2% of trials.
FIRST_ROUND = 4_096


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
