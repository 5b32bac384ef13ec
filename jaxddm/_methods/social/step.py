"""The social method's longest step. The kernel's steps are exact, and choose their own lengths within it.

What is left to choose is how often moving thresholds are read, and when to give a trial up.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._base import limits
from ..._base.per_trial import as_rows
from ..._models.base import Model
from ..._models.sde import Influence
from ..._stepping.joint_step import Step
from ..._stepping.request import Request
from ..._stepping.step_size import Marks, choose_step, on_list
from .kernel import CLEARANCE

# A node has surely decided once its chance of lasting so long is exp(−40).
_SPENT = 40.0
# Others' choices may hold a node back, where its own drift would have ended it. So trials are cut off at so many
# times that, or at so many times what noise alone needs, which is under 8·width² by the same measure.
_PATIENCE = 10
# Times at which thresholds are read: eight in each octave, from 2⁻¹² of a step to 2²⁰ steps.
_READINGS = 2.0 ** (np.arange(-96, 161) / 8)
# A function of time is checked for NaN at so many more, evenly spaced.
_CHECKED_TIMES = 2_000
# The bend of a threshold is read within so many steps at most, and at so many values in all.
_MOST_STEPS_READ = 1_024
_MOST_VALUES_READ = 2_000_000
_WITHIN_STEP = np.linspace(0, 1, 5)
# An error rate changes by 2·drift·reach of itself for each relative change in the reach, and a time by 2. Past
# this, errors are too rare to be counted.
_MOST_LEVERAGE = 8


def influence_of(model: Model) -> Influence:
    influence = model._influence()
    assert influence is not None
    return influence


class SocialStep:
    """Lengths are in each node's own noise."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.thresholds = request.thresholds
        self.influence = influence_of(request.model)
        self.limit = request.accuracy.max_time or math.inf
        self.drifts = np.abs(request.sde.drifts[..., 0]) / request.sde.noise
        self.width = np.ptp(self.thresholds.initial[:, -1], axis=0) / request.sde.noise
        # The longest that the kernel would take, for the last node to wait.
        self.longest = float(on_list((1 / _pace(self.width, self.drifts.min(0))).max()))

        times = self.longest * _READINGS
        self.times = np.minimum(times[: np.searchsorted(times, self.limit) + 1], self.limit)
        self.spent = self._spent()
        self.usual, self.last = (
            float(self.times[np.searchsorted(self.spent, each).clip(max=len(self.times) - 1)]) for each in (1, _SPENT)
        )
        if callable(self.influence.kick):
            even = np.linspace(0, self.last, _CHECKED_TIMES)[1:]
            _at_times(self.influence.kick, np.r_[self.times[self.times <= self.last], even], "kick(t)")

    @property
    def step(self) -> Step:
        request = self.request
        tolerance, given, *_ = request.accuracy
        # Its steps end on a schedule's times by themselves.
        marks = Marks.deadline(self.limit)
        dt = float(choose_step(np.asarray(self.longest), marks, tolerance, given, self._bending_within_reach))

        # The slowest of n nodes takes about 1 + ln n times as long as one. Each decision ends a step too.
        duration = min(self.usual * (1 + math.log(request.nodes)), self.limit)
        pace = float(np.median(_pace(self.width, self.drifts.max(0))))
        mean_steps = request.nodes * request.levels + duration * (1 / dt + pace)
        if mean_steps > limits.MEAN_STEPS:
            raise request.survey.out_of_reach(0, int(self.width.argmax()), mean_steps, dt)
        end = self.limit if self.limit < math.inf else _PATIENCE * max(self.last, 8 * self.width.max() ** 2)
        return Step(
            dt=dt,
            tolerance=max(tolerance if given is None else self._bending(dt), limits.FINEST_BIAS),
            horizon=max(round(min(end / dt, limits.HORIZON)), 1),
            mean_steps=mean_steps,
            may_not_end=self.limit == math.inf and self.spent[-1] < _SPENT,
            marks=marks,
        )

    def _levels(self, times: np.ndarray, checked: bool = True) -> Float[np.ndarray, "2 #times nodes"]:
        """The last upper and lower threshold.

        Long after every trial a function may be anything, and is not `checked`.
        """
        if self.thresholds.moving is None:
            return self.thresholds.initial[:, -1:] / self.request.sde.noise
        found = _at_times(self.thresholds.moving, times, "The threshold" if checked else None)
        return np.nan_to_num(found[:, :, -1].swapaxes(0, 1), posinf=1e30, neginf=-1e30) / self.request.sde.noise

    def _spent(self) -> Float[np.ndarray, "times"]:
        """Minus the log of the slowest lone node's chance of lasting to each time.

        Between two thresholds, survival decays at the rate (π/width)²/2 + drift²/2. A strong drift must first cross the
        width, so its part is held to drift/width.
        """
        upper, lower = self._levels(self.times, checked=False)
        width = np.maximum(upper - lower, 1e-9)
        drift = self.drifts.min(0)
        hazard = (np.pi / width) ** 2 / 2 + np.minimum(drift**2 / 2, drift / width)
        return np.cumsum(hazard * np.diff(self.times, prepend=0)[:, None], 0).min(1)

    def _fastest_push(self) -> Float[np.ndarray, "nodes"]:
        """When all of a node's neighbours have chosen alike."""
        network, _, strength, exponent = self.influence
        social = np.abs(as_rows(strength)[0]) * network.adjacency().sparse().sum(1) ** exponent
        return self.drifts.max(0) + social / self.request.sde.noise + 2 * self.request.survey.drift_sd

    def _bending_within_reach(self, dt: float) -> float:
        bias = self._bending(dt)
        if bias > self.request.accuracy.tolerance and self.last / dt > limits.HORIZON:
            raise self.request.survey.out_of_reach(0, 0, self.last / dt, dt)
        return bias

    def _bending(self, dt: float) -> float:
        """The bias of joining a threshold's values at whole steps by straight lines, however soon nodes decide."""
        if self.thresholds.moving is None:
            return 0.0
        nodes = self.request.nodes
        # Of many steps, one stands for all those up to the next.
        count = min(_MOST_STEPS_READ, _MOST_VALUES_READ // nodes)
        steps = np.unique(np.geomspace(1, self.last / dt + 1, count).astype(int)) - 1
        times = np.minimum((steps + _WITHIN_STEP[:, None]) * dt, self.last)
        levels = self._levels(times.ravel()).reshape(2, *times.shape, nodes)
        lines = levels[:, :1] + _WITHIN_STEP[:, None, None] * (levels[:, -1:] - levels[:, :1])
        lasting = np.exp(-np.interp(times[0], self.times, self.spent, left=0))
        sag = np.abs(levels - lines).max((0, 1)) * lasting[:, None]
        if not self.thresholds.moving.is_smooth:
            # A jump between the steps that were looked at is still smeared over one.
            sag += np.abs(np.diff(levels[:, 0], axis=1)).max((0, 1), initial=0) * dt / self.last

        # The first of n nodes needs only 1/(2·ln n) of one node's time. A sag counts by its share of that.
        reach = self.width / 2
        driven = self._fastest_push() * reach
        soonest = reach**2 / (2 + 2 * math.log(nodes) + driven)
        share = np.minimum(np.diff(steps, append=steps[-1] + 1)[:, None] * dt / soonest, 1)
        shift = np.minimum(sag.max(0), (share * sag).sum(0))
        return float((shift * (2 + np.minimum(2 * driven, _MOST_LEVERAGE)) / reach).max())


def _pace(width: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """The kernel's steps in a unit of time, while such a node waits."""
    return (CLEARANCE / width) ** 2 + 2 * drift / width


@eqx.filter_jit
def _mapped(function: Callable[[jax.Array], jax.Array | float], times: np.ndarray) -> jax.Array:
    return jax.vmap(lambda time: jnp.asarray(function(time), jnp.float32))(times)


def _at_times(function: Callable[[jax.Array], jax.Array | float], times: np.ndarray, name: str | None) -> np.ndarray:
    """Padded to a power of two, so that few sizes are compiled. With a `name`, the values must be finite."""
    padded = np.resize(times, 1 << (len(times) - 1).bit_length()).astype(np.float32)
    values = np.asarray(_mapped(function, padded), float)[: len(times)]
    if name is not None and (bad := ~np.isfinite(values.reshape(len(times), -1)).all(1)).any():
        raise ValueError(f"{name} is NaN or infinite at time {times[bad].min():.3g}. Make it a number at every time.")
    return values
