"""What every method offers, and what it hands to the runner."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._base.bundle import PerMember
from .._base.types import Key, RouteName, Stepping
from .._stepping.request import Request
from .jobs import Jobs


class Plan(NamedTuple):
    """The jobs that answer a request.

    Arrays are [thresholds, columns]: the nodes asked for, and then the group rules.
    """

    request: Request
    route: RouteName
    plain: Jobs
    tilted: Jobs
    """For error rates that the plain trials cannot give."""
    posterior: Bool[np.ndarray, "thresholds columns"]
    """Where the plain trials' errors are weighed, not counted."""
    log_bound: Float[np.ndarray, "thresholds columns"]
    """On error rates that are proved negligible; infinite elsewhere."""
    tolerance: PerMember
    """The bias to expect."""
    first_round: int
    """Trials enough to tell how many more a target needs."""
    cutoff: float | None = None
    """The time at which trials are cut off, if only a trial run can tell that they end before it."""
    stepping: Stepping = "exact"
    suspect: bool = False
    """Whether a step that the user gave looks too long for a drift function, whose bias is the least well foreseen."""

    @property
    def jobs(self) -> tuple[Jobs, Jobs]:
        return self.plain, self.tilted

    @property
    def steps(self) -> Float[np.ndarray, "2 thresholds columns"]:
        """Of the plain trials and of the tilted; 0 where there are none."""
        return np.array([jobs.spread([work.dt for work in jobs.works]) for jobs in self.jobs])

    @property
    def shortenings(self) -> int:
        """How many times the steps have been shortened from the first guess."""
        return self.plain.shortenings

    def shortened(self, times: int = 1) -> "Plan":
        plan = self
        for _ in range(times):
            plan = plan._replace(plain=plan.plain.shortened(), tilted=plan.tilted.shortened())
        return plan


class Forecast(NamedTuple):
    """Seconds of one core, before any planning. Zeros mean that planning is quick enough to wait for."""

    planning: float = 0.0
    trial: float = 0.0


class CannotServeError(ValueError):
    """What only planning could show. Unless the user named this route, the next cheapest is tried."""


class Method(ABC):
    """A way from a request to its sums. It holds no state."""

    route: ClassVar[RouteName]
    """What users call it."""

    @abstractmethod
    def obstacle(self, request: Request) -> str | None:
        """What in the request it cannot serve, to end the sentence "It cannot serve …"."""

    @abstractmethod
    def cost(self, request: Request) -> PerMember:
        """Node-steps of a small graph, for each unit of a trial's time. That time is much the same by any method."""

    @abstractmethod
    def plan(self, request: Request, key: Key, size: int | None) -> Plan:
        """It may pad a network to `size` nodes, so that graphs of several sizes share a kernel."""

    def forecast(self, request: Request) -> Forecast:
        return Forecast()
