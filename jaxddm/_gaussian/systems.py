"""The small Gaussian systems that stand for a node's noise, and their exact steps."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import may_overflow
from .flow import ROUNDING
from .grid import Grid, from_here_on, unit_times
from .transition import SMOOTH, midpoint, mode_decay, mode_sag, mode_variance, relaxed, transition

# Enough for any lag that the engine's clock can count.
LAG_OCTAVES = 24


class Steps(NamedTuple):
    """A system's exact step at several lengths, in the engine's units.

    Independent modes have diagonals for matrices.
    """

    decay: Float[np.ndarray, "nodes lengths modes *modes"]
    mix: Float[np.ndarray, "nodes lengths modes *modes"]
    """A square root of the step's covariance."""
    shift: Float[np.ndarray, "nodes lengths modes"]
    radius: Float[np.ndarray, "nodes lengths modes"]
    """Without noise, modes y move the evidence by shift·y ± radius·|y| at most, at any moment of the step."""
    sag: Float[np.ndarray, "nodes lengths 2 modes"]
    """For each unit of the modes before the step, and after it."""
    pull: Float[np.ndarray, "nodes lengths"]
    """The share of the node's own displacement that is gone at mid-step."""
    midpoint: Float[np.ndarray, "nodes lengths"]
    """The variance at mid-step given both ends, over a Brownian bridge's."""
    output: Float[np.ndarray, "nodes modes"]
    """The evidence, for each unit of a mode."""
    scatter: tuple[Float[np.ndarray, "nodes modes modes"], Float[np.ndarray, "nodes modes uniforms"]] | None
    """The start, for each unit of some normals, and of some centred uniforms."""
    response: Float[np.ndarray, "nodes modes *lags"]
    """Of the evidence to each mode, at the lags of `unit_times`; for independent modes, their rates."""


class System(ABC):
    """Times are [nodes or 1, count], and results [nodes, count]."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def pooled_variance(self) -> np.ndarray:
        """For each unit of time, of a first mode that is the pooled evidence; 0 if there is none."""

    @abstractmethod
    def roughness(self, times: np.ndarray) -> np.ndarray:
        """Until then, the evidence changes over a time δ with a deviation of at most √δ + roughness·δ."""

    @abstractmethod
    def noise_variance(self, times: np.ndarray) -> np.ndarray:
        """From a known state."""

    def variance(self, times: np.ndarray) -> np.ndarray:
        """Of all that is Gaussian."""
        return self.noise_variance(times)

    def ranges(self, times: np.ndarray) -> np.ndarray:
        """The widths of the uniforms in the evidence, [nodes, uniforms, count]."""
        return np.zeros((1, 0, times.shape[-1]))

    def total_variance(self, times: np.ndarray) -> np.ndarray:
        # A uniform of width w has the variance w²/12.
        return self.variance(times) + (self.ranges(times) ** 2).sum(1) / 12

    @abstractmethod
    def tilt_speed(self, lags: np.ndarray) -> np.ndarray:
        """A bound on how fast a unit tilt moves the evidence when so far from its aim, or further."""

    @abstractmethod
    def steps(self, dt: np.ndarray, spans: np.ndarray, scale: np.ndarray) -> Steps:
        """For steps of `spans`·`dt`, [nodes, lengths]. `scale` is the time that a decision takes."""


class Independent(System):
    """A sum of independent O-U modes."""

    def __init__(self, rates: np.ndarray, weights: np.ndarray) -> None:
        self.rates = rates
        self.weights = weights

    @property
    def size(self) -> int:
        return self.rates.shape[1]

    @property
    def pooled_variance(self) -> np.ndarray:
        return np.where(self.rates[:, 0] == 0, self.weights[:, 0], 0)

    def roughness(self, times: np.ndarray) -> np.ndarray:
        growth = np.minimum(self.rates, 0)
        return np.sqrt(Independent(growth, self.weights * growth**2).noise_variance(times))

    @may_overflow
    def noise_variance(self, times: np.ndarray) -> np.ndarray:
        return (self.weights[:, None] @ relaxed(2 * self.rates[..., None], times[:, None]))[:, 0]

    def tilt_speed(self, lags: np.ndarray) -> np.ndarray:
        # A mode that grows is pushed hardest furthest from the aim, and goes on growing through the step.
        # The lag given is half of the time left, and the step as long at most: 2 lags and 1, and a half to spare.
        rates = np.where(self.rates < 0, 3.5, 1) * self.rates
        return (self.weights[:, None] @ np.exp(np.minimum(-rates[..., None] * lags[:, None], 60)))[:, 0]

    def steps(self, dt: np.ndarray, spans: np.ndarray, scale: np.ndarray) -> Steps:
        rates = (self.rates * dt[:, None])[:, None] * spans[..., None]
        weights = self.weights[:, None]
        decay = mode_decay(rates) * (weights > 0)
        even = mode_sag(rates) * (weights > 0)
        return Steps(
            decay=decay,
            mix=np.sqrt(weights * relaxed(2 * rates) * spans[..., None]),
            # A mode moves one way only, from 0 to its whole decay.
            shift=decay / 2,
            radius=np.abs(decay) / 2,
            sag=np.stack([even, even], 2),
            pull=-2 * (weights * even).sum(-1),
            midpoint=(weights * mode_variance(rates)).sum(-1),
            output=np.ones_like(self.rates),
            scatter=None,
            response=self.rates * dt[:, None],
        )


class Mixed(System):
    """dy = −matrix·y dt + dW, with dW of covariance `noise`. The evidence is y₀.

    y begins as a normal of covariance `spread`, plus each column of `uniform` times a centred unit uniform.
    """

    def __init__(
        self, grid: Grid, matrix: np.ndarray, noise: np.ndarray, spread: np.ndarray, uniform: np.ndarray
    ) -> None:
        self.grid = grid
        self.matrix = matrix
        self.noise = noise
        self.spread = spread
        self.uniform = uniform

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @property
    def pooled_variance(self) -> np.ndarray:
        return np.zeros(len(self.matrix))

    @cached_property
    def response(self) -> np.ndarray:
        """Of the evidence to each state, at each lag of the grid."""
        first = np.broadcast_to(np.eye(self.size)[0], self.matrix.shape[:2])
        return np.clip(np.nan_to_num(self.grid.responses(self.matrix.mT, first), nan=1e30), -1e30, 1e30)

    @cached_property
    def _noise_table(self) -> np.ndarray:
        return self.grid.integral(_form(self.noise, self.response))

    @cached_property
    def _table(self) -> np.ndarray:
        return self._noise_table + _form(self.spread, self.response)

    @property
    def _start(self) -> np.ndarray:
        return self.spread + self.uniform @ self.uniform.mT / 12

    def roughness(self, times: np.ndarray) -> np.ndarray:
        # Besides its own noise, the evidence has a velocity, −(matrix·y)₀. This is that velocity's deviation.
        slopes = self.matrix.mT @ self.response
        variance = self.grid.integral(_form(self.noise, slopes)) + _form(self._start, slopes)
        later = np.minimum(np.searchsorted(self.grid.times, times), len(self.grid.times) - 1)
        return np.sqrt(np.take_along_axis(np.maximum.accumulate(variance, -1), later, -1))

    def noise_variance(self, times: np.ndarray) -> np.ndarray:
        return self.grid.read(self._noise_table, times)

    def variance(self, times: np.ndarray) -> np.ndarray:
        return self.grid.read(self._table, times)

    def ranges(self, times: np.ndarray) -> np.ndarray:
        return self.uniform.mT @ self.grid.read(self.response, times) if self.uniform.size else super().ranges(times)

    def change_variance(self, begin: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Of the change in the evidence from each node's time `begin` on."""
        change = self.grid.read(self.response, lags) - self.response[..., :1]
        return _form(self._covariance(begin), change) + self.noise_variance(lags)

    def tilt_speed(self, lags: np.ndarray) -> np.ndarray:
        # The speed is response(s)ᵀ·noise·response(lag) for some earlier s, which Cauchy and Schwarz bound.
        reach = self.grid.times <= 2 * lags.max(1, keepdims=True)
        sizes = from_here_on(np.sqrt(np.maximum(_form(self.noise, self.response), 0)) * reach)
        return sizes[:, :1] * np.take_along_axis(sizes, np.searchsorted(self.grid.times, lags, "right") - 1, 1)

    def _covariance(self, time: Float[np.ndarray, "nodes"]) -> Float[np.ndarray, "nodes modes modes"]:
        decay, _, added = transition(self.matrix, time[:, None, None], self.noise)
        assert added is not None
        carried = np.eye(self.size) + decay
        return carried @ self._start @ carried.mT + added

    def _gain(self, covariance: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """The evidence's own end is always seen, and other directions are if they are not smooth."""
        own = np.arange(self.size) == 0
        values, vectors = np.linalg.eigh(self.noise * np.equal.outer(own, own))
        rough = (vectors * (values > SMOOTH**-2)[:, None])[:, None]
        precision = rough @ np.linalg.pinv(rough.mT @ covariance @ rough, ROUNDING, hermitian=True) @ rough.mT
        return (precision @ shared).mT

    def steps(self, dt: np.ndarray, spans: np.ndarray, scale: np.ndarray) -> Steps:
        lengths = spans * dt[:, None]
        half = transition(self.matrix[:, None], lengths[..., None, None] / 2, self.noise[:, None])
        whole = half.doubled()
        assert whole.covariance is not None
        middle = midpoint(half, whole, lengths[..., None], self._gain)
        sag = np.stack([middle.from_begin[..., 0, :], middle.from_end[..., 0, :]], 2)
        # What the node's own noise adds to each state, as it moves the evidence.
        local = self.noise[:, None, 0]

        # The engine's modes are the principal components: with no large terms that cancel, leaps can be long.
        axes = np.linalg.eigh(self._covariance(scale))[1][..., ::-1]
        response = axes.mT @ self.response
        ends = np.minimum(np.searchsorted(self.grid.times, lengths), len(self.grid.times) - 1)[:, None]
        low, high = (
            np.take_along_axis(bound.accumulate(response - response[..., :1], -1), ends, -1).mT
            for bound in (np.minimum, np.maximum)
        )
        unit = np.sqrt(dt)[:, None, None]
        turn = axes[:, None]
        scatter = (axes.mT @ _root(self.spread) / unit, axes.mT @ self.uniform / unit)
        return Steps(
            decay=turn.mT @ whole.decay @ turn,
            mix=turn.mT @ _root(whole.covariance) / unit[:, None],
            shift=(high + low) / 2,
            radius=(high - low) / 2,
            sag=sag @ turn,
            pull=-(sag.sum(2) * local).sum(-1) / np.maximum(local[..., 0], 1e-300),
            midpoint=middle.variance[..., 0],
            output=axes[:, 0],
            scatter=scatter if self._start.any() else None,
            response=self.grid.read(response, dt[:, None] * unit_times(LAG_OCTAVES)),
        )


def _form(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """vᵀ·matrix·v for each column v."""
    return (vectors * (matrix @ vectors)).sum(1)


def _root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root, which exists for a singular matrix and is unmoved by padding."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT
