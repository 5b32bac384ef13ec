"""Finds the optimum: a few coarse curves bracket it, and a finer curve pins it down."""

from typing import NamedTuple

import numpy as np
import optax

from .._base.devices import TILE
from .._base.inputs import list_nodes
from .._base.limits import FINEST_BIAS, NEGLIGIBLE
from .._montecarlo.runner import Runner
from .climb import Climb
from .objective import BATCHES, Objective, Stencil
from .surface import Estimate, Surface

# These set the pace of the search, which `benchmarks/run optimize` times. Its answer is checked on fresh trials.
# Distances are logarithms: a coarse curve spans a quarter either way, and is trusted for twice that.
_COARSE_REACH = 0.25
_LONGEST_STEP = 0.5
# A solved curve is trusted for twice that again, unless the time would then grow more than e³ times.
_MOST_TIME_GROWTH = 3.0
_COARSE_TRIALS = 4 * TILE
ROUND = BATCHES * TILE
# What a search may spend by default, in seconds of one core, and within what numbers of trials.
_CORE_SECONDS = 8.0
_DEFAULT_TRIALS = (1e5, 4e6)
# The engine's own arithmetic is not much finer.
_FINEST_TOLERANCE = 2 * FINEST_BIAS
# Of the precision, the step's bias may take this share. Added in squares, that leaves 0.6 for the noise.
_BIAS_SHARE = 0.8
# An error rate so many times smaller than the curve's own cannot move the optimum.
_IRRELEVANT = 1e-8
# A fine curve moves at most so many times. In reaches: it moves if its best place is further off than the first of
# these, by no more than the second, which is as far as it is trusted; and past the third it has shown no minimum at
# all.
_MOST_MOVES = 12
_OFF_CENTRE = 0.7
_TRUSTED = 1.5
_LOST = 1.9
# A parabola through three points misses the slope between them. That moves the optimum by this times the square of the
# reach, which `benchmarks/run reach` measures. It is always there, so it counts as a whole standard error; and it may
# take this share of the precision.
_CURVE_ERROR = 0.09
_CURVE_SHARE = 0.4
# A narrower curve than this would need too many trials to show a slope.
_LEAST_REACH = 0.06
# A round has a little more than the trials that the precision needs, within these multiples of the last.
_MARGIN = 1.15
_GROWTH = (1.2, 10)
# It has not converged if a standard error is so many times the precision.
_TOO_LOOSE = 10


def affordable_trials(seconds: float) -> int:
    """The default cap, for trials of so many seconds each."""
    return int(np.clip(_CORE_SECONDS / max(seconds, 1e-30), *_DEFAULT_TRIALS))


def _longest(estimate: Estimate, shape: tuple[int, ...], is_simulated: bool) -> np.ndarray:
    """Step, for each side of each threshold."""
    growth = np.abs(estimate.time_slope / estimate.decision_time)[:, 0]
    growth = growth.max(1, keepdims=True) if shape[1] == 1 else growth
    return np.clip(_MOST_TIME_GROWTH / np.maximum(growth, 1), _LONGEST_STEP, _LONGEST_STEP * (1 if is_simulated else 2))


class Outcome(NamedTuple):
    point: np.ndarray
    se: np.ndarray
    """Of the point, so relative to the thresholds' distances."""
    failure: str | None
    trials: int = ROUND
    """At a typical node, if all were simulated."""
    estimate: Estimate | None = None
    """At the point, [nodes]."""
    solved: np.ndarray | None = None
    """Which nodes' estimates are the solver's."""


class Goal(NamedTuple):
    floor: np.ndarray
    """A point below which a threshold is taken to be at the start."""
    max_steps: int
    precision: float
    max_trials: int | None
    optimizer: optax.GradientTransformation | None
    may_tighten: bool
    """Whether the step is ours to shorten."""
    may_sink: bool = False
    """Whether a threshold may rest on the floor. Otherwise that is an error."""


