"""Finds the optimum: a few coarse curves bracket it, and a finer curve pins it down."""

from typing import NamedTuple

import numpy as np
import optax
from scipy import special

from .._base.devices import TILE
from .._base.inputs import list_nodes
from .._base.limits import FINEST_BIAS, NEGLIGIBLE
from .._montecarlo.runner import Runner
from .._stepping.request import USUAL_ACCURACY
from .objective import BATCHES, Objective, Stencil, estimates_at
from .surface import Estimate, Surface

# Tells when no threshold can reach a target error rate.
#
# If trials vary in their drift, or evidence feeds on itself, some are wrong however long they last. The error rate then
# levels off, and a search that went on raising the threshold would run ever longer trials for nothing.


class Plateau(NamedTuple):
    """When the log odds of being right have stopped rising with the threshold. In a plain DDM they are in proportion to
    it."""

    rise: float = np.log(5)
    """The log of the factor on the threshold over which they are compared."""
    level: float = 0.25
    """They are level if that adds less than this share to them."""
    last_rise: float = np.log(200)
    """Where they are near 0, or too near the target's to tell, the log of the factor at which the search gives up."""
    above_even: int = 5
    """The standard errors by which odds are clearly above even."""
    clear: int = 3
    """The standard errors of a clear gap."""


_PLATEAU = Plateau()


class UnreachableError(ValueError):
    """No threshold reaches the target."""


class Climb:
    def __init__(self, objective: Objective, target: np.ndarray, trials: int) -> None:
        self.objective = objective
        self.target = target
        self.trials = trials
        self._points: list[np.ndarray] = []
        self._odds: list[np.ndarray] = []

    def check(self, point: np.ndarray, error_rate: np.ndarray) -> None:
        """Takes each point of the search in turn, with the nodes' error rates there."""
        rate = np.clip(error_rate, 1e-300, 1 - 1 / self.trials)
        self._points.append(np.broadcast_to(point[0], rate.shape))
        self._odds.append(odds := -special.logit(rate))
        wanted = -special.logit(self.target)
        noise = 1 / np.sqrt(self.trials * rate * (1 - rate))

        def gain(rise: float) -> np.ndarray:
            """In the odds, since the threshold was last this much lower; NaN if it never was."""
            found = np.full_like(odds, np.nan)
            for earlier, value in zip(self._points, self._odds, strict=True):
                found = np.where(self._points[-1] - earlier >= rise, odds - value, found)
            return found

        # What is still to come is less than that last gain, since the gains are shrinking.
        level = (gain(_PLATEAU.rise) < _PLATEAU.level * odds) & (odds > _PLATEAU.above_even * noise)
        short = odds + np.maximum(gain(_PLATEAU.rise), 0) + _PLATEAU.clear * noise < wanted
        for_long = (gain(_PLATEAU.last_rise) < _PLATEAU.level * np.abs(odds) + _PLATEAU.clear * noise) & (odds < wanted)
        if (stuck := level & short | for_long).any():
            nodes = self.objective.nodes
            first = stuck.argmax()
            raise UnreachableError(
                f"No threshold reaches the target error rate of {np.broadcast_to(self.target, rate.shape)[first]:g} "
                f"at nodes {list_nodes([nodes[index] for index in np.flatnonzero(stuck)])}: the rate levels off near "
                f"{rate[first]:.2g}, by a threshold of {self.objective.thresholds(point)[0, first]:.3g}. Some trials "
                "are wrong however long they last, as when the drift varies between them. Use a target above that."
            )


# The search for one optimum.


class TrustRegion(NamedTuple):
    """A curve through three thresholds models the criterion, and is trusted only nearby. Its *reach* is its half-width,
    in the log of the threshold's distance. These set the speed, which `benchmarks/run optimize` times; the answer is
    checked on fresh trials."""

    coarse_reach: float = 0.25
    """Of the curves that bracket the optimum."""
    longest_step: float = 0.5
    """How far a simulated one is trusted. A solved one is trusted twice as far."""
    most_time_growth: float = 3.0
    """The most by which one move may raise the log of the time."""
    coarse_trials: int = 4 * TILE
    """For each of those curves."""
    most_moves: int = 12
    """Of the fine curve that pins the optimum down."""
    off_centre: float = 0.7
    """It moves if its best place is more than this many reaches off."""
    trusted: float = 1.5
    """By this many reaches at most."""
    lost: float = 1.9
    """Past this many, it has shown no minimum at all."""
    least_reach: float = 0.06
    """A narrower curve would need too many trials to show a slope."""
    curve_error: float = 0.09
    """A parabola's optimum is off by curve_error × reach² (`benchmarks/run reach`). That counts as a standard error."""
    curve_share: float = 0.4
    """The share of the precision that it may take."""


