"""A model's own scales, in units of each node's noise, from which steps and estimators are chosen."""

import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import SDE, Conserved, Model, spread
from .._models.custom import linearize
from .._models.flow import Flow
from .._models.thresholds import Thresholds, distances, start_scatter
from . import law as laws
from .bias import Scales

# Below this rate, tilted paths give an error rate for less work than counting does.
_RARE = 0.02
# The variance of the posterior weights' logarithm up to which their standard error can be trusted.
_LIGHT_TAILS = 2.5

Index = np.ndarray | slice


class Survey:
    """Arrays are [thresholds, nodes], unless a method is given one `level` and some `nodes`."""

    def __init__(
        self, model: Model, sde: SDE, flow: Flow, thresholds: Thresholds, correct: np.ndarray, max_time: float | None
    ) -> None:
        self.model, self.sde, self.flow, self.thresholds = model, sde, flow, thresholds
        self.correct, self.limit, self.nodes = correct, max_time or math.inf, len(model.nodes)
        self.noise = sde.noise[: self.nodes]
        self.distance = distances(model, sde, thresholds.initial) / self.noise
        drift_sd = 0.0 if model.variability is None else model.variability.drift_sd
        self.drift_sd = spread(drift_sd, self.nodes) / self.noise
        drift = flow.drift[: self.nodes]
        self.drift = (np.ptp(drift, axis=1) if sde.is_race else np.abs(drift[:, 0])) + 2 * self.drift_sd
        self.stiffness = flow.stiffness[: self.nodes] if sde.field is None else self._field_stiffness()
        self.acceleration = np.abs(flow.sparse @ flow.drift)[: self.nodes].max(1)
        self.scatter = start_scatter(model, sde) / self.noise
        nearest = self.distance.min((0, 1))
        rates = (1 / nearest**2, self.drift / nearest, self.stiffness, [1 / self.limit])
        self.earliest = 1 / (64 * max(np.max(rate) for rate in rates))

    @property
    def moving(self) -> Literal["no", "smoothly", "anyhow"]:
        moving = self.thresholds.moving
        return "no" if moving is None else "smoothly" if moving.is_smooth else "anyhow"

    def _field_stiffness(self) -> np.ndarray:
        """The longest that each row of the Jacobian is: at the start, at both thresholds, or at some points between."""
        field, (upper, lower) = self.sde.field, self.distance.max(1)
        assert field is not None
        rng, squares = np.random.default_rng(0), []
        for offset in (upper, -lower, *rng.uniform(-lower, upper, (8, self.nodes))):
            x = self.sde.start[:, 0] + self.noise * offset
            time = rng.uniform(0, float((upper * lower).max()))
            jacobian = np.asarray(linearize(field, jnp.asarray(x, jnp.float32), jnp.float32(time))[1], float)
            squares.append(((jacobian * self.noise / self.noise[:, None]) ** 2).sum(1))
        return np.maximum(np.sqrt(np.nan_to_num(squares, posinf=0).max(0)), self.flow.stiffness)

    def _check_levels(self, missing: np.ndarray | np.bool_, times: np.ndarray) -> None:
        when = np.broadcast_to(times, missing.shape)[missing].min(initial=np.inf)
        if when < min(self.limit, 100 * self.distance.max() ** 2):
            raise ValueError(f"The threshold is NaN at time {when:.3g}. Make it a number at every time.")

    def passage(self, law: laws.Law) -> laws.Passage:
        distance = self.distance[:, :, None]
        if self.thresholds.moving is not None:
            with jax.ensure_compile_time_eval():
                levels = np.asarray(jax.vmap(self.thresholds.moving)(jnp.asarray(law.times, jnp.float32)), float)
            self._check_levels(np.isnan(levels).any((1, 2, 3)), law.times)
            distance = np.stack([distances(self.model, self.sde, level) for level in levels], 2) / self.noise
        each = [laws.passage(law, distance[:, index], self.correct, self.limit) for index in range(distance.shape[1])]
        return laws.Passage(*map(np.array, zip(*each, strict=True)))

    def distances_at(self, level: int, nodes: np.ndarray, times: np.ndarray) -> np.ndarray:
        """For two choices, from the start to each threshold at times [nodes or 1, count]: [2, nodes, count or 1]."""
        if self.thresholds.moving is None:
            return self.distance[:, level, nodes, None]
        times = np.broadcast_to(times, (len(nodes), times.shape[1]))
        levels = np.asarray(_levels(self.thresholds.moving.only(level, nodes), times.astype(np.float32)), float)
        self._check_levels(np.isnan(levels).any(0), times)
        return (levels - self.sde.start[nodes]) * np.array([1, -1])[:, None, None] / self.noise[nodes, None]

    def scales(
        self, passage: laws.Passage, errors: np.ndarray, level: int | slice = slice(None), nodes: Index = slice(None)
    ) -> Scales:
        """`errors` is where the step must serve the error rate, as well as the time."""
        slope = np.maximum(passage.time_slope, np.where(errors, np.nan_to_num(passage.error_slope), 0))
        ranked = np.sort(self.distance[:, level][..., nodes], axis=0)
        nearest, width = ranked[0] - 0.8 * self.scatter[nodes], ranked[0] + ranked[1]
        time = np.minimum(passage.time, min(self.limit, self.earliest * 2.0**38))
        # The lead in a race is a difference, with √2 times the noise.
        unit = np.sqrt(2) if self.sde.is_race else 1.0
        lengths = (nearest / unit, width / unit, self.drift[nodes] / unit)
        return Scales(slope * unit, time, *lengths, self.stiffness[nodes], self.acceleration[nodes])

    def pooled(self, conserved: Conserved | None) -> np.ndarray:
        """The drift of the evidence that each node's component pools, and its variance in unit time."""
        if conserved is None:
            return np.ones((2, self.nodes))
        weights, component = conserved.weights * self.sde.noise, conserved.component
        shared = weights if self.sde.correlation is None else self.sde.correlation @ weights
        totals = [np.bincount(component, weights * each)[component] for each in (self.flow.drift[:, 0], shared)]
        return np.array(totals)[:, : self.nodes] / [self.noise, self.noise**2]


def is_rare(passage: laws.Passage, posterior: np.ndarray, pooled: np.ndarray, dt: float | np.ndarray) -> np.ndarray:
    """Where neither counting errors nor averaging their posterior chance will do.

    It is foreseen, because heavy-tailed weights look their best in the very runs that have missed the tail.
    """
    drift, variance = pooled
    own = np.maximum(passage.variance - variance * passage.moment, 0)
    light = (2 * drift / variance) ** 2 * (own + variance * dt) < _LIGHT_TAILS
    return (passage.log_error < math.log(_RARE)) & ~(posterior & light & (passage.log_error > -700))


@eqx.filter_jit
def _levels(stack: eqx.Module, times: np.ndarray) -> jax.Array:
    def one(moving: eqx.Module, times: jax.Array) -> jax.Array:
        return jax.vmap(moving, out_axes=-1)(times)[:, 0, 0]  # pyright: ignore[reportArgumentType]

    return eqx.filter_vmap(one, out_axes=1)(stack, times)
