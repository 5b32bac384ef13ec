"""Finds where a noisy gradient is zero: optax brackets the place, and averaged Newton steps pin it down."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import optax

from .._driver import Report
from .._inputs import list_nodes
from .objective import Estimate, Objective

# Half the span, in log threshold, over which the curvature is measured.
_PROBE = 0.08
_LONGEST_NEWTON_STEP = 0.15


class Outcome(NamedTuple):
    point: np.ndarray
    se: np.ndarray
    """Of the point, so relative to the thresholds' distances."""
    failure: str | None


def default_optimizer() -> optax.GradientTransformation:
    """Rprop looks only at signs, so no rate has to be tuned to the criterion's units."""
    return optax.rprop(0.1, eta_minus=0.5, eta_plus=1.3, min_step_size=0.01, max_step_size=0.3)


class Descent:
    def __init__(self, objective: Objective, report: Report, watch: Callable[[np.ndarray, Estimate], None]) -> None:
        self.objective, self.report, self.watch = objective, report, watch

    def _gradient(self, point: np.ndarray) -> np.ndarray:
        """On fresh trials."""
        estimate = self.objective.estimate(point, self.objective.trials, self.report)
        self.watch(point, estimate)
        return self.objective.gradient(estimate)

    def bracket(self, point: np.ndarray, optimizer: Any, max_steps: int, floor: np.ndarray) -> tuple[np.ndarray, bool]:
        """Step until every gradient has changed sign twice. Also returns whether they all have."""
        state, signs, flips = (
            optimizer.init(point.astype(np.float32)),
            np.zeros_like(point),
            np.zeros_like(point),
        )
        crossing = point
        for _ in range(max_steps):
            gradient = self._gradient(point)
            flipped, signs = signs * gradient < 0, np.sign(gradient)
            flips, crossing = flips + flipped, np.where(flipped, point, crossing)
            if (flips >= 2).all():
                return crossing, True
            updates, state = optimizer.update(gradient.astype(np.float32), state, point.astype(np.float32))
            point = point + np.clip(np.asarray(updates, float), -0.5, 0.5)
            if (sunk := (point < floor) & (gradient > 0)).any():
                nodes = self.objective.nodes
                named = nodes if point.shape[1] < len(nodes) else [nodes[i] for i in np.flatnonzero(sunk.any(0))]
                raise ValueError(
                    f"The best threshold at nodes {list_nodes(named)} is at their start, or too near it to tell: "
                    "guessing at once does best. Make errors cost more, or the drift stronger."
                )
        return point, False

    def _inverse_curvature(self, point: np.ndarray) -> np.ndarray | None:
        """[nodes, sides, sides], from gradients on either side that share their trials; None if it is not a minimum."""
        objective, found = self.objective, []
        shifts = np.eye(len(point))[..., None] * _PROBE
        while len(found) < 16:
            first = objective.trials
            ends: Any = [
                [objective.gradient(objective.estimate(point + sign * shift, first, self.report)) for sign in (1, -1)]
                for shift in shifts
            ]
            found.append(np.moveaxis(np.subtract(*np.swapaxes(ends, 0, 1)) / (2 * _PROBE), -1, 0))
            diagonal = np.diagonal(found, axis1=-2, axis2=-1)
            if len(found) > 1 and (diagonal.std(0, ddof=1) < 0.15 * np.sqrt(len(found)) * diagonal.mean(0)).all():
                break
        curvature = np.mean(found, 0)
        curvature = (curvature + curvature.mT) / 2
        return np.linalg.inv(curvature) if (np.linalg.eigvalsh(curvature) > 0).all() else None

    def refine(self, point: np.ndarray, precision: float, max_trials: int) -> Outcome:
        """With a rate of 1/k the point is the mean of k Newton targets, and their spread gives its error."""
        inverse = self._inverse_curvature(point)
        if inverse is None:
            return Outcome(
                point, np.full_like(point, np.inf), "the criterion is too flat or too noisy to show a minimum"
            )

        def newton(point: np.ndarray) -> np.ndarray:
            return np.einsum("nij,jn->in", inverse, self._gradient(point))

        for rate in (1, 0.7, 0.5):
            point = point - np.clip(rate * newton(point), -_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP)
        averaging = optax.sgd(lambda done: 1 / (done + 1))
        state, targets, last = averaging.init(point), [], self.objective.trials + max_trials
        while True:
            step = newton(point)
            targets.append(point - step)
            updates, state = averaging.update(step.astype(np.float32), state)
            point = point + np.clip(np.asarray(updates, float), -_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP)
            if len(targets) >= 10:
                se = np.std(targets, 0, ddof=1) / np.sqrt(len(targets))
                if se.max() <= precision or self.objective.trials >= last:
                    break
        noisy = f"a threshold's standard error is still {100 * se.max():.2g}%; raise max_trials"
        return Outcome(point, se, noisy if se.max() > 10 * precision else None)
