"""The small Gaussian systems that stand for a node's noise, and their exact steps."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._engine.curve import Curve
from ..._engine.per_node import Scatter
from ..._engine.staging import staged
from ..._equation.flow import SMOOTH, relaxed
from ..._gaussian.grid import Grid, from_here_on, short_decay, unit_times

# Enough for any lag that the engine's clock can count.
LAG_OCTAVES = 24


class Steps(NamedTuple):
    """What the engine needs of a system, in its own units. The first fields are those of `Strides`."""

    decay: np.ndarray
    mix: np.ndarray
    shift: np.ndarray
    radius: np.ndarray
    sag: np.ndarray
    pull: np.ndarray
    midpoint: np.ndarray
    """The variance at mid-step given both ends, over a Brownian bridge's."""
    output: np.ndarray
    scatter: Scatter | None
    response: np.ndarray | Curve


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
        self.rates, self.weights = rates, weights

    @property
    def size(self) -> int:
        return self.rates.shape[1]

    @property
    def pooled_variance(self) -> np.ndarray:
        return np.where(self.rates[:, 0] == 0, self.weights[:, 0], 0)

    def roughness(self, times: np.ndarray) -> np.ndarray:
        growth = np.minimum(self.rates, 0)
        return np.sqrt(Independent(growth, self.weights * growth**2).noise_variance(times))

    def noise_variance(self, times: np.ndarray) -> np.ndarray:
        return (self.weights[:, None] @ relaxed(2 * self.rates[..., None], times[:, None]))[:, 0]

    def tilt_speed(self, lags: np.ndarray) -> np.ndarray:
        # A mode that grows is pushed hardest furthest from the aim, and goes on growing through the step.
        rates = np.where(self.rates < 0, 3.5, 1) * self.rates
        return (self.weights[:, None] @ np.exp(np.minimum(-rates[..., None] * lags[:, None], 60)))[:, 0]

    def steps(self, dt: np.ndarray, spans: np.ndarray, scale: np.ndarray) -> Steps:
        rates, weights = (self.rates * dt[:, None])[:, None] * spans[..., None], self.weights[:, None]
        used, fall = weights > 0, np.exp(-rates)
        decay, even = np.expm1(-rates) * used, (np.exp(-rates / 2) / (1 + fall) - 0.5) * used
        return Steps(
            decay=decay,
            mix=np.sqrt(weights * relaxed(2 * rates) * spans[..., None]),
            shift=decay / 2,
            radius=np.abs(decay) / 2,
            sag=np.stack([even, even], 2),
            pull=-2 * (weights * even).sum(-1),
            midpoint=(weights * 2 * relaxed(rates) / (1 + fall)).sum(-1),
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
        self.grid, self.matrix, self.noise, self.spread, self.uniform = grid, matrix, noise, spread, uniform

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
        reach = self.grid.times <= 2 * lags.max(1, keepdims=True)
        sizes = from_here_on(np.sqrt(np.maximum(_form(self.noise, self.response), 0)) * reach)
        return sizes[:, :1] * np.take_along_axis(sizes, np.searchsorted(self.grid.times, lags, "right") - 1, 1)

    def _covariance(self, time: np.ndarray) -> np.ndarray:
        decay, gathered = (part[:, 0] for part in self._over(time[:, None]))
        carried = np.eye(self.size) + decay
        return carried @ self._start @ carried.mT + gathered

    def _over(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """exp(−matrix·t) − I and the covariance gathered in t, [nodes, count, size, size]."""
        matrix = self.matrix[:, None] * times[..., None, None]
        doublings = max(int(np.log2(np.abs(matrix).sum(-1).max() + 1e-300)) + 5, 0)
        matrix, noise = matrix / 2.0**doublings, self.noise[:, None] * times[..., None, None] / 2.0**doublings
        covariance = noise
        for order in range(10, 1, -1):
            moved = matrix @ covariance
            covariance = noise - (moved + moved.mT) / order
        decay = short_decay(matrix)
        for _ in range(doublings):
            decay, covariance = _doubled(decay, covariance)
        return decay, covariance

    def steps(self, dt: np.ndarray, spans: np.ndarray, scale: np.ndarray) -> Steps:
        lengths, eye = spans * dt[:, None], np.eye(self.size)
        half_decay, half_covariance = self._over(lengths / 2)
        decay, covariance = _doubled(half_decay, half_covariance)
        shared = (half_covariance + half_decay @ half_covariance)[..., 0]
        # The evidence's own end always counts, and other directions do if they are not smooth.
        values, vectors = np.linalg.eigh(self.noise * np.equal.outer(eye[0], eye[0]))
        rough = (vectors * (values > SMOOTH**-2)[:, None])[:, None]
        gain = (
            rough @ np.linalg.pinv(rough.mT @ covariance @ rough, 1e-13, hermitian=True) @ rough.mT @ shared[..., None]
        )[..., 0]
        from_end = gain - eye[0] / 2
        from_begin = half_decay[..., 0, :] - (gain[..., None, :] @ decay)[..., 0, :] - from_end
        local = self.noise[:, None, 0]

        # The engine's modes are the principal components: with no large terms that cancel, leaps can be long.
        axes = np.linalg.eigh(self._covariance(scale))[1][..., ::-1]
        response = axes.mT @ self.response
        ends = np.minimum(np.searchsorted(self.grid.times, lengths), len(self.grid.times) - 1)[:, None]
        low, high = (
            np.take_along_axis(bound.accumulate(response - response[..., :1], -1), ends, -1).mT
            for bound in (np.minimum, np.maximum)
        )
        root, turn, lags = np.sqrt(dt)[:, None, None], axes[:, None], dt[:, None] * unit_times(LAG_OCTAVES)
        scatter = Scatter(staged(axes.mT @ _root(self.spread) / root), staged(axes.mT @ self.uniform / root))
        ones = staged(np.ones(len(dt)))
        return Steps(
            decay=turn.mT @ decay @ turn,
            mix=turn.mT @ _root(covariance) / root[:, None],
            shift=(high + low) / 2,
            radius=(high - low) / 2,
            sag=np.stack([from_begin, from_end], 2) @ turn,
            pull=-((from_begin + from_end) * local).sum(-1) / np.maximum(local[..., 0], 1e-300),
            midpoint=4 * (half_covariance[..., 0, 0] - (gain * shared).sum(-1)) / lengths,
            output=axes[:, 0],
            scatter=scatter if self._start.any() else None,
            response=Curve(staged(self.grid.read(response, lags)[:, :, None]), ones, 0 * ones[:, None]),
        )


def _form(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (vectors * (matrix @ vectors)).sum(1)


def _doubled(decay: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    carried = covariance + decay @ covariance
    return 2 * decay + decay @ decay, covariance + carried + carried @ decay.mT


def _root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root, which exists for a singular matrix and is unmoved by padding."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT
