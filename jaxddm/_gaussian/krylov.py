"""Rational Krylov spaces: a few vectors that hold exp(−matrix·t)·v at every time, however stiff the matrix."""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse import linalg

# The most states for which a dense factorization is quicker than iterating.
MOST_FACTORIZED = 2_000
# Places between the slowest shift and the fastest, in an order whose every beginning is well spread.
_PLACES = np.array([4, 1, 7, 2.5, 5.5, 0, 8, 3.25]) / 8


class Krylov:
    def __init__(self, matrix: sp.csr_array, slowest: float, fastest: float, floor: float) -> None:
        """`slowest` and `fastest` are the rates that matter, and no eigenvalue's real part is below `floor`."""
        self.matrix, self.size, self.floor = matrix, len(matrix.diagonal()), min(floor, 0)
        self.shifts = slowest * max(fastest / slowest, 1) ** _PLACES - self.floor
        self._solver = cache(self._solver)

    def _solver(self, index: int) -> Callable[[np.ndarray], np.ndarray]:
        """Of (matrix + shift)x = each row. It need not be exact, since the projection on what it finds is."""
        shifted = sp.csr_array(self.matrix + self.shifts[index] * sp.eye_array(self.size))
        if self.size <= MOST_FACTORIZED:
            inverse = scipy.linalg.inv(shifted.toarray().T, check_finite=False)
            return lambda rows: rows @ inverse
        scale = sp.diags_array(1 / shifted.diagonal())
        return lambda rows: np.array([linalg.lgmres(shifted, row, M=scale, rtol=1e-6, maxiter=20)[0] for row in rows])

    def project(self, vectors: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """For each unit vector, a basis that begins with it, [vectors, depth, size], and the matrix in that basis.

        Once a space is complete, its further vectors are zero.
        """
        basis = np.zeros((len(vectors), depth, self.size))
        basis[:, 0] = vectors
        for index in range(1, min(depth, self.size)):
            # One plain product keeps the first instant exact; it is what makes a follower's path smooth.
            last, known = basis[:, index - 1], basis[:, :index]
            fresh = (self.matrix @ last.T).T if index == 1 else self._solver((index - 2) % len(_PLACES))(last)
            before = np.linalg.norm(fresh, axis=1)
            for _ in range(2):
                fresh = fresh - ((known @ fresh[..., None]).mT @ known)[:, 0]
            norm = np.linalg.norm(fresh, axis=1)
            basis[:, index] = fresh / np.where(norm > 1e-10 * before, norm, np.inf)[:, None]
            if not basis[:, index].any():
                break
        return basis, basis @ (self.matrix @ basis.reshape(-1, self.size).T).T.reshape(basis.shape).mT
