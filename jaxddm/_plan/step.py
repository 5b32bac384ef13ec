"""Chooses the step and the horizon from the model's own scales, and refuses what could not end."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _limits
from .._models.base import SDE, Model, spread
from .._models.custom import linearize
from .._models.flow import Flow
from .._models.thresholds import Thresholds, distances, start_scatter
from . import law as laws
from .bias import Features, Scales, Scheme, step_bias

# Steps come from a fixed ladder, so that nearby parameters share one, and with it their noise.
_RUNGS_PER_OCTAVE = 16


class Accuracy(NamedTuple):
    """The user's wishes, already checked."""

    tolerance: float
    dt: float | None = None
    euler: bool = False
    max_time: float | None = None


class Step(NamedTuple):
    dt: float
    tolerance: float
    scheme: Scheme
    sparse: bool
    horizon: int
    """In steps."""
    mean_steps: float
    """Roughly, until a trial's last node decides."""
    may_not_end: bool
    """Whether only a trial run can tell that the thresholds are within reach."""
    timed: bool = False
    """Whether the step counts on decisions being timed inside it."""


def prefers_sparse(sde: SDE) -> bool:
    """Measured on a CPU: the sparse step wins once a row holds under one entry in a hundred."""
    size, entries = sde.matrix.size, len(sde.matrix.rows) / 2
    if sde.correlation is not None or sde.field is not None:
        return False
    return size > _limits.DENSE_STATES // 2 or (size > 500 and entries < size**2 / 100)


def scheme_for(sde: SDE, flow: Flow, sparse: bool, euler: bool) -> Scheme:
    if sde.exchanges is not None:
        if euler:
            raise ValueError('Gossip is simulated exactly, from meeting to meeting. Leave out method="euler".')
        return "exchange"
    if euler:
        return "euler"
    if sde.field is not None or (sparse and not flow.is_reversible):
        return "heun"
    return "reversible" if flow.is_reversible else "general"


def choose_step(
    model: Model,
    sde: SDE,
    flow: Flow,
    thresholds: Thresholds,
    correct: np.ndarray,
    posterior: np.ndarray,
    accuracy: Accuracy,
    grouped: bool = False,
    can_time: bool = False,
) -> Step:
    sparse = prefers_sparse(sde)
    scheme = scheme_for(sde, flow, sparse, accuracy.euler)
    limit = accuracy.max_time or math.inf
    with np.errstate(all="ignore"):
        survey = _Survey(model, sde, flow, thresholds, correct, limit)
        passage = survey.passage(laws.mean_field_law(flow, survey.earliest) if sparse else None)
        scales = survey.scales(passage, posterior)
        schedule = thresholds.schedule
        moving = "no" if schedule is None else "smoothly" if schedule.is_smooth else "anyhow"
        # From a start beside a threshold, mid-step timing would need steps far too short for the slow trials.
        timed = can_time and not accuracy.euler and bool((scales.nearest < scales.width / 12).any())
        features = Features(scheme, max(sde.drift.shape[1] - 1, 1), moving, grouped, limit, timed)
        dt = accuracy.dt or _longest_step(scales, features, accuracy.tolerance, survey.earliest)
        if accuracy.max_time is not None:
            dt = limit / math.ceil(limit / dt * (1 - 1e-9))
        tolerance = accuracy.tolerance if accuracy.dt is None else step_bias(dt, scales, features)

        # A start near one threshold makes most trials short; the mean is then set by the rest.
        times = np.maximum(passage.time, passage.tail * np.minimum(2 * scales.nearest / scales.width, 1))
        certain = sde.is_linear and not sparse or scheme == "exchange"
        horizon, may_not_end = float(_limits.HORIZON), False
        if not certain and (sde.field is not None or times.max() / dt > _limits.MEAN_STEPS):
            free = survey.passage(laws.mean_field_law(flow, survey.earliest, pooled=False))
            fallback = free.time if sde.field is None else scales.width**2 / 4
            times = np.where(times / dt < _limits.MEAN_STEPS / 20, times, np.minimum(times, fallback))
            horizon, may_not_end = min(horizon, 100 * times.max() / dt), True

    check_stability(flow, dt, scheme, sparse)
    if accuracy.max_time is not None:
        horizon, may_not_end = min(limit / dt, _limits.HORIZON), False
    meetings = 0 if sde.exchanges is None else float(sde.exchanges.rates.sum())
    mean_steps = min(2.3 * float(times.max()), limit) * (1 / dt + meetings)
    if mean_steps > _limits.MEAN_STEPS:
        raise _out_of_reach(model, thresholds, times, mean_steps, dt)
    return Step(dt, tolerance, scheme, sparse, round(horizon), mean_steps, may_not_end, timed)


