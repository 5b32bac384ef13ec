"""The few modes on which a node's equation is closed.

They are the evidence, and the sums of the state that best foretell it over every lag up to a decision's time. Whatever
else the state holds is replaced by its mean given those (Mori's projection). The modes give only the correlation
between two times: each time's own mean and variance come from the fine law.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._base.arrays import product
from .basis import eigen
from .free import Ladder
from .projection import Law
from .small import apply, cholesky

# Each variance is raised by so many roundings, so that directions which the noise never reaches can be whitened.
_ROUNDINGS = 64


class Modes(NamedTuple):
    """dy = −matrix·y dt + dW from a normal of covariance `scatter`. Rows are on the last axis."""

    matrix: Float[Array, "modes modes rows"]
    noise: Float[Array, "modes modes rows"]
    scatter: Float[Array, "modes modes rows"]
    output: Float[Array, "modes rows"]

    @property
    def forgetting(self) -> Float[Array, "rows"]:
        """The rate at which the evidence begins to lose what its noise has just added."""
        loud = apply(self.noise, self.output)
        return jnp.abs((apply(self.matrix, loud) * self.output).sum(0)) / (loud * self.output).sum(0)


def _chosen(
    law: Law, ladder: Ladder, survival: Array, covariance: Array, count: int
) -> Float[Array, "rows modes size"]:
    """The modes, as sums of the state. They are uncorrelated, and of unit variance."""
    size = covariance.shape[-1]
    root, inverse = (jnp.moveaxis(each, -1, 0) for each in cholesky(jnp.moveaxis(covariance, 0, -1)))
    own = product(law.output[:, None], root)
    own /= jnp.linalg.norm(own, axis=-1, keepdims=True)
    # A forecast's error counts against the noise that comes in over its lag, and each octave of lags counts alike.
    weights = jnp.sqrt(survival / ladder.gathered)
    forecasts = product((ladder.response * weights[..., None]).swapaxes(0, 1), root)
    forecasts -= product(product(forecasts, own.mT), own)
    worth = product(forecasts.mT, forecasts)
    # The evidence itself is put above all others.
    worth += (1 + 2 * jnp.trace(worth, axis1=1, axis2=2))[:, None, None] * product(own.mT, own)
    whitened = eigen(worth)[1][..., size - count :]
    sums = product(whitened.mT, inverse)
    # Sorted from slow to fast, float32 keeps the slow rates.
    sums = product(eigen(product(product(sums, law.noise), sums.mT))[1].mT, sums)
    # Each is made to rise with the evidence, which keeps the mirror of a `Frame` well defined.
    return jnp.where(product(sums, product(covariance, law.output[..., None])) < 0, -sums, sums)


def reduced(law: Law, ladder: Ladder, survival: Float[Array, "octaves rows"], count: int) -> Modes:
    # The state's covariance, over the times at which decisions come.
    deciding = -jnp.diff(survival, axis=0, prepend=1)
    weights = lax.stop_gradient(deciding / ladder.variance)
    covariance = (weights[..., None, None] * ladder.covariance).sum(0)
    eye = jnp.eye(covariance.shape[-1], dtype=covariance.dtype)
    covariance += lax.stop_gradient(
        eye * jnp.where(covariance > 0, _ROUNDINGS * np.finfo(np.float32).eps * covariance, 1)
    )
    sums = _chosen(*lax.stop_gradient((law, ladder, survival, covariance)), count)

    def of_modes(matrix: Array) -> Array:
        return product(product(sums, matrix), sums.mT)

    # The state's mean, for each unit of a mode. The modes' covariance is I to first order, and 2I − it is its inverse.
    regression = product(product(covariance, sums.mT), 2 * eye[:count, :count] - of_modes(covariance))
    matrix = product(product(sums, law.matrix), regression)
    noise = of_modes(law.noise)
    scatter = 0 * noise if law.scatter is None else of_modes(law.scatter)
    output = product(law.output[:, None], regression)[:, 0]
    return Modes(*(jnp.moveaxis(each, 0, -1) for each in (matrix, noise, scatter, output)))