_REGION = TrustRegion()
ROUND = BATCHES * TILE
# What a search may spend by default, in seconds of one core, and within what numbers of trials.
_CORE_SECONDS = 8.0
_DEFAULT_TRIALS = (1e5, 4e6)
# The engine's own arithmetic is not much finer.
_FINEST_TOLERANCE = 2 * FINEST_BIAS
# Of the precision, the step's bias may take this share. Added in squares, that leaves 0.6 for the noise.
_BIAS_SHARE = 0.8
# An error rate this many times smaller than the curve's own cannot move the optimum.
_IRRELEVANT = 1e-8
# A round has a little more than the trials that the precision needs, within these multiples of the last.
_MARGIN = 1.15
_GROWTH = (1.2, 10)
# It has not converged if a standard error is this many times the precision.
_TOO_LOOSE = 10


def affordable_trials(seconds: float) -> int:
    """The default cap, for trials of this many seconds each."""
    return int(np.clip(_CORE_SECONDS / max(seconds, 1e-30), *_DEFAULT_TRIALS))


def _longest(estimate: Estimate, shape: tuple[int, ...], is_simulated: bool) -> np.ndarray:
    """Step, for each side of each threshold."""
    growth = np.abs(estimate.time_slope / estimate.decision_time)[:, 0]
    growth = growth.max(1, keepdims=True) if shape[1] == 1 else growth
    return np.clip(
        _REGION.most_time_growth / np.maximum(growth, 1),
        _REGION.longest_step,
        _REGION.longest_step * (1 if is_simulated else 2),
    )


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
        climb = None if target is None else Climb(self.objective, target, _REGION.coarse_trials)
        stencil = None
        for _ in range(goal.max_steps):
            # Far from its optimum a hub may fail the solver's checks, and cost minutes to simulate. It need only move.
            stencil = Stencil(self.objective, point, _REGION.coarse_reach, self.runner, earlier=stencil, rough=True)
            self._simulates = bool(stencil.simulated.any())
            surface = stencil.measure(np.array(_REGION.coarse_trials))
            self._note(point, surface := surface.straightened(), centre)
            if climb is not None:
                climb.check(point, surface.at(centre).error_rate[0])
            gradient = surface.gradient(self.criterion, centre)[:, 0]
            flips = flips + (signs * gradient < 0)
            signs = np.sign(gradient)
            longest = _longest(surface.at(centre), point.shape, self._simulates)
            step = np.clip(self._best(surface, point, longest.max(), goal)[:, 0], -longest, longest)
            if optimizer is None:
                flips += 2 * (np.abs(step) < _REGION.coarse_reach)
            if (flips >= 2).all():
                return point + np.clip(step, -_REGION.coarse_reach, _REGION.coarse_reach), surface
            if optimizer is not None and state is not None:
                updates, state = optimizer.update(gradient.astype(np.float32), state, point.astype(np.float32))
                step = np.clip(np.asarray(updates, float), -_REGION.longest_step, _REGION.longest_step)
            else:
                step = self._moving(step, np.abs(step) >= _REGION.coarse_reach, stencil)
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
        shifts = surface.biased(slight).best(self.criterion, shape, 2 * _REGION.longest_step)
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
        reach = float(
            np.clip(
                np.sqrt(_REGION.curve_share * precision / _REGION.curve_error),
                _REGION.least_reach,
                _REGION.coarse_reach,
            )
        )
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
            lost = np.abs(shift) > _REGION.lost * reach
            off = lost | (np.abs(shift) > _REGION.off_centre * reach + noise)
            if moves < _REGION.most_moves and off.any():
                point = point + self._moving(
                    np.clip(shift, -_REGION.trusted * reach, _REGION.trusted * reach), off, stencil
                )
                moves = moves + 1
                stencil = Stencil(self.objective, point, reach, self.runner, earlier=stencil)
                # A curve that is lost again was too noisy, so its error is halved.
                trials = np.where(lost.any(0) & (moves > 1) & (4 * trials <= most), 4 * trials, trials)
                continue
            # However large the two biases are, the noise keeps a third of the variance.
            bias = np.hypot(
                self._bias(surface.straightened(), stencil.tolerance, point.shape), _REGION.curve_error * reach**2
            )
            ratio = (noise / np.sqrt(np.maximum(precision**2 - bias**2, precision**2 / 3))).max(0)
            growth = np.where((ratio > 1) & (trials < most), np.clip(_MARGIN * ratio**2, *_GROWTH), 1)
            if (growth == 1).all():
                break
            trials = np.ceil(np.minimum(trials * growth, np.maximum(most, trials)) / ROUND).astype(int) * ROUND
        se = np.where(lost, np.inf, np.hypot(noise, bias))
        failure = None
        if (np.abs(shift) > _REGION.trusted * reach).any():
            failure = "the criterion is too flat or too noisy to show a minimum"
        elif se.max() > _TOO_LOOSE * precision:
            fix = (
                "raise max_trials" if noise.max() > bias.max() else "the method's own error allows no finer a precision"
            )
            failure = f"a threshold's standard error is still {100 * se.max():.2g}%; {fix}"
        typical = min(np.median(trials), _CORE_SECONDS / stencil.seconds) if stencil.simulated.all() else 0
        estimate = Estimate(*(each[..., 0, :] for each in surface.at(shifts)))
        return Outcome(point + shift, se, failure, int(typical), estimate, ~stencil.simulated)


