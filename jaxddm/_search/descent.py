"""Finds the optimum: a few coarse curves bracket it, and one finer curve gathers trials until it is pinned down."""

from typing import NamedTuple

import numpy as np
import optax

from .._common.inputs import list_nodes
from .._common.limits import NEGLIGIBLE
from .._engine.devices import TILE
from .._run.progress import Progress
from .climb import Climb
from .criteria import Wald
from .objective import BATCHES, Objective, Stencil
from .surface import Surface

_COARSE_REACH = 0.25
_LONGEST_STEP = 0.5
_COARSE_TRIALS = 4 * TILE
ROUND = BATCHES * TILE
# What a search may spend by default, in seconds of one core.
_CORE_SECONDS = 8.0
# The engine's own arithmetic is not much finer.
_FINEST_TOLERANCE = 2e-4


def affordable_trials(seconds: float) -> int:
    """The default cap, for trials of so many seconds each."""
    return int(np.clip(_CORE_SECONDS / seconds, 1e5, 4e6))


class Outcome(NamedTuple):
    point: np.ndarray
    se: np.ndarray
    """Of the point, so relative to the thresholds' distances."""
    failure: str | None
    trials: int = ROUND
    """At a typical node."""


class Descent:
    def __init__(self, objective: Objective, bar: Progress) -> None:
        self.objective, self.bar, self.criterion = objective, bar, objective.criterion
        self.history: list[tuple[np.ndarray, np.ndarray]] = []

    def _note(self, point: np.ndarray, surface: Surface, shift: np.ndarray) -> None:
        errors, times = (each[0] for each in surface.at(shift)[:2])
        self.history.append((self.objective.thresholds(point)[0], np.asarray(self.criterion(errors, times), float)))
        # No rate that could matter to the optimum may be left as a bound.
        self.objective.negligible = min(NEGLIGIBLE, 1e-8 * (errors.max() if self.objective.shared else errors.min()))

    def bracket(
        self, point: np.ndarray, optimizer: optax.GradientTransformation | None, max_steps: int, floor: np.ndarray
    ) -> tuple[np.ndarray, Surface | None]:
        """By default, go to each curve's best place until that is well within it. Returns the last curve if so.

        An optimizer follows the curves' gradients until each has changed sign twice.
        """
        state = None if optimizer is None else optimizer.init(point.astype(np.float32))
        signs, flips, centre = np.zeros_like(point), np.zeros_like(point), np.zeros((len(point), 1, point.shape[1]))
        climb = Climb(self.objective, self.criterion, _COARSE_TRIALS) if isinstance(self.criterion, Wald) else None
        for _ in range(max_steps):
            surface = Stencil(self.objective, point, _COARSE_REACH, self.bar).measure(np.array(_COARSE_TRIALS))
            self._note(point, surface := surface.straightened(), centre)
            if climb is not None:
                climb.check(point, surface.at(centre).error_rate[0])
            gradient = surface.gradient(self.criterion, centre)[:, 0]
            flips, signs = flips + (signs * gradient < 0), np.sign(gradient)
            step = surface.best(self.criterion, point.shape, _LONGEST_STEP)[:, 0]
            if optimizer is None:
                flips += 2 * (np.abs(step) < _COARSE_REACH)
            if (flips >= 2).all():
                return point + np.clip(step, -_COARSE_REACH, _COARSE_REACH), surface
            if optimizer is not None and state is not None:
                updates, state = optimizer.update(gradient.astype(np.float32), state, point.astype(np.float32))
                step = np.clip(np.asarray(updates, float), -_LONGEST_STEP, _LONGEST_STEP)
            point = point + step
            self._check_floor((point < floor) & (gradient > 0))
        return point, None

    def _check_floor(self, sunk: np.ndarray) -> None:
        if sunk.any():
            nodes = self.objective.nodes
            named = nodes if sunk.shape[1] < len(nodes) else [nodes[i] for i in np.flatnonzero(sunk.any(0))]
            raise ValueError(
                f"The best threshold at nodes {list_nodes(named)} is at their start, or too near it to tell: "
                "guessing at once does best. Make errors cost more, or the drift stronger."
            )

    def _bias(self, surface: Surface, tolerance: float, shape: tuple[int, ...]) -> np.ndarray:
        """How far a step's bias could move the optimum, taken as two standard errors."""
        slight = 1e-4
        shifts = surface.biased(slight).best(self.criterion, shape, 2 * _LONGEST_STEP)
        return np.abs(shifts[:, 1:] - shifts[:, :1]).sum(1) * tolerance / slight / 2

    def tighten(self, surface: Surface, shape: tuple[int, ...], precision: float) -> None:
        """Shorten the step, if its bias would otherwise take most of `precision`."""
        accuracy = self.objective.accuracy
        tolerance = 0.8 * precision / max(self._bias(surface, 1.0, shape).max(), 1e-9)
        # A power of two, so that rounding in the sums cannot change the step.
        tolerance = max(
            accuracy.tolerance * 2.0 ** np.floor(np.log2(tolerance / accuracy.tolerance)), _FINEST_TOLERANCE
        )
        self.objective.accuracy = accuracy._replace(tolerance=min(tolerance, accuracy.tolerance))

    def refine(self, point: np.ndarray, precision: float, max_trials: int | None) -> Outcome:
        """The reach is such that the quadratics' own error, about reach²/20, is within the precision."""
        reach, moves = float(np.clip(3 * np.sqrt(precision), 0.06, 0.25)), 0
        stencil, trials = Stencil(self.objective, point, reach, self.bar), np.full(point.shape[1], ROUND)
        most = max_trials or affordable_trials(stencil.seconds)
        while True:
            surface = stencil.measure(trials, batched=True)
            shifts = surface.best(self.criterion, point.shape, 2 * reach)
            shift, noise = shifts[:, 0], shifts[:, 1:].std(1) * np.sqrt(BATCHES - 1)
            self._note(point + shift, surface, shifts)
            lost = np.abs(shift) > 1.9 * reach
            if moves < 8 and (lost | (np.abs(shift) > 0.7 * reach + noise)).any():
                point, moves = point + np.clip(shift, -1.5 * reach, 1.5 * reach), moves + 1
                stencil = Stencil(self.objective, point, reach, self.bar)
                trials = np.where(lost.any(0) & (moves > 1) & (4 * trials <= most), 4 * trials, trials)
                continue
            bias = np.hypot(self._bias(surface.straightened(), stencil.tolerance, point.shape), reach**2 / 40)
            ratio = (noise / np.sqrt(np.maximum(precision**2 - bias**2, precision**2 / 3))).max(0)
            growth = np.where((ratio > 1) & (trials < most), np.clip(1.15 * ratio**2, 1.2, 10), 1)
            if (growth == 1).all():
                break
            trials = np.ceil(np.minimum(trials * growth, np.maximum(most, trials)) / ROUND).astype(int) * ROUND
        se, failure = np.where(lost, np.inf, np.hypot(noise, bias)), None
        if (np.abs(shift) > 1.5 * reach).any():
            failure = "the criterion is too flat or too noisy to show a minimum"
        elif se.max() > 10 * precision:
            fix = "raise max_trials" if noise.max() > bias.max() else "the step's bias allows no finer a precision"
            failure = f"a threshold's standard error is still {100 * se.max():.2g}%; {fix}"
        return Outcome(point + shift, se, failure, int(min(np.median(trials), _CORE_SECONDS / stencil.seconds)))
