"""Linear maps over the node axis, dense or sparse."""

from functools import reduce
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

State = Float[Array, "states channels lanes"]
T = TypeVar("T")
_MOST_WRITTEN_OUT = 16


class Dense(eqx.Module):
    matrix: Float[Array, "rows states"]

    def __call__(self, x: State) -> State:
        # GPUs round float32 products to ten bits unless each one asks otherwise.
        flat = jnp.matmul(self.matrix, x.reshape(len(x), -1), precision="highest")
        return flat.reshape(-1, *x.shape[1:])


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


class Pool(eqx.Module):
    """The weighted mean of each node's component. `component` is None when there is only one."""

    weights: Float[Array, "states"]
    component: Int[Array, "states"] | None

    def __call__(self, x: State) -> Float[Array, "#states lanes"]:
        if self.component is None:
            return Dense(self.weights[None])(x)[:, 0]
        totals = jax.ops.segment_sum(self.weights[:, None] * x[:, 0], self.component, len(x))
        return totals[self.component]


class Companion(eqx.Module):
    """Stands in for a `Pool` when a node runs alone: its second state is the pooled evidence."""

    def __call__(self, x: State) -> Float[Array, "1 lanes"]:
        return x[1]


Operator = Dense | Chebyshev
