"""The matrices of one exact step, in the engine's units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from .._common.inputs import namespace
from .._common.types import Values
from .._engine.operators import Chebyshev, Dense, Sparse
from .._engine.staging import staged
from .._equation.flow import SMOOTH, Flow, dot, doubled, relaxed


class StepMatrices(NamedTuple):
    """Given x and y, the two ends of a step, the path sags by even·(x + y) + odd·(y − x) + drift_sag·drift."""

    decay: Values
    mix: Values
    integral: Values
    even: Values
    odd: Values
    drift_sag: Values
    variance: Values
    """Of each state at mid-step, over a Brownian bridge's."""
    pull: Values


def _fall(rate: Values) -> Values:
    return namespace(rate).exp(-rate)


def _sech_half(rate: np.ndarray) -> np.ndarray:
    return 2 * _fall(rate / 2) / (1 + _fall(rate))


def _variance(rate: np.ndarray) -> np.ndarray:
    return 2 * relaxed(rate) / (1 + _fall(rate))


# What a step does to a mode that decays at this rate per step.
_OF_RATE: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "decay": lambda rate: namespace(rate).expm1(-rate),
    "mix": lambda rate: relaxed(2 * rate) ** 0.5,
    "integral": relaxed,
    "even": lambda rate: (_sech_half(rate) - 1) / 2,
    "drift_sag": lambda rate: rate * relaxed(rate, 0.5) ** 2 / (1 + _fall(rate)),
}


def from_spectrum(flow: Flow, dt: Values) -> StepMatrices:
    rates, modes = flow.spectrum
    rates = rates * dt
    dense = {name: dot(modes * function(rates), modes.T) for name, function in _OF_RATE.items()}
    return StepMatrices(**dense, odd=None, variance=dot(modes**2, _variance(rates)), pull=-2 * dense["even"].diagonal())


def _gain(flow: Flow, covariance: Values, shared: Values) -> Values:
    """Of each state's midpoint on its own end, and on those of the states that are not smooth."""
    xp, eye, smooth = namespace(covariance), np.eye(flow.size), flow.heard > SMOOTH
    block = xp.where(smooth | smooth[:, None], eye, covariance)
    gain, heard = xp.split(xp.linalg.solve(block, xp.concatenate([shared, covariance], 1) * ~smooth[:, None]).T, 2)
    news = xp.where(smooth, covariance.diagonal() - (heard * covariance).sum(1), 1)
    return gain + (smooth * (shared.diagonal() - (gain * covariance).sum(1)) / news)[:, None] * (eye - heard)


def from_conditioning(flow: Flow, dt: Values) -> StepMatrices:
    """For any linear model, traced or not: condition the Gaussian midpoint on both ends."""
    half_decay, half_integral, half_covariance = flow.over(dt / 2)
    decay, integral, covariance = doubled(half_decay, half_integral, half_covariance)
    xp, eye = namespace(decay), np.eye(flow.size)
    shared = half_covariance + dot(half_decay, half_covariance)
    gain = _gain(flow, covariance, shared)
    from_end = gain - eye / 2
    from_begin = half_decay - dot(gain, decay) - from_end
    even = (from_end + from_begin) / 2
    return StepMatrices(
        decay=decay,
        mix=xp.linalg.cholesky(covariance / dt),
        integral=integral / dt,
        even=even,
        odd=(from_end - from_begin) / 2,
        drift_sag=(half_integral - dot(gain, integral)) / dt,
        variance=4 * (half_covariance.diagonal() - (gain * shared.T).sum(1)) / dt,
        pull=-2 * xp.diag(even if flow.correlation is None else dot(even, flow.correlation)),
    )


def from_euler(flow: Flow, dt: float) -> StepMatrices:
    eye = np.eye(flow.size)
    mix = eye if flow.correlation is None else np.linalg.cholesky(flow.correlation)
    return StepMatrices(-flow.dense * dt, mix, eye, None, None, None, None, None)


