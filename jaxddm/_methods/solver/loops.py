"""Loops that end when their work does, in two forms: JAX cannot run a `while_loop` backwards."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

T = TypeVar("T")


def loop(
    going: Callable[[Array, T], Array],
    body: Callable[[Array, T, PyTree], T],
    state: T,
    most: int,
    reversible: bool,
    inputs: PyTree = None,
) -> T:
    """Both functions take the turn's number, and `body` takes the turn's own row of `inputs` too.

    A `reversible` loop takes its `most` turns, and idles in the last. Only each turn's first state is kept, and the
    rest is computed again on the way back.
    """
    if reversible:

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def turn(state: T, given: tuple[Array, PyTree]) -> tuple[T, None]:
            index, row = given
            return lax.cond(going(index, state), body, lambda _, same, __: same, index, state, row), None

        return lax.scan(turn, state, (jnp.arange(most, dtype=jnp.int32), inputs))[0]

    def advanced(both: tuple[Array, T]) -> tuple[Array, T]:
        index, state = both
        return index + 1, body(index, state, jax.tree.map(lambda each: each[index], inputs))

    return lax.while_loop(lambda both: (both[0] < most) & going(*both), advanced, (jnp.int32(0), state))[1]
