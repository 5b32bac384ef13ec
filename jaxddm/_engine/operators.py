"""Linear maps over the node axis, dense or sparse."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._common.types import Staged

State = Float[Array, "states channels lanes"]
T = TypeVar("T")
# Past this many states, a matrix product of its own is quicker than fusing one.
_MOST_WRITTEN_OUT = 16


def product(left: Array, right: Array) -> Array:
    """GPUs round float32 products to ten bits unless each one asks otherwise."""
    return jnp.matmul(left, right, precision="highest")


class Precise(eqx.Module):
    """A user's function, whose products are in full float32 too, unless one asks for less.

    Rounded to ten bits, the rows of a Laplacian would not sum to 0, and would act as a leak.
    """

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return self.function(*arguments)


class Dense(eqx.Module):
    matrix: Float[Array, "rows states"]

    def __call__(self, x: State) -> State:
        return product(self.matrix, x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])


class WrittenOut(Dense):
    """For a small matrix on an accelerator: products and sums, which fuse with the arithmetic around it."""

    def __call__(self, x: State) -> State:
        return (self.matrix[:, :, None, None] * x).sum(1)


def written_out(tree: T) -> T:
    def convert(leaf: object) -> object:
        return (
            WrittenOut(leaf.matrix) if isinstance(leaf, Dense) and leaf.matrix.shape[1] <= _MOST_WRITTEN_OUT else leaf
        )

    return jax.tree.map(convert, tree, is_leaf=lambda leaf: isinstance(leaf, Dense))


class Sparse(eqx.Module):
    """A square matrix. Each row's first few entries are a table, which fuses into one pass; the rest are a list."""

    table_columns: Int[Array, "width states"]
    table_values: Float[Array, "width states"]
    rows: Int[Array, "entries"]
    columns: Int[Array, "entries"]
    values: Float[Array, "entries"]

    def __call__(self, x: State) -> State:
        def terms(values: Array, columns: Array) -> Array:
            return values[:, None, None] * x.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)

        total = reduce(jnp.add, map(terms, self.table_values, self.table_columns))
        if not len(self.rows):
            return total
        return total.at[self.rows].add(terms(self.values, self.columns), indices_are_sorted=True)


class Chebyshev(eqx.Module):
    """Σ cⱼ Tⱼ(S), for a sparse S whose eigenvalues lie in [−1, 1]."""

    matrix: Sparse
    coefficients: Float[Array, "terms"]

    def __call__(self, x: State) -> State:
        def term(carry: tuple[State, State], coefficient: Array) -> tuple[tuple[State, State], None]:
            near, far = carry
            return (coefficient * x + 2 * self.matrix(near) - far, near), None

        # Clenshaw's recurrence. Do not unroll it: XLA then nests the gathers, which is 20 times slower at degree 12.
        last = (self.coefficients[-1] * x, jnp.zeros_like(x))
        (near, far), _ = jax.lax.scan(term, last, self.coefficients[-2:0:-1])
        return self.coefficients[0] * x + self.matrix(near) - far


Operator = Dense | Chebyshev


def each_matrix(decompose: Callable[[Array], PyTree], stack: Staged) -> PyTree:
    """One of `jnp.linalg`'s functions, for a stack that is not differentiated.

    On a CPU, jaxlib 0.10 shares out a stack from inside its thread pool, and waits. Two such calls at once, on two
    cores, wait for ever. So there the matrices go one by one.
    """
    stack = jax.lax.stop_gradient(stack)
    singly = jax.custom_batching.sequential_vmap(lambda matrix: decompose(matrix))
    for _ in stack.shape[:-2]:
        singly = jax.vmap(singly)
    return jax.lax.platform_dependent(stack, cpu=singly, default=decompose)
