"""The joint method's step and horizon, from the model's own scales. It refuses what could not end."""

import math
from functools import cache

import numpy as np
from jaxtyping import Bool

from ..._common import limits
from ..._gaussian.midpoint import SMOOTH
from ..._request.request import Request
from ..._schemes.bias import Features
from ..._step.choose import TIMING_COST, Guess, choose_step, on_list, prefers_timing
from ..._step.estimator import is_rare, light_step
from ..._step.marginals import exact_variance, mean_field_variance
from ..._step.passage import mean_times
from ..._step.survey import Survey
from ..network.method import Step

# With fewer thresholds than this, testing each is quicker; with more, a running maximum compiles too slowly.
_SHARING = range(5, 1_001)
# A rate below e⁻²⁵, or 1e-11, is past what any number of plain trials can see.
_LOG_UNSEEN = -25
# Of ten nodes with exponential times, the slowest takes about ln 10 times the mean.
_SLOWEST = 2.3
# Where the length of trials cannot be foreseen, they are cut off at so many times the best guess.
_PATIENCE = 100
# A guess at that length is believed if it is within this share of the limit on steps.
_BELIEVED = 1 / 20
# In steps: summing one threshold's decisions; and beginning and ending a trial (`benchmarks/run curve`).
_SUMMING = 3
_OVERHEAD = 20
_MOST_BANDS = 8


def maximum_tests(thresholds: int) -> float:
    """What a running maximum costs, in tests of one threshold: three for the peak, and a little for each."""
    return 3 + thresholds / 8


def shares_maximum(request: Request) -> bool:
    """Whether the thresholds can share a running maximum, whose peaks assume paths that are rough at every node."""
    thresholds = request.thresholds
    plain = (
        request.sde.is_linear and request.sde.choices.is_signed and not (thresholds.moving or request.accuracy.euler)
    )
    return bool(
        plain and request.levels in _SHARING and thresholds.symmetric.all() and (request.flow.heard <= SMOOTH).all()
    )


