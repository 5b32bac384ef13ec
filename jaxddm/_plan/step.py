"""Chooses the step and the horizon from the model's own scales, and refuses what could not end."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from .._common import limits
from .._equation.sde import Conserved
from .._schemes.base import Scheme
from .._schemes.bias import Features, Scales
from .law import exact_variance, mean_field_variance
from .lengths import longest_step, on_list, prefers_timing
from .marks import Marks
from .passage import Passage
from .survey import Survey, is_rare, lasting, light_step

_SMALLEST_BAND = 5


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
    horizon: int
    """In steps."""
    mean_steps: float
    """Roughly, until a trial's last node decides."""
    may_not_end: bool
    """Whether only a trial run can tell that the thresholds are within reach."""
    timed: bool = False
    """Whether the step counts on decisions being timed inside it."""
    rare: np.ndarray | None = None
    """[thresholds, nodes]: where the errors of these paths cannot give their rate."""
    bands: tuple[np.ndarray, ...] = ()
    """Sets of thresholds, if it is quicker for each set to take a step of its own."""
    marks: Marks = Marks.deadline(math.inf)

    def shortened(self, shortenings: int, tolerance: float) -> "Step":
        """For the same trials, which last as long."""
        dt = self.marks.shortened(self.dt, tolerance, shortenings)
        horizon = min(round(self.horizon * self.dt / dt), limits.HORIZON)
        return self._replace(dt=dt, horizon=horizon, mean_steps=self.mean_steps * self.dt / dt)


def choose_step(
    survey: Survey,
    posterior: np.ndarray,
    conserved: Conserved | None,
    accuracy: Accuracy,
    grouped: bool = False,
    timing: float | None = None,
    sampled: bool = False,
) -> Step:
    """Decisions are timed inside their step if that allows one `timing` times as long.

    With None they are at mid-step, and only the mean time of them all need be right.
    If they are `sampled`, they are always timed, and the whole law of their times must be right.
    """
    sde, flow, limit = survey.sde, survey.flow, survey.limit
    scheme = survey.model._scheme(sde, flow, accuracy.euler)
    with np.errstate(all="ignore"):
        # The tables of a large graph are kept smaller.
        lags = survey.lags[:: 2 if scheme.sparse else 1]
        law = survey.law(lags, (mean_field_variance if scheme.sparse else exact_variance)(flow, survey.nodes, lags))
        passage, pooled = survey.passage(law), survey.pooled(conserved)
        # An error rate that these paths will not see need not be accurate.
        visible = ~is_rare(passage, posterior, pooled, 0.0) | (passage.log_error > -25) | (survey.drift_sd > 0)
        scales, marks = survey.scales(passage, visible), survey.marks(passage, visible).worst()
        if timing is None:
            scales = scales.at_side(scales.nearest.argmin(0), scales.time)

        def features(timed: bool) -> Features:
            rivals = max(sde.drift.shape[1] - 1, 1)
            return Features(rivals, survey.moving, grouped, limit, timed, timing is None, sampled)

        @cache
        def longest(timed: bool) -> np.ndarray:
            share = 1 - marks.share if survey.course is None else 0.5
            return longest_step(
                scheme, scales, features(timed), share * accuracy.tolerance, survey.earliest, each=False
            )

        def course_bias(dt: float) -> float:
            if survey.course is None:
                return 0.0
            slowest = min(np.where(np.isfinite(lasting(passage)), lasting(passage), scales.time).max(), limit)
            return float(scales.slope.max()) * survey.course.displacement(dt, scheme.jumps, slowest)

        timed = timing is not None and not accuracy.euler
        if timing is not None and timed and not (sampled or grouped or sde.jumps or scheme.always_timed):
            timed = bool(prefers_timing(longest, timing, accuracy.dt))
        dt = accuracy.dt or longest(timed)
        if accuracy.dt is None and timing is None:
            dt = min(dt, on_list(light_step(passage, posterior, pooled)))
        dt = float(marks.dividing(dt)) if accuracy.dt else marks.fit(float(dt), accuracy.tolerance)
        while accuracy.dt is None and (excess := 2 * course_bias(dt) / accuracy.tolerance) > 1:
            dt = float(marks.dividing(on_list(dt / min(excess**0.5, 16))))
        tolerance = accuracy.tolerance
        if accuracy.dt is not None:
            tolerance = float(scheme.bias(dt, scales, features(timed)).max() + marks.bias(dt)) + course_bias(dt)
        rare = is_rare(passage, posterior, pooled, dt)

        times = mean_times(passage, scales)
        horizon, may_not_end = float(limits.HORIZON), False
        if not scheme.is_foreseeable and (sde.field is not None or times.max() / dt > limits.MEAN_STEPS):
            free = survey.passage(law._replace(variance=mean_field_variance(flow, survey.nodes, law.times, False)))
            fallback = free.time if sde.field is None else scales.width**2 / 4
            times = np.where(times / dt < limits.MEAN_STEPS / 20, times, np.minimum(times, fallback))
            horizon, may_not_end = min(horizon, 100 * times.max() / dt), True

    scheme.check(flow, dt)
    if accuracy.max_time is not None:
        horizon, may_not_end = min(limit / dt, limits.HORIZON), False
    mean_steps = min(2.3 * float(times.max()), limit) * (1 / dt + scheme.event_rate)
    if mean_steps > limits.MEAN_STEPS:
        level, node = np.unravel_index(times.argmax(), times.shape)
        raise out_of_reach(survey, int(level), int(node), mean_steps, dt)
    tolerance = max(tolerance, limits.FINEST_BIAS)
    bands = ()
    if len(times) >= 2 * _SMALLEST_BAND and accuracy.dt is None and not may_not_end:
        own = longest_step(scheme, scales, features(timed), accuracy.tolerance, survey.earliest, each=True).min(1)
        bands = _bands(own, np.minimum(2.3 * times.max(1), limit))
    return Step(dt, tolerance, scheme, round(horizon), mean_steps, may_not_end, timed, rare, bands, marks)