# Thresholds from which no node gains by moving alone, for nodes that react to each other's decisions.
#
# Nobody can tell a node's threshold until it decides. So one run shows what every node would have done alone at any
# nearer threshold, on the very same paths, and the search follows those best responses.


class BestResponse(NamedTuple):
    """Damped best-response iteration, in the logs of the thresholds' distances. Whatever it finds is then tested
    against thresholds far off."""

    reach: float = 0.2
    """Of each node's curve."""
    damping: float = 0.7
    """The share of the way to the best responses that a round goes. Undamped, they would chase each other."""
    most_rounds: int = 40
    """Before it gives up."""
    largest_gap: float = 3.5
    """In standard errors. Noise alone leaves the largest of a few dozen gaps under this."""
    mean_gap: float = 1.5
    """And their mean, which is √(2/π) = 0.8, under this."""
    faint_gap: float = 2.5
    """Under this, more trials are needed to see them."""
    most_feedback: float = 0.8
    """Feedback f among the thresholds magnifies an error by 1/(1 − f)."""
    real_gain: float = 4.5
    """The standard errors past which a gain is real, plus the step's bias. There are several for each node."""
    loosest: float = 0.1
    """A threshold with this relative error costs its node under about 1% of its criterion."""


_RESPONSE = BestResponse()
_TRIED = ((0.5, 0.7, 1.0), (1.0, 1.4, 2.0))


class Response(NamedTuple):
    gap: np.ndarray
    """From a point to each node's best response to it."""
    noise: np.ndarray
    seconds: float
    """Of a trial."""