class JointStep:
    """Arrays are [thresholds, nodes]."""

    def __init__(self, request: Request, survey: Survey | None = None, posterior: np.ndarray | None = None) -> None:
        """The last two stand in for the request's own."""
        self.posterior = request.posterior if posterior is None else posterior
        self.request = request
        self.survey = survey = survey or request.survey
        self.scheme = request.scheme
        # Otherwise decisions are at mid-step, and only the mean time of them all need be right.
        self._may_time = not (request.purpose.differentiated or request.purpose.at_deadline)

        # The tables of a large graph are kept smaller.
        lags = survey.lags[:: 2 if self.scheme.sparse else 1]
        variance = mean_field_variance if self.scheme.sparse else exact_variance
        self.marginals = survey.marginals(lags, variance(survey.flow, survey.nodes, lags))
        self.outlook = survey.outlook(self.marginals)
        self.pooled = survey.pooled(request.conserved)

        # An error rate that these paths will not see need not be accurate.
        seen = ~is_rare(self.outlook, self.posterior, self.pooled, 0.0)
        seen |= (self.outlook.log_error > _LOG_UNSEEN) | (survey.drift_sd > 0)
        self.marks = survey.marks(self.outlook, seen).worst()
        scales = survey.scales(self.outlook, seen)
        self.scales = scales if self._may_time else scales.at_side(scales.nearest.argmin(0), scales.time)
        features = Features(
            rivals=max(request.sde.channels - 1, 1),
            moving=survey.moving,
            grouped=bool(request.groups),
            limit=survey.limit,
            timed=False,
            differentiated=not self._may_time,
            sampled=request.purpose.keeps_trials,
        )
        self.guess = Guess(self.scheme, self.scales, features, survey.earliest)
        self._longest = cache(self._longest)
        self.step = self._step()

    def _longest(self, timed: bool) -> np.ndarray:
        """A drift function's course takes half of the tolerance, and a schedule's corners their share."""
        share = 1 - self.marks.share if self.survey.course is None else 0.5
        return self.guess.timed(timed).longest(share * self.request.accuracy.tolerance, each=False)

    def _is_timed(self) -> bool:
        request = self.request
        if not self._may_time or request.accuracy.euler:
            return False
        if request.purpose.keeps_trials or request.groups or request.sde.jumps or self.scheme.always_timed:
            return True
        # Timing decisions rules out a running maximum, so there it must gain more.
        forgone = request.levels / maximum_tests(request.levels) if shares_maximum(request) else 1
        return bool(prefers_timing(self._longest, TIMING_COST * forgone, request.accuracy.dt))

    def _course_bias(self, dt: float) -> float:
        """From taking a drift function as linear in time within a step."""
        if self.survey.course is None:
            return 0.0
        lasting = self.outlook.lasting
        slowest = min(np.where(np.isfinite(lasting), lasting, self.scales.time).max(), self.survey.limit)
        return float(self.scales.slope.max()) * self.survey.course.displacement(dt, self.scheme.jumps, slowest)

    def _step(self) -> Step:
        tolerance, given, _, max_time = self.request.accuracy
        timed = self._is_timed()
        longest = self._longest(timed) if given is None else np.asarray(given)
        if not self._may_time:
            longest = np.minimum(longest, on_list(light_step(self.outlook, self.posterior, self.pooled)))
        dt = float(choose_step(longest, self.marks, tolerance, given, lambda dt: 2 * self._course_bias(dt)))
        if given is not None:
            tolerance = float(self.guess.timed(timed).bias(dt).max() + self.marks.bias(dt)) + self._course_bias(dt)
        self.scheme.check(self.survey.flow, dt)

        self.times, foreseen = self._mean_times(dt)
        slowest = float(self.times.max())
        horizon = self.survey.limit if max_time is not None else math.inf if foreseen else _PATIENCE * slowest
        mean_steps = min(_SLOWEST * slowest, self.survey.limit) * (1 / dt + self.scheme.event_rate)
        if self.request.purpose.at_deadline:
            mean_steps = horizon / dt
        elif mean_steps > limits.MEAN_STEPS:
            level, node = np.unravel_index(self.times.argmax(), self.times.shape)
            raise self.survey.out_of_reach(int(level), int(node), mean_steps, dt)
        steps = round(min(horizon / dt, limits.HORIZON))
        unsure = max_time is None and not foreseen
        return Step(dt, max(tolerance, limits.FINEST_BIAS), steps, mean_steps, unsure, timed, self.marks)

    def _mean_times(self, dt: float) -> tuple[np.ndarray, bool]:
        """And whether they can be trusted."""
        survey = self.survey
        times = mean_times(self.outlook, self.scales)
        is_function = survey.sde.field is not None
        if self.scheme.is_foreseeable or not (is_function or times.max() / dt > limits.MEAN_STEPS):
            return times, True
        # A long time may be the guess's fault. Nodes without coupling, or without drift, give another.
        if is_function:
            other = self.scales.width**2 / 4
        else:
            free = mean_field_variance(survey.flow, survey.nodes, self.marginals.times, pooled=False)
            other = survey.outlook(self.marginals._replace(variance=free)).time
        return np.where(times / dt < _BELIEVED * limits.MEAN_STEPS, times, np.minimum(times, other)), False

    @property
    def rare(self) -> Bool[np.ndarray, "thresholds nodes"]:
        """Where the errors of these paths cannot give their rate."""
        return is_rare(self.outlook, self.posterior, self.pooled, self.step.dt)

    def bands(self) -> list[np.ndarray]:
        """The quickest sets of thresholds to share paths. Low ones need short steps, and high ones long trials.

        Bands are of one size, so that they share a kernel.
        """
        request = self.request
        most = min(request.levels // _SHARING.start, _MOST_BANDS)
        if most < 2 or not shares_maximum(request) or request.accuracy.dt is not None or self.step.may_not_end:
            return [np.arange(request.levels)]
        dt = self.guess.timed(self.step.timed).longest(request.accuracy.tolerance, each=True).min(1)
        duration = np.minimum(_SLOWEST * self.times.max(1), self.survey.limit)
        order = np.argsort(duration, kind="stable")

        def split(count: int) -> list[np.ndarray]:
            size = math.ceil(len(order) / count)
            return [
                np.sort(order[first : first + size]) for first in np.linspace(0, len(order) - size, count).astype(int)
            ]

        def cost(bands: list[np.ndarray]) -> float:
            return sum(duration[band].max() / dt[band].min() + _SUMMING * len(band) + _OVERHEAD for band in bands)

        return min(map(split, range(1, most + 1)), key=cost)