class Polynomial(NamedTuple):
    """A function of a sparse matrix, as a Chebyshev series in `scaled`."""

    scaled: Values
    coefficients: np.ndarray

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        near, far = np.zeros_like(x), np.zeros_like(x)
        for coefficient in self.coefficients[:0:-1]:
            near, far = coefficient * x + 2 * (self.scaled @ near) - far, near
        return self.coefficients[0] * x + self.scaled @ near - far


def from_polynomials(flow: Flow, dt: float, tolerance: float) -> StepMatrices:
    """For a large reversible model. Each series is exact at rate 0, so the pooled evidence is too."""
    top = max(flow.fastest_bound * dt, 1e-9)
    scaled = sp.csr_array(flow.sparse * (2 * dt / top) - sp.eye_array(flow.size))

    def series(function: Callable[[np.ndarray], np.ndarray], error: float) -> Polynomial:
        full = chebyshev.Chebyshev.interpolate(function, 60, (0, top)).coef  # pyright: ignore
        left_out = np.cumsum(np.abs(full[::-1]))[::-1]
        kept = full[: max(int((left_out > error).sum()), 2)].copy()
        kept[0] += function(np.zeros(1))[0] - chebyshev.chebval(-1, kept)
        return Polynomial(scaled, kept)

    # An error in the decay acts on rates, and so is held against the largest. The sag is itself a
    # small correction.
    errors = {"decay": min(top, 1) * tolerance / 200, "even": tolerance / 20, "drift_sag": tolerance / 20}
    functions = {name: series(function, errors.get(name, tolerance / 200)) for name, function in _OF_RATE.items()}
    diagonals = _chebyshev_diagonals(scaled)
    variance, pull = (
        chebyshev.chebinterpolate(lambda x, f=f: f((x + 1) * top / 2), 4) @ diagonals  # pyright: ignore
        for f in (_variance, lambda rate: 1 - _sech_half(rate))
    )
    return StepMatrices(**functions, odd=None, variance=variance, pull=pull)


def _chebyshev_diagonals(matrix: sp.csr_array) -> np.ndarray:
    """The diagonals of T₀ to T₄ of a symmetric matrix. Its square may be dense, so it is formed in strips."""
    size, parts = len(matrix.diagonal()), []
    for begin in range(0, size, height := max(20_000_000 // size, 1)):
        rows = matrix[begin : begin + height]
        square = rows @ matrix
        parts.append([(left * right).sum(1) for left, right in ((rows, rows), (square, rows), (square, square))])
    first, (second, third, fourth) = matrix.diagonal(), np.concatenate(parts, axis=1)
    return np.array([np.ones(size), first, 2 * second - 1, 4 * third - 3 * first, 8 * fourth - 8 * second + 1])


def as_operator(matrix: Values, size: int) -> Dense | Chebyshev:
    """The engine's form of a matrix, padded with zeros to `size` if it is dense."""
    if isinstance(matrix, Polynomial):
        return Chebyshev(as_sparse(matrix.scaled), staged(matrix.coefficients))
    return Dense(namespace(matrix).pad(matrix, (0, size - len(matrix))))


def as_sparse(matrix: sp.csr_array) -> Sparse:
    """The table is as wide as a third of the rows can fill."""
    entries: Values = matrix.tocoo()
    lengths = np.diff(matrix.indptr)
    width = int(np.clip(np.quantile(lengths, 2 / 3), 1, 16))
    place = np.arange(entries.nnz) - matrix.indptr[entries.row]
    early = place < width
    table: Values = np.zeros((width, len(lengths)), int), np.zeros((width, len(lengths)))
    for part, source in zip(table, (entries.col, entries.data), strict=True):
        part[place[early], entries.row[early]] = source[early]
    return Sparse(table[0], table[1], entries.row[~early], entries.col[~early], entries.data[~early])
