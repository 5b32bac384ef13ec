"""How evidence becomes a choice: by its sign, or by the lead of one alternative over the rest.

Evidence has a last axis of *channels*, and thresholds a first axis of *sides*. All that differs between the two kinds
is asked of these classes.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from .._base.types import Floats


class Choices(ABC):
    values: tuple[int, ...]
    """What results call each choice, in the order of the sides."""
    is_signed: ClassVar[bool]
    """Whether a choice is the sign of one number, with an upper and a lower threshold."""
    lead_variance: ClassVar[float]
    """Of what must reach a threshold, over one channel's."""
    scatter: ClassVar[float]
    """How much nearer to a threshold a uniform range of starts can come, as a share of its width."""

    @abstractmethod
    def signal(self, values: Float[Floats, "*rest channels"]) -> Float[Floats, "*rest"]:
        """How far drifts, or starts, are from favouring no choice."""

    @abstractmethod
    def leads(self, evidence: Float[Floats, "channels *rest"]) -> Float[Floats, "sides *rest"]:
        """The progress towards each side's threshold."""

    @property
    @abstractmethod
    def outward(self) -> Float[np.ndarray, "sides"]:
        """The sign of each side's threshold."""

    @abstractmethod
    def origin(self, start: Float[Floats, "nodes channels"]) -> Float[Floats, "nodes 1"]:
        """What to take from a threshold, once evidence is measured from its start."""

    @abstractmethod
    def nearest_two(self, distances: Float[np.ndarray, "sides *rest"]) -> Float[np.ndarray, "2 *rest"]: ...

    @abstractmethod
    def upper_and_lower(self, levels: Float[np.ndarray, "sides *rest"]) -> tuple[np.ndarray, np.ndarray | None]:
        """As results give them."""

    @abstractmethod
    def shown(self, evidence: Float[np.ndarray, "*rest channels"]) -> np.ndarray:
        """As results give it."""


class TwoSides(Choices):
    values = (1, -1)
    is_signed = True
    lead_variance = 1.0
    scatter = 0.5

    def signal(self, values: Floats) -> Floats:
        return np.abs(values[..., 0])

    def leads(self, evidence: Floats) -> Floats:
        return evidence * self.outward.reshape(2, *[1] * (evidence.ndim - 1))

    @property
    def outward(self) -> np.ndarray:
        return np.array([1.0, -1.0])

    def origin(self, start: Floats) -> Floats:
        return start

    def nearest_two(self, distances: np.ndarray) -> np.ndarray:
        return distances

    def upper_and_lower(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return levels[0], levels[1]

    def shown(self, evidence: np.ndarray) -> np.ndarray:
        return evidence[..., 0]


class Alternatives(Choices):
    """A race. A lead is the difference of two channels, so it has twice the variance, and twice the scatter."""

    is_signed = False
    lead_variance = 2.0
    scatter = 1.0

    def __init__(self, count: int) -> None:
        self.values = tuple(range(1, count + 1))

    def signal(self, values: Floats) -> Floats:
        return np.ptp(values, axis=-1)

    def leads(self, evidence: Floats) -> Floats:
        *_, second, first = np.sort(evidence, axis=0)
        return evidence - np.where(evidence == first, second, first)

    @property
    def outward(self) -> np.ndarray:
        return np.ones(len(self.values))

    def origin(self, start: Floats) -> Floats:
        # The boundary adds each channel's start back before it takes a lead.
        return np.zeros((len(start), 1))

    def nearest_two(self, distances: np.ndarray) -> np.ndarray:
        return np.sort(distances, axis=0)[:2]

    def upper_and_lower(self, levels: np.ndarray) -> tuple[np.ndarray, None]:
        return np.moveaxis(levels, 0, -1), None

    def shown(self, evidence: np.ndarray) -> np.ndarray:
        return evidence


def choices_of(channels: int) -> Choices:
    return TwoSides() if channels == 1 else Alternatives(channels)
