"""Shares a fixed total weight over edges, by the solver's slopes. The optimum is local."""

from functools import partial
from typing import NamedTuple

import numpy as np
import optax
from scipy import optimize

from .._models.coupled import OnNetwork
from .._optimize.climb import UnreachableError
from .judge import BLUNT, SHARP, Judge, Judged
from .options import Pairs, by_weight, edges_of, with_edges

# A point is the logarithm of each weight plus this share of the mean weight. So large weights move by factors, and
# small ones can reach 0, and leave it.
_OFFSET = 0.1
# It has converged when so many steps gain under this share of the loss, which is about the solver's own rounding.
_PATIENCE = 3
_OPTAX_PATIENCE = 10
_LEAST_GAIN = 5e-5


class Shared(NamedTuple):
    weights: np.ndarray
    history: list[float]
    converged: bool | None
    judged: Judged | None = None


class Sharing:
    def __init__(self, judge: Judge, model: OnNetwork, candidates: Pairs, first: Judged) -> None:
        self.judge = judge
        self.model = model
        self.candidates = candidates
        self.weights = np.r_[model.network.weights, np.zeros(candidates.shape[1])]
        """With the least loss so far, as `judged` has it."""
        self.judged = first
        self.total = self.weights.sum()
        self.offset = _OFFSET * model.network.weights.mean()
        self.scale = abs(judge.loss(first))
        self.history: list[float] = []

    def _loss(self, point: np.ndarray, blur: float) -> tuple[float, np.ndarray]:
        """Over the first loss; and its slopes."""
        judge = self.judge
        raw = np.where(point > np.log(self.offset), np.exp(point) - self.offset, 0)
        if not np.isfinite(point).all() or not 0 < raw.sum() < np.inf:
            raise ValueError("The optimizer left the weights not finite, or all 0. Pass one with a smaller rate.")
        weights = raw * self.total / raw.sum()
        try:
            judged = judge.judged(with_edges(self.model, self.candidates, weights), self.judged)
        except UnreachableError:  # a node has been cut off from all evidence
            return 2 + judge.loss(self.judged, blur) / self.scale, 0 * point
        if (loss := judge.loss(judged, blur)) < judge.loss(self.judged, blur):
            self.weights, self.judged = weights, judged
        network = self.model.network
        slopes = by_weight(judge.slopes(judged, blur, True), np.c_[edges_of(network), self.candidates], network)
        # What one edge gains, all lose in proportion.
        slopes = (slopes - slopes @ weights / self.total) * self.total / raw.sum() * np.exp(point)
        return loss / self.scale, slopes / self.scale

    def _has_settled(self, blur: float, since: int, patience: int) -> bool:
        """Takes note of one more step."""
        self.history.append(self.judge.loss(self.judged, blur))
        recent = self.history[since:]
        return len(recent) > patience and recent[-1 - patience] - recent[-1] < _LEAST_GAIN * self.scale

    def _by_lbfgs(self, point: np.ndarray, blur: float, steps: int) -> bool:
        since = len(self.history)

        def noted(_: np.ndarray) -> None:
            if self._has_settled(blur, since, _PATIENCE):
                raise StopIteration

        # With every weight bounded on both sides, SciPy's first step would be as short as the slopes.
        bounds = [(np.log(self.offset), None)] * len(point)
        options = {"maxiter": steps, "ftol": 0, "gtol": _LEAST_GAIN / len(point), "maxls": 6}
        found = optimize.minimize(
            self._loss, point, (blur,), "L-BFGS-B", True, bounds=bounds, callback=noted, options=options
        )
        # Status 1 is the cap. Otherwise it has settled, or not even its steepest line leads any lower.
        return found.status != 1

    def _by_optax(self, point: np.ndarray, blur: float, steps: int, optimizer: optax.GradientTransformation) -> bool:
        since = len(self.history)
        state = optimizer.init(point.astype(np.float32))
        for _ in range(steps):
            slopes = self._loss(point, blur)[1] * self.scale
            if self._has_settled(blur, since, _OPTAX_PATIENCE):
                return True
            updates, state = optimizer.update(slopes.astype(np.float32), state, point.astype(np.float32))
            point = np.maximum(point + np.asarray(updates, float), np.log(self.offset))
        return False

    def run(self, steps: int, optimizer: optax.GradientTransformation | None) -> Shared:
        """The worst node's loss has corners, so a blunter form of it is minimized first."""
        converged = False
        for blur in (BLUNT, SHARP)[not self.judge.worst :]:
            point = np.log(self.weights + self.offset)
            left = steps - len(self.history)
            descend = self._by_lbfgs if optimizer is None else partial(self._by_optax, optimizer=optimizer)
            converged = left > 0 and descend(point, blur, left)
        return Shared(self.weights, self.history, converged, self.judged)
