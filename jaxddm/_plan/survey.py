"""A model's own scales, in units of each node's noise, from which steps and estimators are chosen."""

import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import make_interp_spline

from .._common.inputs import spread
from .._common.types import Values
from .._equation.flow import Flow
from .._equation.sde import SDE, Conserved
from .._gaussian.grid import Grid
from .._gaussian.mean import Means
from .._models.base import Model
from .._models.thresholds import Moving, Thresholds, distances, start_scatter
from .._schemes.bias import Motion, Scales
from .law import Law, time_grid, with_corners
from .marks import Marks
from .passage import Passage, passage
from .probe import Probe, probe

# Below this rate, tilted paths give an error rate for less work than counting does.
_RARE = 0.02
# The variance of the posterior weights' logarithm up to which their standard error can be trusted.
_LIGHT_TAILS = 2.5
# The precision of a mean that only guides the step.
_ROUGH_MEAN = 1e-3

Index = np.ndarray | slice


class Readings(NamedTuple):
    """What planning needs of the user's functions, up to a finite time limit."""

    levels: Values | None
    probe: Probe | None


def _table_times(limit: float) -> np.ndarray:
    return limit * 2.0 ** (np.arange(-320, 1) / 8)


def take_readings(model: Model, sde: SDE, thresholds: Thresholds, limit: float) -> Readings:
    moving, distance = thresholds.moving, None if sde.field is None else distances(model, sde, thresholds.initial)
    return Readings(
        None if moving is None else jax.vmap(moving)(jnp.asarray(_table_times(limit), jnp.float32)),
        None if distance is None else probe(sde, distance.max(1), limit),
    )


