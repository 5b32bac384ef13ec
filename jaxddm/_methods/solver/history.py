"""The passages of all finished steps, carried forward as Gaussians in the whitened state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .closure import Arrivals, Cell, Packed
from .loops import loop
from .small import Matrix, apply, identity, sandwich, times

POINTS = 2
"""Of each finished step."""
CHUNK = 6
"""Steps whose passages are then carried by one matrix. Reversing the loop need keep only that, at each step."""


class Passed(NamedTuple):
    """The stack is [points, sides, rows]. The fields are as in `Arrivals`, for the whole state."""

    size: Float[Array, "*stack"]
    surprise: Float[Array, "*stack"]
    mean: Float[Array, "modes *stack"]
    excess: Float[Array, "modes modes *stack"]

    @classmethod
    def none(cls, modes: int, rows: int, dtype: jnp.dtype) -> "Passed":
        shapes = ((), (), (modes,), (modes, modes))
        return cls(*(jnp.zeros((*shape, POINTS * CHUNK, 2, rows), dtype) for shape in shapes))

    @classmethod
    def within(cls, cell: Cell, new: Packed) -> "Passed":
        arrivals = cell.arrivals(new)
        return cls(arrivals.size, arrivals.surprise, arrivals.mean, arrivals.excess)

    def carried(self, carry: Float[Array, "modes modes rows"]) -> "Passed":
        """The noise restores what a free path's covariance loses, so the excess over that is simply carried."""
        carry = carry[:, :, None, None]
        return self._replace(mean=apply(carry, self.mean), excess=sandwich(carry, self.excess))

    def moments(self, score: Array, least_variance: Array) -> Float[Array, "modes modes sides sides rows"]:
        """From each side, on each side."""
        size, surprise, mean, excess = (each[..., None, :] for each in self)
        variance = jnp.maximum(1 + excess[0, 0], least_variance)
        return Arrivals(size, surprise, mean, excess[0], variance, excess).moments(score)


class Recent(NamedTuple):
    """What changes within a chunk."""

    passed: Passed
    carries: Float[Array, "modes modes chunks rows"]
    """To now, from the end of each earlier chunk."""

    def carried(self, carry: Matrix) -> "Recent":
        return Recent(self.passed.carried(carry), times(carry[:, :, None], self.carries))

    def with_step(self, place: Array, new: Passed) -> "Recent":
        def put(each: Array, values: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(each, values, POINTS * place, each.ndim - 3)

        return self._replace(passed=jax.tree.map(put, self.passed, new))

    def begun(self, chunk: Array) -> "Recent":
        """Once this chunk is stored."""
        carries = self.carries.at[:, :, chunk].set(identity(self.carries[:, :, 0]))
        return Recent(jax.tree.map(jnp.zeros_like, self.passed), carries)


def earlier_moments(
    filed: Passed, recent: Recent, chunk: Array, score: Array, least_variance: Array, reversible: bool
) -> Float[Array, "modes modes sides sides rows"]:
    """`filed` has a first axis of chunks, of which `chunk` are full."""

    def add(index: Array, total: Array, own: tuple[Passed, Matrix]) -> Array:
        part, carry = own
        part = jax.tree.map(lambda old, new: jnp.where(index < chunk, old, new), part.carried(carry), recent.passed)
        return total + part.moments(score, least_variance)

    none = jnp.zeros((*recent.carries.shape[:2], 2, *score.shape), score.dtype)
    chunks = (filed, jnp.moveaxis(recent.carries, 2, 0))
    return loop(lambda index, _: index <= chunk, add, none, len(filed.size), reversible, chunks)
