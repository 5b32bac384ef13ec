"""What planning asks of a kind of step."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from .._base.types import Stepping
from .._engine.boundary import Bridge
from .._gaussian.flow import Flow
from .._models.sde import SDE
from .bias import Features, Length, Scales, Terms
from .dynamics import Dynamics
from .units import Units


class Stepper(NamedTuple):
    dynamics: Dynamics
    bridge: Bridge | None
    """None if thresholds are tested at the steps' ends alone."""


class Scheme(ABC):
    """A kind of step: its arrays, how long it may be, and the bias that it leaves."""

    stepping: ClassVar[Stepping] = "exact"
    moment: ClassVar[float] = 0.5
    """Where in its step a decision is put, unless that is drawn."""
    always_timed: ClassVar[bool] = False
    """Whether it is always drawn."""
    is_smooth: ClassVar[bool] = True
    """Whether the paths are differentiable in the model's parameters."""

    def __init__(self, sde: SDE, sparse: bool) -> None:
        self.sde = sde
        self.sparse = sparse

    @abstractmethod
    def arrays(self, units: Units) -> Stepper: ...

    @abstractmethod
    def terms(self, dt: Length, scales: Scales, features: Features) -> Terms:
        """Of its bias."""

    def longest_stable(self, flow: Flow) -> float:
        return math.inf

    @property
    def event_rate(self) -> float:
        """Of events that cut a step short, in a unit of time."""
        return 0.0

    @property
    def jumps(self) -> tuple[float, ...]:
        """Times on which a step ends."""
        return ()

    @property
    def is_foreseeable(self) -> bool:
        """Whether the Gaussian law tells for sure how long trials last."""
        return self.sde.is_linear and not self.sparse

    def check(self, flow: Flow, dt: float) -> None:
        if dt > (longest := self.longest_stable(flow)):
            raise ValueError(
                f"dt is {dt:g}, and this scheme is unstable past {longest:.3g} on so strongly coupled a model. "
                "Use a smaller dt, or leave it out."
            )
