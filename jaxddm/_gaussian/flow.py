"""The exact Gaussian flow of a linear model, in units of each state's own noise."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from .._base.bundle import LONE, Bundle
from .._base.inputs import is_traced, namespace
from .._base.types import Floats
from .._models.sde import SDE
from ..graphs._network import Entries
from .transition import SMOOTH, dot, relaxed, transition

# Sums and eigenvalues that should be 0 come out as so much of the largest term, at most: a thousand roundings.
ROUNDING = 1e-13
# Noise is followed through this many links. A node further from all loud ones is taken to hear none of them.
_HEARD_LINKS = 8


class Flow:
    """dx = (drift − matrix·x) dt + dW from x = 0, for x = (evidence − start)/noise."""

    def __init__(self, sde: SDE, bundle: Bundle = LONE) -> None:
        self.bundle = bundle
        rows, columns, values, self.size = sde.matrix
        self.entries = Entries(rows, columns, values * (sde.noise[columns] / sde.noise[rows]), self.size)
        self.correlation = sde.correlation
        self.noise = sde.noise
        self.starts = np.array(sde.starts)
        self._sde = sde

    @cached_property
    def plain(self) -> sp.csr_array:
        """The matrix in the user's units, where its size does not depend on how unequal the noises are."""
        return self._sde.matrix.sparse()

    @cached_property
    def sparse(self) -> sp.csr_array:
        return self.entries.sparse()

    @cached_property
    def dense(self) -> Floats:
        return self.entries.dense(self.bundle)

    @cached_property
    def drifts(self) -> Float[Floats, "sections states channels"]:
        """The pull on the start counts as a drift, since x is measured from there."""
        sde = self._sde
        matrix = self.dense if is_traced(self.entries.values, sde.start) else self.sparse
        return sde.drifts / sde.noise[:, None] - dot(matrix, sde.start / sde.noise[:, None])

    @property
    def changes(self) -> Float[Floats, "sections states channels"]:
        """What is added to the drift as each section begins."""
        return namespace(self.drifts).concatenate([self.drifts[:1], self.drifts[1:] - self.drifts[:-1]])

    @cached_property
    def leak(self) -> np.ndarray:
        """The rate at which each node forgets when all agree."""
        leak = self.plain.sum(1)
        return np.where(np.abs(leak) > 10 * ROUNDING * np.abs(self.plain.diagonal()), leak, 0)

    @property
    def may_grow(self) -> bool:
        """Whether the evidence might grow exponentially."""
        return is_traced(self._sde.matrix.values) or bool(self.leak.min() < 0)

    @cached_property
    def is_reversible(self) -> bool:
        """Whether the matrix is symmetric and the noise independent, so that eigenvectors decouple it."""
        if self.correlation is not None or is_traced(self.entries.values):
            return False
        return bool(abs(self.sparse - self.sparse.T).max() <= 10 * ROUNDING * abs(self.sparse).max())

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Rates and modes, of a reversible flow; or stacks of them, for a bundle."""
        rates, modes = np.linalg.eigh(self.dense)
        # Rounding leaves a conserved mode with a rate of ±1e-16, which would show over long times.
        return np.where(np.abs(rates) < ROUNDING * np.abs(rates).max(-1, keepdims=True), 0, rates), modes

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
    def heard(self) -> Floats:
        """The noise that reaches each state, over its own; at least 1.

        In each round a state takes the mean of its speakers' variances, weighted by the squares of the links.
        """
        xp = namespace(self.entries.values)
        own = self.noise**2
        if self.correlation is not None:
            return np.ones(self.size)
        squares = (self.plain if xp is np else self._sde.matrix.dense()) ** 2
        variance = own
        for _ in range(_HEARD_LINKS):
            variance = xp.maximum(dot(squares, variance) / (squares.sum(1) + 1e-30), own)
        return xp.sqrt(variance / own)

    @cached_property
    def exposure(self) -> np.ndarray:
        """How fast each state's listeners learn its path, past what `stiffness` allows for; and those left out do.

        A listener's end of a step tells of its speaker's path, at the rate link × speaker's noise / listener's noise.
        The bridge is conditioned on it unless the listener is `SMOOTH`, and neither case is quite right.
        """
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
        lags = time - self.starts[self.starts <= time]
        noise = self.noise[:, None]
        pairs = zip(lags, self.changes, strict=False)
        if self.is_reversible:
            rates, modes = self.spectrum
            mean = modes @ sum(relaxed(rates, lag)[:, None] * (modes.T @ change) for lag, change in pairs)
            covariance = (modes * relaxed(2 * rates, time)) @ modes.T
        else:
            _, integral, covariance = self.over(time)
            mean = sum((integral if lag == time else self.over(lag)[1]) @ change for lag, change in pairs)
        return self._sde.start + noise * mean, covariance * noise * noise.T

    def over(self, time: Floats | float) -> tuple[Floats, Floats, Floats]:
        """The three parts of the `Transition` over this time."""
        # The series is summed in the user's units, where the matrix's size does not depend on how unequal the noises
        # are.
        scale = self.noise[:, None] / self.noise.max()
        correlation = np.eye(self.size) if self.correlation is None else self.correlation
        decay, integral, covariance = transition(self._sde.matrix.dense(), time, correlation * scale * scale.T, True)
        assert integral is not None and covariance is not None
        return decay * scale.T / scale, integral * scale.T / scale, covariance / scale / scale.T