class Survey:
    """Arrays are [thresholds, nodes], unless a method is given one `level` and some `nodes`.

    Given the `readings` of the user's functions, it does not call JAX.
    """

    def __init__(
        self,
        model: Model,
        sde: SDE,
        flow: Flow,
        thresholds: Thresholds,
        correct: np.ndarray,
        max_time: float | None,
        readings: Readings | None = None,
    ) -> None:
        self.model, self.sde, self.thresholds = model, sde, thresholds
        self.correct, self.limit, self.nodes = correct, max_time or math.inf, len(model.nodes)
        self.noise = sde.noise[: self.nodes]
        self.distance = distances(model, sde, thresholds.initial) / self.noise
        drift_sd = 0.0 if model.variability is None else model.variability.drift_sd
        self.drift_sd = spread(drift_sd, self.nodes) / self.noise
        self.scatter = start_scatter(model, sde) / self.noise
        self.stiffness, self.rate, self.course = flow.stiffness[: self.nodes], flow.rate[: self.nodes], None
        self._table = readings and readings.levels
        if sde.field is not None:
            found = readings.probe if readings else probe(sde, self.distance.max(1) * self.noise, self.limit)
            stiffness, rate, self.course = jax.tree.map(lambda leaf: np.asarray(leaf, float), found)
            self.stiffness, self.rate = np.maximum(stiffness, self.stiffness), np.maximum(rate, self.rate)
        if self.course is not None:
            flow = Flow(sde._replace(drifts=sde.drift + self.course.means[..., None], starts=self.course.starts))
        self.flow = flow
        self._drifts, self._changes = (self._sizes(each) for each in (flow.drifts, flow.changes))
        self._accelerations = np.array([np.abs(flow.sparse @ each)[: self.nodes].max(1) for each in flow.drifts])
        nearest = self.distance.min((0, 1))
        driven = np.minimum((self._drifts + 2 * self.drift_sd) / nearest, 1 / flow.starts[:, None])
        rates = ((self.noise.max() / self.noise / nearest) ** 2, driven, self.rate, [1 / self.limit])
        self.earliest = 1 / (64 * max(np.max(rate) for rate in rates))
        self.lags, self.grid = time_grid(self.earliest), Grid(2.0 ** np.floor(np.log2(8 * self.earliest)))
        # The sections of a drift function are only the probe's.
        self.corners = flow.starts[1:] if sde.field is None else np.zeros(0)

    @property
    def slowest_rate(self) -> float:
        """Of those that matter to the law: the thresholds are reached by the pooled noise, or by the pooled drift."""
        flow, far = self.flow, (self.distance * self.noise).max()
        drift = np.abs((flow.drifts[..., 0] * flow.noise).mean(1)).min()
        by_noise, by_drift = (far / self.noise.max()) ** 2 * flow.size, far / max(drift, 1e-300) + flow.starts[-1]
        return 0.3 / min(self.limit, by_noise, by_drift)

    def means(self, precision: float, channel: int = 0) -> Means:
        """Good to this share of the way to the nearest threshold."""
        close = precision * (self.distance * self.noise).min() / self.flow.noise
        return Means(self.flow, self.grid, self.slowest_rate, close, channel)

    def law(self, lags: np.ndarray, variance: np.ndarray) -> Law:
        """Of every node, given its variance at those lags."""
        times, nodes = with_corners(lags, self.corners), np.arange(self.nodes)
        channels = [self.means(_ROUGH_MEAN, each).at(nodes, times[None]).T for each in range(self.sde.drift.shape[1])]
        return Law.of(times, np.stack(channels, -1), lags, variance, self.corners)

    def blur(self, times: np.ndarray, nodes: Index = slice(None)) -> np.ndarray:
        """How far variation between trials may move a mean, whichever node it comes from: [times, nodes]."""
        reach = (self.scatter * self.noise).max() + 3 * (self.drift_sd * self.noise).max() * times
        return reach[:, None] / self.noise[nodes]

    def _sizes(self, drifts: np.ndarray) -> np.ndarray:
        """[sections, nodes]"""
        return np.ptp(drifts[:, : self.nodes], axis=2) if self.sde.is_race else np.abs(drifts[:, : self.nodes, 0])

    @property
    def moving(self) -> Literal["no", "smoothly", "anyhow"]:
        moving = self.thresholds.moving
        return "no" if moving is None else "smoothly" if moving.is_smooth else "anyhow"

    def _check_levels(self, missing: np.ndarray | np.bool_, times: np.ndarray) -> None:
        when = np.broadcast_to(times, missing.shape)[missing].min(initial=np.inf)
        if when < min(self.limit, 100 * self.distance.max() ** 2):
            raise ValueError(f"The threshold is NaN at time {when:.3g}. Make it a number at every time.")

    def _levels_at(self, moving: Moving, times: np.ndarray) -> np.ndarray:
        if self._table is not None:
            knots = _table_times(self.limit)
            return make_interp_spline(knots, self._table, k=1, check_finite=False)(np.clip(times, knots[0], knots[-1]))
        with jax.ensure_compile_time_eval():
            return np.asarray(jax.vmap(moving)(jnp.asarray(times, jnp.float32)), float)

    def passage(self, law: Law) -> Passage:
        distance = self.distance[:, :, None]
        if self.thresholds.moving is not None:
            levels = self._levels_at(self.thresholds.moving, law.times)
            self._check_levels(np.isnan(levels).any((1, 2, 3)), law.times)
            distance = np.stack([distances(self.model, self.sde, level) for level in levels], 2) / self.noise
        blur = self.blur(law.times)
        each = [passage(law, level, self.correct, self.limit, blur) for level in distance.swapaxes(0, 1)]
        return jax.tree.map(lambda *fields: np.stack(fields, -2), *each)

    def distances_at(self, level: int, nodes: np.ndarray, times: np.ndarray) -> np.ndarray:
        """For two choices, from the start to each threshold at times [nodes or 1, count]: [2, nodes, count or 1]."""
        if self.thresholds.moving is None:
            return self.distance[:, level, nodes, None]
        times = np.broadcast_to(times, (len(nodes), times.shape[1]))
        levels = np.asarray(_levels(self.thresholds.moving.only(level, nodes), times.astype(np.float32)), float)
        self._check_levels(np.isnan(levels).any(0), times)
        return (levels - self.sde.start[nodes]) * np.array([1, -1])[:, None, None] / self.noise[nodes, None]

    def scales(
        self, passage: Passage, errors: np.ndarray, level: int | slice = slice(None), nodes: Index = slice(None)
    ) -> Scales:
        """`errors` is where the step must serve the error rate, as well as the time."""
        motion = Motion(*(np.array([right, np.where(errors, wrong, 0)]) for right, wrong in passage.motion))
        time = np.minimum(passage.time, min(self.limit, self.earliest * 2.0**38))
        felt = np.moveaxis(self.flow.starts < np.minimum(4 * lasting(passage), self.limit)[..., None], -1, 0)

        def while_felt(values: np.ndarray) -> np.ndarray:
            return np.moveaxis(np.moveaxis(felt, 0, -2) * values[:, nodes], -2, 0)

        # The lead in a race is a difference, with √2 times the noise.
        own = np.sqrt(2) if self.sde.is_race else 1.0
        unit = own * np.sqrt(np.clip(passage.variance / passage.moment, 1, (self.noise.max() / self.noise[nodes]) ** 2))
        sides = self.distance[:, level][..., nodes]
        sides = (np.sort(sides, axis=0)[:2] if self.sde.is_race else sides) / unit
        width, scatter = sides.sum(0), self.scatter[nodes] / unit
        drift = (np.maximum(while_felt(self._drifts).max(0), motion.speed.max(0)) + 2 * self.drift_sd[nodes]) / unit
        usual = sides - 0.8 * scatter
        side_time = np.minimum(time * usual / usual.min(0), usual / np.maximum(drift, 3 / (2 * width - usual)))
        return Scales(
            slope=_slope(passage, errors) * own,
            time=time,
            stiffness=self.stiffness[nodes],
            rate=self.rate[nodes],
            exposure=self.flow.exposure[:, : self.nodes][:, nodes],
            heard=self.flow.heard[: self.nodes][nodes],
            acceleration=while_felt(self._accelerations).max(0),
            # The law knows nothing of starts that vary. One Brownian path in a thousand goes 3.3 deviations.
            onset=np.minimum(passage.onset, np.where(scatter > 0, ((sides - scatter).min(0) / 3.3) ** 2, time)),
            motion=motion,
            nearest=sides - scatter,
            side_time=np.minimum(side_time, self.limit),
            width=width,
            closing=passage.closing / unit,
            drift=drift,
        )

    def marks(self, passage: Passage, errors: np.ndarray, nodes: Index = slice(None)) -> Marks:
        """With a row for each of the passage's thresholds and nodes."""
        (right, wrong), sd, end = passage.exposure
        sensitivity = np.maximum(np.maximum(right, np.where(errors, wrong, 0)), _slope(passage, errors))
        sensitivity, narrowness = (np.moveaxis(each, 0, -1) for each in (sensitivity, 1 / sd))
        change = self._changes[1 : 1 + len(self.corners), nodes].T * (self.corners < self.limit)
        lasting = np.where(change > 0, end[..., None], -np.inf)
        sizes = (change * sensitivity, (change > 0) * narrowness, change * narrowness)
        return Marks(self.limit, self.corners, *sizes, lasting)

    def pooled(self, conserved: Conserved | None) -> np.ndarray:
        """The drift of the evidence that each node's component pools, and its variance in unit time."""
        if conserved is None:
            return np.ones((2, self.nodes))
        weights, component = conserved.weights * self.sde.noise, conserved.component
        shared = weights if self.sde.correlation is None else self.sde.correlation @ weights
        totals = [np.bincount(component, weights * each)[component] for each in (self.flow.drifts[0, :, 0], shared)]
        return np.array(totals)[:, : self.nodes] / [self.noise, self.noise**2]


def _slope(passage: Passage, errors: np.ndarray) -> np.ndarray:
    return np.maximum(passage.time_slope, np.where(errors, np.nan_to_num(passage.error_slope), 0))


def lasting(passage: Passage) -> np.ndarray:
    """The time scale of the slowest trials, or of all if none are slow."""
    return np.maximum(passage.time, passage.tail)


def light_step(passage: Passage, posterior: np.ndarray, pooled: np.ndarray) -> float:
    """For a run that has only the posterior chance to go by: a step that adds little to its tails."""
    drift, variance = pooled
    return float(np.where(posterior & (passage.log_error > -80), variance / (2 * drift) ** 2, np.inf).min())


def is_rare(passage: Passage, posterior: np.ndarray, pooled: np.ndarray, dt: float | np.ndarray) -> np.ndarray:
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
