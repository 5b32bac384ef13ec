"""The first seam: a state and one step's noise give the next state."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from .operators import Operator, State


class Segment(NamedTuple):
    """What a boundary needs to know of one step."""

    before: State
    after: State
    clock: Float[Array, "lanes"]
    """When the step begins."""
    sag: State | None = None
    """The expected midpoint of the path, less the midpoint of the straight line."""
    span: Float[Array, "lanes"] | float = 1.0
    """How long the step lasts."""
    luck: State | None = None
    """Exponentials of mean 2, for a boundary that takes them."""


class Dynamics(eqx.Module):
    def noise_rows(self, states: int) -> int:
        """How many rows of normals a step takes."""
        return states

    def init(self, x: State, drift: State | None) -> Any:
        """The state of trials that begin at `x`, with `drift` added to the model's own."""
        return x, drift

    @abstractmethod
    def step(self, state: Any, noise: State, clock: Float[Array, "lanes"]) -> tuple[Any, Segment]:
        """Take one step."""


class Bend(eqx.Module):
    """The sag of a linear model's path, given both of its ends."""

    even: Operator
    odd: Operator | None
    """Zero, and so left out, when the model is reversible."""
    offset: State
    per_drift: Operator | None


class LinearStep(Dynamics):
    """x ← x + (P − I)x + c + Cz.

    P − I is kept apart from the identity: rounding P itself to float32 would add a false leak.
    """

    decay: Operator
    push: State
    mix: Operator
    per_drift: Operator | None
    bend: Bend | None

    def init(self, x: State, drift: State | None) -> tuple[State, State | None, State | None]:
        if drift is None or self.per_drift is None:
            return x, None, None
        bent = self.bend.per_drift(drift) if self.bend and self.bend.per_drift else None
        return x, self.per_drift(drift), bent

    def step(self, state: Any, noise: State, clock: Float[Array, "lanes"]) -> tuple[Any, Segment]:
        x, own_push, own_sag = state
        y = x + (self.decay(x) + plus(self.push, own_push) + self.mix(noise))
        sag = None
        if self.bend is not None:
            sag = self.bend.even(x + y) + plus(self.bend.offset, own_sag)
            if self.bend.odd is not None:
                sag = sag + self.bend.odd(y - x)
        return (y, own_push, own_sag), Segment(x, y, clock, sag)


def plus(value: Array, extra: Array | None) -> Array:
    return value if extra is None else value + extra
