"""Thresholds from which no node gains by moving alone, for nodes that react to each other's decisions.

Nobody can tell a node's threshold until it decides. So one run shows what every node would have done alone at
any nearer threshold, on the very same paths, and the search follows those best responses.
"""

from typing import NamedTuple

import numpy as np

from .._montecarlo.runner import Runner
from .._stepping.request import USUAL_ACCURACY
from .descent import ROUND, Descent, Goal, Outcome, affordable_trials
from .objective import BATCHES, Objective, Stencil, estimates_at

# These set the pace of the search. Whatever it finds is then tested against thresholds far off.
# Distances are logarithms. A round goes so much of the way to the best responses, which would otherwise chase each
# other.
_REACH = 0.2
_DAMPING = 0.7
_MOST_ROUNDS = 40
# In standard errors. Noise alone leaves the largest gap of a few dozen under the first, and their mean, which is 0.8,
# under the second. Under the third, more trials are needed to see them.
_LARGEST_GAP = 3.5
_MEAN_GAP = 1.5
_FAINT_GAP = 2.5
# Feedback among the thresholds is taken to magnify an error five times at most.
_MOST_FEEDBACK = 0.8
# A gain is real past so many standard errors, of which there are several for each node, plus the step's bias.
_REAL_GAIN = 4.5
# A threshold that is a tenth off costs its node under about 1% of its criterion.
_LOOSEST = 0.1
_TRIED = ((0.5, 0.7, 1.0), (1.0, 1.4, 2.0))


class Response(NamedTuple):
    gap: np.ndarray
    """From a point to each node's best response to it."""
    noise: np.ndarray
    seconds: float
    """Of a trial."""


class Equilibrium(Descent):
    def _respond(self, point: np.ndarray, trials: int) -> Response:
        centre = point - np.log1p(_REACH)
        stencil = Stencil(self.objective, centre, _REACH, self.runner, nested=True)
        surface = stencil.measure(np.array(trials), batched=True)
        here = np.log1p(_REACH) + 0 * point[:, None]
        self._note(point, surface, here)
        # The slopes at the point itself are accurate. Their curvature is noisy, and only sets the length of a move.
        smooth = surface.straightened()
        beyond, within = (smooth.gradient(self.criterion, here + offset)[:, :1] for offset in (_REACH / 2, -_REACH / 2))
        gradients = surface.gradient(self.criterion, here)
        curvature = np.maximum((beyond - within) / _REACH, np.abs(gradients[:, :1]) / 2 + 1e-30)
        gaps = -gradients / curvature
        return Response(gaps[:, 0], gaps[:, 1:].std(1) * np.sqrt(BATCHES - 1), stencil.seconds)

    def find(self, point: np.ndarray, goal: Goal) -> Outcome:
        """Moves part of the way to the best responses, with more trials each time that those are lost in the noise."""
        floor, max_steps, precision, max_trials, *_ = goal
        trials = ROUND
        for _ in range(min(max_steps, _MOST_ROUNDS)):
            gap, noise, seconds = self._respond(point, trials)
            most = max(max_trials or affordable_trials(seconds), ROUND) // ROUND * ROUND
            usual = np.abs(gap).mean()
            still = (
                np.abs(gap) < _LARGEST_GAP * noise + precision
            ).all() and usual < _MEAN_GAP * noise.mean() + precision
            if still and (trials >= most or noise.max() < precision):
                return self._judged(point, Response(gap, noise, seconds), trials)
            point = point + _DAMPING * np.clip(gap, -2 * _REACH, 2 * _REACH)
            self._check_floor((point < floor) & (gap < 0))
            trials = min(4 * trials, most) if usual < _FAINT_GAP * noise.mean() + precision else trials
        failure = "no thresholds were found from which no node gains by moving alone, as the best responses keep moving"
        return Outcome(point, np.full_like(point, np.inf), failure)

    def _judged(self, point: np.ndarray, response: Response, trials: int) -> Outcome:
        """An error in one threshold moves the others' best, and so on. Raising them all shows by how much."""
        raised = self._respond(point + _REACH, max(trials // 4 // ROUND, 1) * ROUND)
        self.history.pop()
        feedback = min(abs(1 + np.mean(raised.gap - response.gap) / _REACH), _MOST_FEEDBACK)
        point = point + _DAMPING * response.gap
        # A slope at the end of a parabola through three points is out by reach²/3.
        se = np.hypot(response.noise, _REACH**2 / 3) / (1 - feedback)
        failure = self._deviation(point) if self.criterion._target is None else None
        if failure is None and se.max() > _LOOSEST:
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
                - _REAL_GAIN * gains[1:].std(0) * np.sqrt(BATCHES - 1)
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
