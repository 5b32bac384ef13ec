"""The kernel's side of a kind of step: a state and one step's noise give the next state."""

from abc import abstractmethod

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._engine.operators import Dense, Operator, State
from .._engine.segment import Segment, plus

# Evidence runs on after a decision, and under positive feedback it would overflow.
CEILING = 1e10


class Dynamics(eqx.Module):
    @property
    def gains_by_unrolling(self) -> bool:
        """On an accelerator. Most steps gain too little for the longer compilation."""
        return False

    def noise_rows(self, states: int) -> int:
        """How many rows of normals a step takes."""
        return states

    def init(self, x: State, drift: State | None) -> PyTree:
        """The state of trials that begin at `x`, with `drift` added to the model's own."""
        return x, drift

    @abstractmethod
    def step(self, state: PyTree, noise: State, clock: Float[Array, "lanes"]) -> tuple[PyTree, Segment]:
        """Take one step."""


class Piecewise(eqx.Module):
    """A vector that changes at some of the steps."""

    edges: Float[Array, "changes"]
    values: Float[Array, "changes+1 states channels"]

    def __call__(self, clock: Float[Array, "lanes"]) -> State:
        if not len(self.edges):
            return self.values[0, ..., None]
        row = (clock >= self.edges[:, None]).sum(0, dtype=jnp.int32)
        return jnp.moveaxis(self.values, 0, -1).at[..., row].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Bend(eqx.Module):
    """The sag of a linear model's path, given both of its ends."""

    even: Operator
    odd: Operator | None
    """Zero, and so left out, when the model is reversible."""
    offset: Piecewise
    per_drift: Operator | None


class LinearStep(Dynamics):
    """x ← x + (P − I)x + c + Cz.

    P − I is kept apart from the identity: rounding P itself to float32 would add a false leak.
    """

    decay: Operator
    push: Piecewise
    mix: Operator
    per_drift: Operator | None
    bend: Bend | None
    may_grow: bool = eqx.field(static=True)

    @property
    def gains_by_unrolling(self) -> bool:
        return isinstance(self.mix, Dense)

    def init(self, x: State, drift: State | None) -> tuple[State, State | None, State | None]:
        """A trial's own drift adds the same push and the same sag to every step, so those are found once."""
        if drift is None or self.per_drift is None:
            return x, None, None
        bent = self.bend.per_drift(drift) if self.bend and self.bend.per_drift else None
        return x, self.per_drift(drift), bent

    def step(self, state: PyTree, noise: State, clock: Float[Array, "lanes"]) -> tuple[PyTree, Segment]:
        x, own_push, own_sag = state
        y = x + (self.decay(x) + plus(self.push(clock), own_push) + self.mix(noise))
        if self.may_grow:
            y = jnp.clip(y, -CEILING, CEILING)
        sag = None
        if self.bend is not None:
            sag = self.bend.even(x + y) + plus(self.bend.offset(clock), own_sag)
            if self.bend.odd is not None:
                sag = sag + self.bend.odd(y - x)
        return (y, own_push, own_sag), Segment(x, y, clock, sag)
