"""Linear maps over the node axis, dense or sparse."""

from functools import reduce
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base.arrays import product

State = Float[Array, "states channels lanes"]
T = TypeVar("T")
# Past this many states, a matrix product of its own is quicker than fusing one.
_MOST_WRITTEN_OUT = 16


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
