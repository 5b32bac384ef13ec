"""The joint method's step and horizon, from the model's own scales. It refuses what could not end."""

import math

import numpy as np
from jaxtyping import Bool

from ..._base import limits
from ..._base.bundle import PerMember, per_member
from ..._gaussian.transition import SMOOTH
from ..._request.request import Request
from ..._schemes.bias import Features
from ..._step.choose import TIMING_COST, Guess, choose_step, on_list, prefers_timing
from ..._step.estimator import is_rare, light_step
from ..._step.marginals import mean_field_variance
from ..._step.passage import mean_times
from ..._step.survey import Survey
from ..network.method import Step, whole_steps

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
        self.bundle = request.bundle
        # Otherwise decisions are at mid-step, and only the mean time of them all need be right.
        self._may_time = not (request.purpose.differentiated or request.purpose.at_deadline)

        self.marginals = survey.marginals(self.scheme.sparse)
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
        self.guess = Guess(self.scheme, self.scales, features, survey.earliest, self.bundle)
        self._searched: dict[bool, np.ndarray] = {}
        self.step = self._step()

    def _longest(self, timed: bool) -> np.ndarray:
        """A drift function's course takes half of the tolerance, and a schedule's corners their share."""
        share = 1 - self.marks.share if self.survey.course is None else 0.5
        if timed not in self._searched:
            self._searched[timed] = self.guess.timed(timed).longest(share * self.request.accuracy.tolerance, each=False)
        return self._searched[timed]

    def _is_timed(self) -> bool:
        request = self.request
        if not self._may_time or request.accuracy.euler:
            return False
        if request.purpose.keeps_trials or request.groups or request.sde.jumps or self.scheme.always_timed:
            return True
        # Timing decisions rules out a running maximum, so there it must gain more.
        forgone = request.levels / maximum_tests(request.levels) if shares_maximum(request) else 1
        return bool(self.bundle.agreed(prefers_timing(self._longest, TIMING_COST * forgone, request.accuracy.dt)))

    def _at_nodes(self, values: PerMember) -> PerMember:
        return self.bundle.at_nodes(values, self.request.nodes)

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
        longest = self._longest(timed) if given is None else self.bundle.each(given)
        if not self._may_time:
            longest = np.minimum(longest, on_list(light_step(self.outlook, self.posterior, self.pooled)))
        measured = None if self.survey.course is None else lambda dt: 2 * self._course_bias(dt)
        dt = per_member(choose_step(longest, self.marks, tolerance, given, measured))
        if given is not None:
            bias = self.bundle.most(self.guess.timed(timed).bias(self._at_nodes(dt)))
            tolerance = bias + self.marks.bias(dt) + self._course_bias(dt)
        self.scheme.check(self.survey.flow, np.max(dt))

        self.times, foreseen = self._mean_times(dt)
        slowest = self.bundle.most(self.times)
        horizon = self.survey.limit if max_time is not None else math.inf if foreseen else _PATIENCE * slowest
        mean_steps = np.minimum(_SLOWEST * slowest, self.survey.limit) * (1 / dt + self.scheme.event_rate)
        if self.request.purpose.at_deadline:
            mean_steps = horizon / dt
        elif np.any(too_long := mean_steps > limits.MEAN_STEPS):
            self.bundle.part_with(too_long)
            level, node = np.unravel_index(self.times.argmax(), self.times.shape)
            raise self.survey.out_of_reach(int(level), int(node), mean_steps, dt)
        return Step(
            dt=dt,
            tolerance=per_member(np.maximum(tolerance, limits.FINEST_BIAS)),
            horizon=whole_steps(horizon / dt),
            mean_steps=per_member(mean_steps),
            may_not_end=max_time is None and not foreseen,
            timed=timed,
            marks=self.marks,
        )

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
            free = mean_field_variance(survey.flow, survey.nodes, self.marginals.times[:, 0], pooled=False)
            other = survey.outlook(self.marginals._replace(variance=free)).time
        return np.where(times / dt < _BELIEVED * limits.MEAN_STEPS, times, np.minimum(times, other)), False

    @property
    def rare(self) -> Bool[np.ndarray, "thresholds nodes"]:
        """Where the errors of these paths cannot give their rate."""
        return is_rare(self.outlook, self.posterior, self.pooled, self._at_nodes(self.step.dt))

    def bands(self) -> list[np.ndarray]:
        """The quickest sets of thresholds to share paths. Low ones need short steps, and high ones long trials.

        Bands are of one size, so that they share a kernel.
        """
        request = self.request
        most = min(request.levels // _SHARING.start, _MOST_BANDS)
        if most < 2 or not shares_maximum(request) or request.accuracy.dt is not None or self.step.may_not_end:
            return [np.arange(request.levels)]
        bundle = self.bundle
        dt = bundle.apart(self.guess.timed(self.step.timed).longest(request.accuracy.tolerance, each=True)).min(-1)
        duration = np.minimum(_SLOWEST * bundle.apart(self.times).max(-1), self.survey.limit)
        order = bundle.agreed(np.argsort(duration, kind="stable"))

        def split(count: int) -> list[np.ndarray]:
            size = math.ceil(len(order) / count)
            return [
                np.sort(order[first : first + size]) for first in np.linspace(0, len(order) - size, count).astype(int)
            ]

        def cost(band: np.ndarray) -> PerMember:
            return duration[..., band].max(-1) / dt[..., band].min(-1) + _SUMMING * len(band) + _OVERHEAD

        splits = list(map(split, range(1, most + 1)))
        return splits[bundle.agreed(np.argmin([sum(map(cost, bands)) for bands in splits], 0))]
