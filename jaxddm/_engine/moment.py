"""The moment of a crossing, inside its step."""

import jax.numpy as jnp
from jaxtyping import Array


def bridge_moment(first: Array, last: Array, normal: Array, uniform: Array) -> Array:
    """When a Brownian bridge that crosses does so, as a share τ of the step.

    τ/(1 − τ) is inverse Gaussian, with mean first/|last| and shape first². It is drawn by the method
    of Michael, Schucany and Haas (1976), rearranged so that neither distance divides.
    """
    a = jnp.maximum(first, 1e-12)
    b = jnp.abs(last)
    product = a * b
    half_square = normal * normal / 2
    root = product + half_square + jnp.sqrt(half_square * (half_square + 2 * product))
    early = uniform * (root + product) <= root
    return jnp.nan_to_num(jnp.where(early, a * a / (a * a + root), root / (root + b * b)), nan=0.5)
