"""The exact Gaussian flow of a linear model, in units of each state's own noise."""

from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import TypeVar

import jax
import numpy as np
import scipy.sparse as sp
import scipy.special
from jax import lax

from .._common.inputs import is_traced, namespace
from .._common.types import Values
from ..graphs._network import Entries
from .sde import SDE

# A state is smooth if the noise that it hears is so many times its own. The end of its step then gives away the
# integral of its speakers' paths, which would be nothing like bridges, so their crossings are judged without it.
SMOOTH = 3.0
_TERMS = 10

T = TypeVar("T")


class Flow:
    """dx = (drift − matrix·x) dt + dW from x = 0, for x = (evidence − start)/noise."""

    def __init__(self, sde: SDE) -> None:
        rows, columns, values, self.size = sde.matrix
        self.entries = Entries(rows, columns, values * (sde.noise[columns] / sde.noise[rows]), self.size)
        self.correlation, self.noise, self.starts = sde.correlation, sde.noise, np.array(sde.starts)
        self._sde = sde

    @cached_property
    def plain(self) -> sp.csr_array:
        """The matrix in the user's units, where its size does not depend on how unequal the noises are."""
        return self._sde.matrix.sparse()

    @cached_property
    def sparse(self) -> sp.csr_array:
        return self.entries.sparse()

    @cached_property
    def dense(self) -> Values:
        return self.entries.dense()

    @cached_property
    def drifts(self) -> Values:
        """[sections, states, channels]"""
        sde = self._sde
        matrix = self.dense if is_traced(self.entries.values, sde.start) else self.sparse
        return sde.drifts / sde.noise[:, None] - dot(matrix, sde.start / sde.noise[:, None])

    @property
    def changes(self) -> Values:
        """What is added to the drift as each section begins."""
        return namespace(self.drifts).concatenate([self.drifts[:1], self.drifts[1:] - self.drifts[:-1]])

    @cached_property
    def leak(self) -> np.ndarray:
        """The rate at which each node forgets when all agree."""
        leak = self.plain.sum(1)
        return np.where(np.abs(leak) > 1e-12 * np.abs(self.plain.diagonal()), leak, 0)

    @property
    def may_grow(self) -> bool:
        """Whether the evidence might grow exponentially."""
        return is_traced(self._sde.matrix.values) or bool(self.leak.min() < 0)

    @cached_property
    def is_reversible(self) -> bool:
        """Whether the matrix is symmetric and the noise independent, so that eigenvectors decouple it."""
        if self.correlation is not None or is_traced(self.entries.values):
            return False
        return bool(abs(self.sparse - self.sparse.T).max() <= 1e-12 * abs(self.sparse).max())

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Rates and modes, of a reversible flow."""
        rates, modes = np.linalg.eigh(self.dense)
        # Rounding leaves a conserved mode with a rate of ±1e-16, which would show over long times.
        return np.where(np.abs(rates) < 1e-13 * np.abs(rates).max(), 0, rates), modes

    @cached_property
    def fastest_bound(self) -> float:
        """Gershgorin's bound on the rates."""
        return float(abs(self.plain).sum(1).max())

    @cached_property
    def stiffness(self) -> np.ndarray:
        """How fast noise bends each state's path: √(AQAᵀ)ₖₖ."""
        if self.correlation is None:
            return np.sqrt((self.sparse * self.sparse).sum(1))
        return np.sqrt(((self.sparse @ self.correlation) * self.dense).sum(1))

    @cached_property
    def rate(self) -> np.ndarray:
        """How fast each state relaxes. It is the stiffness, unless louder neighbours raise that."""
        if self.correlation is not None:
            return self.stiffness
        return np.minimum(np.sqrt((self.plain * self.plain).sum(1)), self.stiffness)

    @cached_property
    def heard(self) -> Values:
        """The noise that reaches each state, from up to eight links away, over its own; at least 1."""
        xp, own = namespace(self.entries.values), self.noise**2
        if self.correlation is not None:
            return np.ones(self.size)
        squares, variance = (self.plain if xp is np else self._sde.matrix.dense()) ** 2, own
        for _ in range(8):
            variance = xp.maximum(dot(squares, variance) / (squares.sum(1) + 1e-30), own)
        return xp.sqrt(variance / own)

    @cached_property
    def exposure(self) -> np.ndarray:
        """How fast each state's listeners learn its path, past what `stiffness` allows for; and those left out do."""
        if self.correlation is not None or self.is_reversible:
            return np.zeros((2, self.size))
        links = self.plain.tocoo()
        ratio = self.noise[links.col] / self.noise[links.row]
        smooth = (self.heard > SMOOTH)[links.row] & (links.row != links.col)
        weights = (np.where(smooth, np.minimum(ratio, SMOOTH), ratio) ** 2, smooth | (ratio > SMOOTH))
        seen, hidden = (np.bincount(links.col, links.data**2 * each, self.size) for each in weights)
        return np.sqrt([np.maximum(seen - self.stiffness**2, 0), hidden])

    def moments(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean, [states, channels], and covariance of the evidence itself, in the user's units."""
        lags, noise = time - self.starts[self.starts <= time], self.noise[:, None]
        pairs = zip(lags, self.changes, strict=False)
        if self.is_reversible:
            rates, modes = self.spectrum
            mean = modes @ sum(relaxed(rates, lag)[:, None] * (modes.T @ change) for lag, change in pairs)
            covariance = (modes * relaxed(2 * rates, time)) @ modes.T
        else:
            _, integral, covariance = self.over(time)
            mean = sum((integral if lag == time else self.over(lag)[1]) @ change for lag, change in pairs)
        return self._sde.start + noise * mean, covariance * noise * noise.T

    def over(self, time: Values) -> tuple[Values, Values, Values]:
        """P − I, ∫P and the covariance gathered over `time`, where P = exp(−matrix·time).

        Each is a Taylor series over a short time, which is then doubled. Unlike eigenvectors, that has
        gradients at repeated eigenvalues, and it compiles far sooner than a matrix exponential.
        """
        matrix, xp = self._sde.matrix.dense(), namespace(self.entries.values, time)
        doublings = 7 if xp is not np else max(0, int(np.log2(np.abs(matrix).sum(1).max() * time + 1e-9) + 4))
        short, scale, eye = time / 2**doublings, self.noise[:, None] / self.noise.max(), xp.eye(self.size)
        noise = (eye if self.correlation is None else self.correlation) * scale * scale.T

        def term(index: Values, sums: tuple[Values, Values]) -> tuple[Values, Values]:
            integral, moved = (dot(matrix, each) * (short / (_TERMS - index)) for each in sums)
            return eye - integral, noise - moved - moved.T

        integral, covariance = (each * short for each in repeated(_TERMS - 1, term, (eye, noise), xp))
        result = repeated(
            doublings, lambda _, parts: doubled(*parts), (-dot(matrix, integral), integral, covariance), xp
        )
        return result[0] * scale.T / scale, result[1] * scale.T / scale, result[2] / scale / scale.T


def repeated(count: int, function: Callable[[Values, T], T], value: T, xp: ModuleType) -> T:
    """A loop that JAX compiles once, if `xp` is JAX's."""
    if xp is not np:
        return lax.fori_loop(0, count, function, jax.tree.map(lambda leaf: xp.asarray(leaf, float), value))
    for index in range(count):
        value = function(index, value)
    return value


def doubled(decay: Values, integral: Values, covariance: Values) -> tuple[Values, Values, Values]:
    """`Flow.over`, for twice the time."""
    carried = covariance + dot(decay, covariance)
    covariance = covariance + carried + dot(carried, decay.T)
    return 2 * decay + dot(decay, decay), 2 * integral + dot(decay, integral), (covariance + covariance.T) / 2


def dot(left: Values, right: Values) -> Values:
    xp = namespace(left, right)
    return left @ right if xp is np else xp.matmul(left, right, precision="highest")


def relaxed(rate: Values, time: Values = 1.0) -> Values:
    """(1 − exp(−rate·time))/rate, which is `time` at rate 0."""
    if (xp := namespace(rate, time)) is np:
        return time * scipy.special.exprel(-rate * time)
    power = xp.where(rate * time == 0, 1e-20, rate * time)
    return -time * xp.expm1(-power) / power