class Descent:
    def __init__(self, objective: Objective, runner: Runner) -> None:
        self.objective = objective
        self.runner = runner
        self.criterion = objective.criterion
        self._simulates: bool = False
        self.history: list[tuple[np.ndarray, np.ndarray]] = []

    def find(self, point: np.ndarray, goal: Goal) -> Outcome:
        point, surface = self._bracket(point, goal)
        if surface is None:
            return Outcome(
                point, np.full_like(point, np.inf), f"no optimum was bracketed in max_steps={goal.max_steps}"
            )
        if goal.may_tighten and self._simulates:
            self._tighten(surface, point.shape, goal.precision)
        return self.refine(point, goal)

    def _note(self, point: np.ndarray, surface: Surface, shift: np.ndarray) -> None:
        errors, times = (each[0] for each in surface.at(shift)[:2])
        self.history.append((self.objective.thresholds(point)[0], np.asarray(self.criterion(errors, times), float)))
        # No rate that could matter to the optimum may be left as a bound.
        self.objective.negligible = min(
            NEGLIGIBLE, _IRRELEVANT * (errors.max() if self.objective.shared else errors.min())
        )

    def _best(self, surface: Surface, point: np.ndarray, most: float, goal: Goal) -> np.ndarray:
        shifts = surface.best(self.criterion, point.shape, most)
        return np.maximum(shifts, (goal.floor - point)[:, None]) if goal.may_sink else shifts

    def _bracket(self, point: np.ndarray, goal: Goal) -> tuple[np.ndarray, Surface | None]:
        """By default, go to each curve's best place until that is well within it. Returns the last curve if so.

        An optimizer follows the curves' gradients until each has changed sign twice.
        """
        optimizer = goal.optimizer
        state = None if optimizer is None else optimizer.init(point.astype(np.float32))
        signs = np.zeros_like(point)
        flips = np.zeros_like(point)
        centre = np.zeros((len(point), 1, point.shape[1]))
        target = self.criterion._target
        climb = None if target is None else Climb(self.objective, target, _COARSE_TRIALS)
        stencil = None
        for _ in range(goal.max_steps):
            # Far from its optimum a hub may fail the solver's checks, and cost minutes to simulate. It need only move.
            stencil = Stencil(self.objective, point, _COARSE_REACH, self.runner, earlier=stencil, rough=True)
            self._simulates = bool(stencil.simulated.any())
            surface = stencil.measure(np.array(_COARSE_TRIALS))
            self._note(point, surface := surface.straightened(), centre)
            if climb is not None:
                climb.check(point, surface.at(centre).error_rate[0])
            gradient = surface.gradient(self.criterion, centre)[:, 0]
            flips = flips + (signs * gradient < 0)
            signs = np.sign(gradient)
            longest = _longest(surface.at(centre), point.shape, self._simulates)
            step = np.clip(self._best(surface, point, longest.max(), goal)[:, 0], -longest, longest)
            if optimizer is None:
                flips += 2 * (np.abs(step) < _COARSE_REACH)
            if (flips >= 2).all():
                return point + np.clip(step, -_COARSE_REACH, _COARSE_REACH), surface
            if optimizer is not None and state is not None:
                updates, state = optimizer.update(gradient.astype(np.float32), state, point.astype(np.float32))
                step = np.clip(np.asarray(updates, float), -_LONGEST_STEP, _LONGEST_STEP)
            else:
                step = self._moving(step, np.abs(step) >= _COARSE_REACH, stencil)
            point = point + step
            self._check_floor((point < goal.floor) & (gradient > 0) & (not goal.may_sink))
        return point, None

    def _moving(self, step: np.ndarray, needed: np.ndarray, stencil: Stencil) -> np.ndarray:
        """A node that need not move stays, and keeps what it has.

        If all began again whenever any moved, then of a thousand the noise would always throw a few off their optima.
        """
        return step if self.objective.shared else step * (needed.any(0) | stencil.simulated & stencil.is_joint)

    def _check_floor(self, sunk: np.ndarray) -> None:
        if sunk.any():
            nodes = self.objective.nodes
            named = nodes if sunk.shape[1] < len(nodes) else [nodes[i] for i in np.flatnonzero(sunk.any(0))]
            raise ValueError(
                f"The best threshold at nodes {list_nodes(named)} is at their start, or too near it to tell: "
                "guessing at once does best. Make errors cost more, or the drift stronger."
            )

    def _bias(self, surface: Surface, tolerance: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """How far the step's or the solver's bias could move the optimum, taken as two standard errors."""
        tolerance = tolerance.max() if self.objective.shared else tolerance
        slight = 1e-4
        shifts = surface.biased(slight).best(self.criterion, shape, 2 * _LONGEST_STEP)
        return np.abs(shifts[:, 1:] - shifts[:, :1]).sum(1) * tolerance / slight / 2

    def _tighten(self, surface: Surface, shape: tuple[int, ...], precision: float) -> None:
        """Shorten the step, if its bias would otherwise take most of `precision`."""
        accuracy = self.objective.accuracy
        tolerance = _BIAS_SHARE * precision / max(self._bias(surface, np.ones(1), shape).max(), 1e-9)
        # A power of two, so that rounding in the sums cannot change the step.
        tolerance = max(
            accuracy.tolerance * 2.0 ** np.floor(np.log2(tolerance / accuracy.tolerance)), _FINEST_TOLERANCE
        )
        self.objective.accuracy = accuracy._replace(tolerance=min(tolerance, accuracy.tolerance))

    def refine(self, point: np.ndarray, goal: Goal) -> Outcome:
        """The reach is such that the quadratics' own error takes its share of the precision."""
        precision = goal.precision
        reach = float(np.clip(np.sqrt(_CURVE_SHARE * precision / _CURVE_ERROR), _LEAST_REACH, _COARSE_REACH))
        moves = 0
        stencil = Stencil(self.objective, point, reach, self.runner)
        trials = np.full(point.shape[1], ROUND)
        while True:
            most = goal.max_trials or affordable_trials(stencil.seconds)
            surface = stencil.measure(trials, batched=True)
            shifts = self._best(surface, point, 2 * reach, goal)
            shift = shifts[:, 0]
            noise = shifts[:, 1:].std(1) * np.sqrt(BATCHES - 1)
            # That noise is the jackknife's standard error.
            self._note(point + shift, surface, shifts)
            lost = np.abs(shift) > _LOST * reach
            off = lost | (np.abs(shift) > _OFF_CENTRE * reach + noise)
            if moves < _MOST_MOVES and off.any():
                point = point + self._moving(np.clip(shift, -_TRUSTED * reach, _TRUSTED * reach), off, stencil)
                moves = moves + 1
                stencil = Stencil(self.objective, point, reach, self.runner, earlier=stencil)
                # A curve that is lost again was too noisy, so its error is halved.
                trials = np.where(lost.any(0) & (moves > 1) & (4 * trials <= most), 4 * trials, trials)
                continue
            # However large the two biases are, the noise keeps a third of the variance.
            bias = np.hypot(self._bias(surface.straightened(), stencil.tolerance, point.shape), _CURVE_ERROR * reach**2)
            ratio = (noise / np.sqrt(np.maximum(precision**2 - bias**2, precision**2 / 3))).max(0)
            growth = np.where((ratio > 1) & (trials < most), np.clip(_MARGIN * ratio**2, *_GROWTH), 1)
            if (growth == 1).all():
                break
            trials = np.ceil(np.minimum(trials * growth, np.maximum(most, trials)) / ROUND).astype(int) * ROUND
        se = np.where(lost, np.inf, np.hypot(noise, bias))
        failure = None
        if (np.abs(shift) > _TRUSTED * reach).any():
            failure = "the criterion is too flat or too noisy to show a minimum"
        elif se.max() > _TOO_LOOSE * precision:
            fix = (
                "raise max_trials" if noise.max() > bias.max() else "the method's own error allows no finer a precision"
            )
            failure = f"a threshold's standard error is still {100 * se.max():.2g}%; {fix}"
        typical = min(np.median(trials), _CORE_SECONDS / stencil.seconds) if stencil.simulated.all() else 0
        estimate = Estimate(*(each[..., 0, :] for each in surface.at(shifts)))
        return Outcome(point + shift, se, failure, int(typical), estimate, ~stencil.simulated)
