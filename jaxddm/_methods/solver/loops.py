"""Loops that end when their work does, in two forms: JAX cannot run a `while_loop` backwards."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

T = TypeVar("T")


def loop(going: Callable[[Array, T], Array], body: Callable[[Array, T], T], state: T, most: int, reversible: bool) -> T:
    """Both functions take the turn's number. A `reversible` loop takes its `most` turns, and idles in the last."""
    if reversible:

        def turn(state: T, index: Array) -> tuple[T, None]:
            return lax.cond(going(index, state), body, lambda _, same: same, index, state), None

        return lax.scan(turn, state, jnp.arange(most, dtype=jnp.int32))[0]
    return lax.while_loop(
        lambda both: (both[0] < most) & going(*both), lambda both: (both[0] + 1, body(*both)), (jnp.int32(0), state)
    )[1]