class Equilibrium(Descent):
    def _respond(self, point: np.ndarray, trials: int) -> Response:
        centre = point - np.log1p(_RESPONSE.reach)
        stencil = Stencil(self.objective, centre, _RESPONSE.reach, self.runner, nested=True)
        surface = stencil.measure(np.array(trials), batched=True)
        here = np.log1p(_RESPONSE.reach) + 0 * point[:, None]
        self._note(point, surface, here)
        # The slopes at the point itself are accurate. Their curvature is noisy, and only sets the length of a move.
        smooth = surface.straightened()
        beyond, within = (
            smooth.gradient(self.criterion, here + offset)[:, :1]
            for offset in (_RESPONSE.reach / 2, -_RESPONSE.reach / 2)
        )
        gradients = surface.gradient(self.criterion, here)
        curvature = np.maximum((beyond - within) / _RESPONSE.reach, np.abs(gradients[:, :1]) / 2 + 1e-30)
        gaps = -gradients / curvature
        return Response(gaps[:, 0], gaps[:, 1:].std(1) * np.sqrt(BATCHES - 1), stencil.seconds)

    def find(self, point: np.ndarray, goal: Goal) -> Outcome:
        """Moves part of the way to the best responses, with more trials each time that those are lost in the noise."""
        floor, max_steps, precision, max_trials, *_ = goal
        trials = ROUND
        for _ in range(min(max_steps, _RESPONSE.most_rounds)):
            gap, noise, seconds = self._respond(point, trials)
            most = max(max_trials or affordable_trials(seconds), ROUND) // ROUND * ROUND
            usual = np.abs(gap).mean()
            still = (
                np.abs(gap) < _RESPONSE.largest_gap * noise + precision
            ).all() and usual < _RESPONSE.mean_gap * noise.mean() + precision
            if still and (trials >= most or noise.max() < precision):
                return self._concluded(point, Response(gap, noise, seconds), trials)
            point = point + _RESPONSE.damping * np.clip(gap, -2 * _RESPONSE.reach, 2 * _RESPONSE.reach)
            self._check_floor((point < floor) & (gap < 0))
            trials = min(4 * trials, most) if usual < _RESPONSE.faint_gap * noise.mean() + precision else trials
        failure = "no thresholds were found from which no node gains by moving alone, as the best responses keep moving"
        return Outcome(point, np.full_like(point, np.inf), failure)

    def _concluded(self, point: np.ndarray, response: Response, trials: int) -> Outcome:
        """An error in one threshold moves the others' best, and so on. Raising them all shows by how much."""
        raised = self._respond(point + _RESPONSE.reach, max(trials // 4 // ROUND, 1) * ROUND)
        self.history.pop()
        feedback = min(abs(1 + np.mean(raised.gap - response.gap) / _RESPONSE.reach), _RESPONSE.most_feedback)
        point = point + _RESPONSE.damping * response.gap
        # A slope at the end of a parabola through three points is out by reach²/3.
        se = np.hypot(response.noise, _RESPONSE.reach**2 / 3) / (1 - feedback)
        failure = self._deviation(point) if self.criterion._target is None else None
        if failure is None and se.max() > _RESPONSE.loosest:
            failure = f"a threshold's standard error is still {100 * se.max():.2g}%; raise max_trials"
        return Outcome(point, se, failure, trials)

    def _deviation(self, point: np.ndarray) -> str | None:
        """Slopes cannot see a better threshold far off. A higher one changes the trial, so each node has a run."""
        nodes = self.objective.nodes
        tries = [(np.ones(len(nodes), bool), _TRIED[0]), *((row, _TRIED[1]) for row in np.eye(len(nodes), dtype=bool))]
        for moved, factors in tries:
            # The others' nearer thresholds are only there to be ignored.
            scales = [np.where(moved, own, other) for own, other in zip(factors, _TRIED[0], strict=True)]
            losses = _losses(
                self.objective, [self.objective.thresholds(point + np.log(each))[0] for each in scales], self.runner
            )
            gains = losses[:, [factors.index(1.0)]] - losses
            least = (
                gains[0]
                - _RESPONSE.real_gain * gains[1:].std(0) * np.sqrt(BATCHES - 1)
                - USUAL_ACCURACY.tolerance * np.abs(losses[0])
            )
            for level, node in np.argwhere((least > 0) & moved)[:1]:
                return (
                    f"no equilibrium was found, as node {nodes[node]!r} gains {gains[0, level, node]:.2g} by moving "
                    f"alone to {factors[level]:g} times its threshold; try another initial=, or shared=True"
                )
        return None


def _losses(objective: Objective, levels: list[np.ndarray], runner: Runner) -> np.ndarray:
    """[surfaces, levels, nodes]: of all the trials, and then without each batch."""
    key = objective.fresh_key()
    runs = [
        (case.chance, objective.run(objective.request(index, levels, None, True), key))
        for index, case in enumerate(objective.cases)
    ]
    errors, times = np.sum([chance * estimates_at(runner, run, np.array(ROUND), True) for chance, run in runs], 0)
    return np.asarray(objective.criterion._loss(errors, times), float)
