"""What the differentiable verbs share."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._common.inputs import is_traced

F = TypeVar("F", bound=Callable[..., Array] | None)


def opened(function: F, *examples: np.ndarray | np.float32) -> F:
    """A user's function as a pytree of the traced values that it refers to, so that derivatives reach them."""
    if function is None:
        return function
    plain = partial(function)
    if not is_traced(jax.make_jaxpr(plain)(*examples).consts):
        return function
    converted, hidden = jax.closure_convert(plain, *examples)
    return cast(F, jax.tree_util.Partial(lambda hidden, *values: converted(*values, *hidden), hidden))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _differentiated(value: Array, refusal: str) -> Array:
    return value


@_differentiated.defjvp
def _(refusal: str, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    raise ValueError(refusal)


def once_only(values: PyTree, refusal: str) -> PyTree:
    """For a rule of differentiation: the same values, which raise an error if the rule is itself differentiated."""
    return jax.tree.map(lambda leaf: _differentiated(leaf, refusal) if eqx.is_inexact_array(leaf) else leaf, values)
