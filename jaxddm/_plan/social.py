"""The plan of a `SocialDDM`. Its steps are exact, and choose their own lengths; `dt` is the longest."""

import copy
import math
from collections.abc import Callable
from functools import cached_property

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._common import limits
from .._common.inputs import key_words, spread
from .._common.types import Key, Values
from .._engine import devices
from .._engine.estimators import summarize
from .._engine.lanes import Job
from .._engine.loop import Shape
from .._engine.operators import Dense
from .._engine.order import ordered_decisions, summarize_ordered
from .._engine.social import CLEARANCE, Cascades, Influence, SocialProcess
from .._engine.staging import staged
from .._models.base import Model
from .._models.social import SocialDDM, refuse_social
from .._models.thresholds import Moving, Thresholds
from .._schemes.exact import Spectral
from .._schemes.matrices import as_sparse
from .._schemes.units import Units, scalar, single
from .lengths import on_list
from .marks import Marks
from .process import Assembly
from .request import Plan
from .step import Step, out_of_reach
from .work import Work

# Trials are cut off once the chance of lasting so long is exp(−40).
_SPENT = 40.0
_DENSE = 64


class SocialPlan(Plan):
    nested = False
    """Whether each node acts on its last threshold, and the others tell what it would have done alone at those."""

    @property
    def social(self) -> SocialDDM:
        assert isinstance(self.model, SocialDDM)
        return self.model

    @property
    def order_columns(self) -> int:
        return 0 if self.repeated else 2 * len(self.model.nodes)

    def bands(self) -> list[tuple[np.ndarray, Plan]]:
        """A threshold changes what the others see, so each needs paths of its own."""
        count = len(self.posterior)
        if self.nested or count == 1:
            return [(np.arange(count), self)]
        return [(np.array([level]), self._only(level)) for level in range(count)]

    def _only(self, level: int) -> "SocialPlan":
        plan, (initial, symmetric, moving) = copy.copy(self), self.thresholds
        vars(plan).pop("step", None)
        moving = moving and Moving(moving.uppers[level : level + 1], moving.lower, moving.shape)
        plan.thresholds = Thresholds(initial[:, [level]], symmetric[[level]], moving)
        plan.posterior = self.posterior[[level]]
        return plan

    def _levels(self, times: np.ndarray) -> np.ndarray:
        """The last upper and lower threshold, in each node's noise: [2, times, nodes]."""
        if self.thresholds.moving is None:
            return self.thresholds.initial[:, -1:] / self.sde.noise
        return _at_times(self.thresholds.moving, times, "The threshold")[:, :, -1].swapaxes(0, 1) / self.sde.noise

    @cached_property
    def step(self) -> Step:
        if self.accuracy.euler:
            refuse_social('method="euler"')
        limit, nodes = self.survey.limit, len(self.model.nodes)
        width = np.ptp(self.thresholds.initial[:, -1], axis=0) / self.sde.noise
        drifts = np.abs(self.sde.drifts[..., 0]) / self.sde.noise
        dt = float(on_list((1 / ((CLEARANCE / width) ** 2 + 2 * drifts.min(0) / width)).max()))
        times, spent, pace = self._course(dt, drifts)
        usual, last = (float(times[np.searchsorted(spent, each).clip(max=len(times) - 1)]) for each in (1, _SPENT))
        if callable(self.social.kick):
            _at_times(self.social.kick, np.r_[times[times <= last], np.linspace(0, last, 2_000)[1:]], "kick(t)")
        # Its steps end on a schedule's times by themselves.
        marks = Marks.deadline(limit)
        dt = float(marks.dividing(min(self.accuracy.dt or dt, limit)))
        while (bias := self._bending(dt, times, spent, last)) > self.accuracy.tolerance and self.accuracy.dt is None:
            if last / dt > limits.HORIZON:
                raise out_of_reach(self.survey, 0, 0, last / dt, dt)
            dt = float(marks.dividing(on_list(dt / min(1.1 * math.sqrt(bias / self.accuracy.tolerance), 8))))
        duration = min(usual * (1 + math.log(nodes)), limit)
        mean_steps = nodes * len(self.posterior) ** self.nested + duration * (1 / dt + pace)
        if mean_steps > limits.MEAN_STEPS:
            raise out_of_reach(self.survey, 0, int(width.argmax()), mean_steps, dt)
        # Others' choices may hold a node back, where its own drift would have ended it.
        horizon = min(limit / dt if limit < math.inf else 10 * max(last, 8 * width.max() ** 2) / dt, limits.HORIZON)
        tolerance = max(self.accuracy.tolerance if self.accuracy.dt is None else bias, limits.FINEST_BIAS)
        unsure = limit == math.inf and spent[-1] < _SPENT
        return Step(dt, tolerance, Spectral(self.sde, False), max(round(horizon), 1), mean_steps, unsure, marks=marks)

    def _course(self, dt: float, drifts: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Times; minus the log of the slowest lone node's chance of lasting to each; and steps in a unit of time."""
        times = dt * 2.0 ** (np.arange(-96, 161) / 8)
        times = np.minimum(times[: np.searchsorted(times, self.survey.limit) + 1], self.survey.limit)
        upper, lower = self._levels(times) if self.thresholds.moving is None else self._known_levels(times)
        width, drift = np.maximum(upper - lower, 1e-9), drifts.min(0)
        hazard = (np.pi / width) ** 2 / 2 + np.minimum(drift**2 / 2, drift / width)
        spent = np.cumsum(hazard * np.diff(times, prepend=0)[:, None], 0).min(1)
        return times, spent, float(np.median((CLEARANCE / width[0]) ** 2 + 2 * drifts.max(0) / width[0]))

    def _known_levels(self, times: np.ndarray) -> np.ndarray:
        """Long after every trial, a function may be anything."""
        assert self.thresholds.moving is not None
        found = np.asarray(_mapped(self.thresholds.moving, times.astype(np.float32)), float)[:, :, -1]
        return np.nan_to_num(found.swapaxes(0, 1), posinf=1e30, neginf=-1e30) / self.sde.noise

    def _fastest_push(self) -> np.ndarray:
        model, weights = self.social, self.social.network.adjacency().sparse().sum(1)
        own = np.abs(self.sde.drifts[..., 0]).max(0) + np.abs(model.social_drift) * weights**model.exponent
        return own / self.sde.noise + 2 * self.survey.drift_sd

    def _bending(self, dt: float, times: np.ndarray, spent: np.ndarray, last: float) -> float:
        """The bias of joining a threshold's values at whole steps by straight lines, however soon nodes decide."""
        if self.thresholds.moving is None:
            return 0.0
        nodes, reach = len(self.model.nodes), np.ptp(self._levels(np.zeros(1)), axis=0)[0] / 2
        # Past this many steps, one step stands for several.
        cells = np.unique(np.geomspace(1, last / dt + 1, min(1_024, 2_000_000 // nodes)).astype(int)) - 1
        ends = np.minimum((cells + np.array([[0], [0.25], [0.5], [0.75], [1]])) * dt, last)
        levels = self._levels(ends.ravel()).reshape(2, *ends.shape, nodes)
        lines = levels[:, :1] + np.linspace(0, 1, 5)[:, None, None] * (levels[:, -1:] - levels[:, :1])
        sag = np.abs(levels - lines).max((0, 1)) * np.exp(-np.interp(ends[0], times, spent, left=0))[:, None]
        if not self.thresholds.moving.is_smooth:
            # A jump between the steps that were looked at is still smeared over one.
            sag += np.abs(np.diff(levels[:, 0], axis=1)).max((0, 1), initial=0) * dt / last
        driven = self._fastest_push() * reach
        soonest = reach**2 / (2 + 2 * math.log(nodes) + driven)
        share = np.minimum(np.diff(cells, append=cells[-1] + 1)[:, None] * dt / soonest, 1)
        return float((np.minimum(sag.max(0), (share * sag).sum(0)) * (2 + np.minimum(2 * driven, 8)) / reach).max())

    def _influence(self, units: Units) -> Influence:
        model, size, timed = self.social, len(self.model.nodes), callable(self.social.kick)
        weights = model.network.adjacency().sparse()
        dense = size <= _DENSE or size <= limits.DENSE_STATES and size**2 < 30 * weights.nnz
        pushes = bool(np.any(model.social_drift))
        return Influence(
            listen=Dense(staged(weights.toarray())) if dense else as_sparse(weights),
            kick=units.column((1.0 if timed else model.kick) / units.unit) if timed or np.any(model.kick) else None,
            kick_at=model.kick if timed else None,
            dt=scalar(units.dt),
            strength=units.column(model.social_drift * units.dt / units.unit) if pushes else None,
            exponent=spread(model.exponent, size)[:, None] if pushes and np.any(model.exponent != 1) else None,
        )

    def work(
        self, key: Key, shortenings: int = 0, *, size: int | None = None, posterior: np.ndarray | None = None
    ) -> Work:
        step = self.step.shortened(shortenings, self.accuracy.tolerance)
        nodes, levels = len(self.model.nodes), len(self.posterior)
        assembly = Assembly(self.model, self.sde, self.flow, step)
        process = SocialProcess(
            pushes=self.sde.drifts[..., 0] * step.dt / assembly.units.unit,
            edges=staged(np.array(self.sde.starts[1:], float) / step.dt),
            influence=self._influence(assembly.units),
            levels=assembly.levels(self.thresholds),
            variation=assembly.variation(),
            key=key_words(key),
            horizon=scalar(step.horizon),
            shape=Shape(levels, nodes, nodes, 1),
        )
        readout = assembly.readout(None, self.correct, self.posterior, tuple(self.groups.values()))
        readout = eqx.tree_at(lambda each: each.moment, readout, np.zeros((), np.float32))
        read = ordered_decisions if self.sampled else summarize_ordered if self.order_columns else summarize
        kind, leaves = devices.flatten(Job.empty(single(process), Cascades(None)), readout, read)
        cost = nodes * (1.5 + levels / 2) + min(nodes**2 / 70, len(self.social.network.weights))
        return Work(kind, leaves, step.mean_steps, cost, 3 * nodes * levels, step.dt, tiled=self.repeated)


def plan_type(model: Model) -> type[Plan]:
    return SocialPlan if isinstance(model, SocialDDM) else Plan


@eqx.filter_jit
def _mapped(function: Callable[[jax.Array], Values], times: np.ndarray) -> jax.Array:
    return jax.vmap(lambda time: jnp.asarray(function(time), jnp.float32))(times)


def _at_times(function: Callable[[jax.Array], Values], times: np.ndarray, name: str) -> np.ndarray:
    """Padded to a power of two, so that few sizes are compiled."""
    padded = np.resize(times, 1 << (len(times) - 1).bit_length()).astype(np.float32)
    values = np.asarray(_mapped(function, padded), float)[: len(times)]
    if (bad := ~np.isfinite(values.reshape(len(times), -1)).all(1)).any():
        raise ValueError(f"{name} is NaN or infinite at time {times[bad].min():.3g}. Make it a number at every time.")
    return values