class _Survey:
    """The model's scales, in units of each node's noise, for every threshold."""

    def __init__(
        self, model: Model, sde: SDE, flow: Flow, thresholds: Thresholds, correct: np.ndarray, limit: float
    ) -> None:
        self.model, self.sde, self.flow, self.thresholds = model, sde, flow, thresholds
        self.correct, self.limit, self.nodes = correct, limit, len(model.nodes)
        self.noise = sde.noise[: self.nodes]
        self.distance = distances(model, sde, thresholds.initial) / self.noise
        drift_sd = 0.0 if model.variability is None else model.variability.drift_sd
        self.drift_sd = spread(drift_sd, self.nodes) / self.noise
        drift = flow.drift[: self.nodes]
        self.drift = (np.ptp(drift, axis=1) if sde.is_race else np.abs(drift[:, 0])) + 2 * self.drift_sd
        self.stiffness = flow.stiffness[: self.nodes] if sde.field is None else self._field_stiffness()
        nearest = self.distance.min((0, 1))
        rates = (1 / nearest**2, self.drift / nearest, self.stiffness, [1 / limit])
        self.earliest = 1 / (64 * max(np.max(rate) for rate in rates))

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

    def passage(self, law: laws.Law | None) -> laws.Passage:
        law = law or laws.exact_law(self.flow, self.nodes, self.earliest)
        distance = self.distance[:, :, None]
        if self.thresholds.schedule is not None:
            with jax.ensure_compile_time_eval():
                levels: Any = jax.vmap(self.thresholds.schedule)(jnp.asarray(law.times, jnp.float32))
            if np.isnan(levels).any():
                when = law.times[np.isnan(levels).any((1, 2, 3)).argmax()]
                if when < min(self.limit, 100 * self.distance.max() ** 2):
                    raise ValueError(f"The threshold is NaN at time {when:.3g}. Make it a number at every time.")
            distance = np.stack([distances(self.model, self.sde, level) for level in np.asarray(levels, float)], 2)
            distance = distance / self.noise
        each = [laws.passage(law, distance[:, index], self.correct, self.limit) for index in range(distance.shape[1])]
        return laws.Passage(*map(np.array, zip(*each, strict=True)))

    def scales(self, passage: laws.Passage, posterior: np.ndarray) -> Scales:
        # An error rate that no estimator will see need not be accurate.
        visible = (posterior & (passage.log_error > -700)) | (passage.log_error > -25) | (self.drift_sd > 0)
        slope = np.maximum(passage.time_slope, np.where(visible, np.nan_to_num(passage.error_slope), 0))
        ranked = np.sort(self.distance, axis=0)
        nearest = ranked[0] - start_scatter(self.model, self.sde) / self.noise * 0.8
        width = ranked[0] + ranked[1]
        time = np.minimum(passage.time, min(self.limit, self.earliest * 2.0**38))
        acceleration = np.abs(self.flow.sparse @ self.flow.drift)[: self.nodes].max(1)
        # The lead in a race is a difference, with √2 times the noise.
        unit = np.sqrt(2) if self.sde.is_race else 1.0
        return Scales(slope * unit, time, nearest / unit, width / unit, self.drift / unit, self.stiffness, acceleration)


def _longest_step(scales: Scales, features: Features, tolerance: float, earliest: float) -> float:
    middle = round(math.log2(earliest) * _RUNGS_PER_OCTAVE)
    fits, fails = middle - 64 * _RUNGS_PER_OCTAVE, middle + 16 * _RUNGS_PER_OCTAVE
    while fails - fits > 1:
        rung = (fits + fails) // 2
        if step_bias(2.0 ** (rung / _RUNGS_PER_OCTAVE), scales, features) <= tolerance:
            fits = rung
        else:
            fails = rung
    return 2.0 ** (fits / _RUNGS_PER_OCTAVE)


def check_stability(flow: Flow, dt: float, scheme: Scheme, sparse: bool) -> None:
    if scheme not in ("euler", "heun") and not sparse:
        return
    fastest = flow.spectrum[0].max() if flow.is_reversible and not sparse else flow.fastest_bound
    most = 2 if scheme in ("euler", "heun") else 50
    if fastest * dt > most:
        raise ValueError(
            f"dt is {dt:g}, and this scheme is unstable past {most / fastest:.3g} on so strongly coupled a model. "
            "Use a smaller dt, or leave it out."
        )


def _out_of_reach(model: Model, thresholds: Thresholds, times: np.ndarray, steps: float, dt: float) -> ValueError:
    level, node = np.unravel_index(times.argmax(), times.shape)
    needed = f"about {steps:.0e}" if math.isfinite(steps) else "more than 1e9"
    return ValueError(
        f"The threshold {thresholds.initial[0, level, node]:g} is out of practical reach at node "
        f"{model.nodes[node]!r}: a trial would take {needed} steps of {dt:.3g}, past the limit of "
        f"{_limits.MEAN_STEPS:.0e}. Lower the threshold, the leak or the heaviest weights, or pass a shorter max_time=."
    )
