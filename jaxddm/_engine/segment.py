"""One step of a path, as the dynamics hand it to the boundary and the recorder."""

from typing import NamedTuple

from jaxtyping import Array, Float

from .operators import State

Lanes = Float[Array, "lanes"]


class Segment(NamedTuple):
    before: State
    after: State
    clock: Lanes
    """When the step begins."""
    sag: State | None = None
    """The expected midpoint of the path, less the midpoint of the straight line."""
    span: Lanes | float = 1.0
    """How long the step lasts."""
    exponentials: State | None = None
    """Exponentials of mean 2, for a boundary that takes them."""
    pooled: Float[Array, "1 lanes"] | None = None
    """The network's pooled evidence at the step's end, if the state is one node's and so cannot give it."""


def plus(value: Array, extra: Array | None) -> Array:
    """A term that a model lacks is None, and costs nothing."""
    return value if extra is None else value + extra