def _bands(dt: np.ndarray, duration: np.ndarray) -> tuple[np.ndarray, ...]:
    """Low thresholds need short steps and high ones long trials. Bands are of one size, so that they share a kernel."""
    order = np.argsort(duration, kind="stable")

    def split(count: int) -> tuple[np.ndarray, ...]:
        size = math.ceil(len(order) / count)
        return tuple(
            np.sort(order[first : first + size]) for first in np.linspace(0, len(order) - size, count).astype(int)
        )

    def cost(bands: tuple[np.ndarray, ...]) -> float:
        """A threshold's decisions take about as long to sum as three steps."""
        return sum(duration[band].max() / dt[band].min() + 3 * len(band) + 20 for band in bands)

    best = min(map(split, range(1, min(len(order) // _SMALLEST_BAND, 8) + 1)), key=cost)
    return best if len(best) > 1 else ()


def mean_times(passage: Passage, scales: Scales) -> np.ndarray:
    """A start near one threshold makes most trials short; the mean is then set by the rest."""
    return np.maximum(passage.time, passage.tail * np.minimum(2 * scales.nearest.min(0) / scales.width, 1))


def out_of_reach(survey: Survey, level: int, node: int, steps: float, dt: float) -> ValueError:
    needed = f"about {steps:.0e}" if math.isfinite(steps) else "more than 1e9"
    return ValueError(
        f"The threshold {survey.thresholds.initial[0, level, node]:g} is out of practical reach at node "
        f"{survey.model.nodes[node]!r}: a trial would take {needed} steps of {dt:.3g}, past the limit of "
        f"{limits.MEAN_STEPS:.0e}. Lower the threshold, the leak or the heaviest weights, or pass a shorter max_time=."
        + (" If the drift jumps in time, say when with jumps=." if survey.course else "")
    )
