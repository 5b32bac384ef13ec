"""What the runner asks of a set of trials, whether they are summed or kept."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Int

from .._engine.lanes import Reading
from .._methods.work import Work
from .._results.step_check import StepCheck
from .._stepping.step_size import Accuracy
from .driver import Share


class Pilot(NamedTuple):
    """A work whose trials might never end. A few of them show that at little cost."""

    work: Work
    cutoff: float
    decided: Callable[[Reading], Int[np.ndarray, "thresholds nodes"]]
    """Counts them in a reading."""


class Run(ABC):
    """Some trials: those that are still wanted, and what has come back."""

    accuracy: Accuracy
    shortenings: int
    pilots: list[Pilot]
    """Those that have not been tried yet."""
    networks: int = 1
    """Those of a bundle."""
    like: int = 0
    """A check has few trials, and takes the layout of a run of so many, so that it compiles nothing."""

    @abstractmethod
    def stages(self) -> Iterator[list[Share]]:
        """The trials that are still wanted. Each list must have come back before the next is asked for."""

    @abstractmethod
    def left(self) -> tuple[float, int]:
        """What they will take, in seconds of one core; and how many they are, for the progress bar."""

    @abstractmethod
    def seconds(self) -> float:
        """Of all its trials, run or not."""

    @abstractmethod
    def finer(self) -> Self:
        """A few further trials, at the next shorter step."""

    @abstractmethod
    def compare(self, finer: Any) -> StepCheck:
        """With what its own `finer` gave."""

    @abstractmethod
    def shorten(self) -> None:
        """Forget all that has come back, and take the next shorter step."""
