"""Functions of a large sparse matrix, as polynomials in it; and the engine's form of such a matrix."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from .._base.arrays import staged
from .._engine.operators import Sparse

# A step may be up to this many relaxation times of the fastest mode. A series of the degree below still holds there.
LONGEST_RELAXATION = 50
_DEGREE = 60
# Entries of the matrix's square that are formed at once.
_STRIP = 20_000_000
# Each column of the engine's table is a pass over the state, so the rest of a long row is quicker as a list.
_WIDEST_TABLE = 16

OfRate = Callable[[np.ndarray], np.ndarray]


class Polynomial(NamedTuple):
    """A function of a sparse matrix, as a Chebyshev series in `scaled`."""

    scaled: sp.csr_array
    coefficients: np.ndarray

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        """By Clenshaw's recurrence."""
        near = np.zeros_like(x)
        far = np.zeros_like(x)
        for coefficient in self.coefficients[:0:-1]:
            near, far = coefficient * x + 2 * (self.scaled @ near) - far, near
        return self.coefficients[0] * x + self.scaled @ near - far


class Series:
    """For a symmetric matrix whose eigenvalues lie between 0 and `top`."""

    def __init__(self, matrix: sp.csr_array, top: float) -> None:
        self.top = top
        self.size = len(matrix.diagonal())
        self.scaled = sp.csr_array(matrix * (2 / top) - sp.eye_array(self.size))

    def _coefficients(self, function: OfRate, degree: int) -> np.ndarray:
        return chebyshev.chebinterpolate(lambda x: function((x + 1) * self.top / 2), degree)  # pyright: ignore

    def of(self, function: OfRate, error: float) -> Polynomial:
        """The shortest that is within `error`. It is exact at rate 0, so the pooled evidence is too."""
        full = self._coefficients(function, _DEGREE)
        left_out = np.cumsum(np.abs(full[::-1]))[::-1]
        kept = full[: max(int((left_out > error).sum()), 2)].copy()
        kept[0] += function(np.zeros(1))[0] - chebyshev.chebval(-1, kept)
        return Polynomial(self.scaled, kept)

    def diagonals(self, functions: Sequence[OfRate]) -> list[np.ndarray]:
        """To the fourth degree, which needs only the matrix's square. That may be dense, so it is formed in strips."""
        height = max(_STRIP // self.size, 1)
        parts = []
        for begin in range(0, self.size, height):
            rows = self.scaled[begin : begin + height]
            square = rows @ self.scaled
            parts.append([(left * right).sum(1) for left, right in ((rows, rows), (square, rows), (square, square))])
        first = self.scaled.diagonal()
        second, third, fourth = np.concatenate(parts, axis=1)
        # Chebyshev's T₀ to T₄, from the powers.
        basis = np.array(
            [np.ones(self.size), first, 2 * second - 1, 4 * third - 3 * first, 8 * fourth - 8 * second + 1]
        )
        return [self._coefficients(function, 4) @ basis for function in functions]


def as_sparse(matrix: sp.csr_array) -> Sparse:
    """The table is as wide as a third of the rows can fill."""
    lengths = np.diff(matrix.indptr)
    width = int(np.clip(np.quantile(lengths, 2 / 3), 1, _WIDEST_TABLE))
    rows = np.repeat(np.arange(len(lengths)), lengths)
    place = np.arange(len(rows)) - matrix.indptr[rows]
    early = place < width
    columns = np.zeros((width, len(lengths)), int)
    values = np.zeros((width, len(lengths)))
    columns[place[early], rows[early]] = matrix.indices[early]
    values[place[early], rows[early]] = matrix.data[early]
    return Sparse(*map(staged, (columns, values, rows[~early], matrix.indices[~early], matrix.data[~early])))
