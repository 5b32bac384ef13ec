"""The modes' free law from one time to the next, and the coordinates in which it is a standard normal."""

from typing import NamedTuple

import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import lax
from jaxtyping import Array, Float

from .loops import loop
from .modes import Modes
from .small import Matrix, apply, cholesky, flipped, identity, outer, sandwich, times

# The series is summed over a time that keeps ‖matrix‖·time under 2⁻⁴. The first term left out is then 2⁻¹⁶/5!, or 10⁻⁷.
_TERMS = 4
_LOG2_SHORT = 4
_MOST_DOUBLINGS = 24
MOST_RELAXATIONS = 2.0 ** (_MOST_DOUBLINGS - 2)
"""In one step. The series' error is 10⁻⁴ there."""


class Frame(NamedTuple):
    covariance: Matrix
    root: Matrix
    """From a standard normal, whose first entry is the evidence over its deviation, to the modes."""
    whitener: Matrix
    """Its inverse."""

    @classmethod
    def of(cls, covariance: Matrix, output: Float[Array, "modes *stack"]) -> "Frame":
        root, inverse = cholesky(covariance)
        own = apply(flipped(root), output)
        # Householder's mirror takes the evidence's direction to the first axis.
        normal = own * lax.rsqrt((own**2).sum(0)) + identity(root)[0]
        mirror = outer(normal, normal / normal[0]) - identity(root)
        return cls(covariance, times(root, mirror), times(mirror, inverse))


def transitions(modes: Modes, lags: Float[Array, "lags rows"], reversible: bool = False) -> tuple[Matrix, Matrix]:
    """exp(−matrix·lag), and the covariance that the noise adds: `_gaussian.transition`, with the stack last."""
    matrix = modes.matrix[:, :, None]
    noise = modes.noise[:, :, None]
    # A row that has failed must not set the others' doublings.
    size = jnp.nan_to_num(lax.stop_gradient(jnp.abs(matrix).sum(1).max(0) * lags), posinf=0).max()
    count = unvmap_max(jnp.clip(jnp.ceil(jnp.log2(size)) + _LOG2_SHORT, 0, _MOST_DOUBLINGS).astype(jnp.int32))
    short = lags / (1 << count)

    def bracket(index: Array, inner: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        share = short / (_TERMS - index)
        moved = times(matrix, inner[1])
        return -matrix - times(matrix, inner[0]) * share, noise - (moved + flipped(moved)) * share

    def double(_: Array, parts: tuple[Matrix, Matrix], __: None) -> tuple[Matrix, Matrix]:
        decay, added = parts
        return 2 * decay + times(decay, decay), added + sandwich(decay + identity(decay), added)

    decay, added = lax.fori_loop(0, _TERMS - 1, bracket, (0 * short - matrix, 0 * short + noise))
    first = (decay * short, added * short)
    decay, added = loop(lambda index, _: index < count, double, first, _MOST_DOUBLINGS, reversible)
    return decay + identity(decay), added
