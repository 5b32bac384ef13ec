"""Measures each node's estimates at a few thresholds around a point, and fits a surface through them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common.inputs import spread
from .._common.limits import NEGLIGIBLE
from .._common.types import RouteName
from .._engine.noise import threefry
from .._models.base import Model
from .._models.social import SocialDDM
from .._plan.routes import plan_route
from .._plan.social import SocialPlan, plan_type
from .._plan.step import Accuracy
from .._results.estimates import Sums, estimates_of
from .._run.journal import Journal
from .._run.progress import Progress
from .._run.rounds import Run, check_ending
from .criteria import Criterion
from .surface import Surface

# Trials are dealt into so many batches, whose spread gives the optimum's standard error.
BATCHES = 16


class Case(NamedTuple):
    """One sign of the drift."""

    chance: float
    model: Model
    correct: np.ndarray


class Objective:
    """A point holds the logarithms of the thresholds' distances from the start.

    It is [sides, nodes], or [sides, 1] for a shared threshold, with one side unless asymmetric.
    """

    def __init__(
        self,
        cases: list[Case],
        criterion: Criterion,
        accuracy: Accuracy,
        key: np.ndarray,
        shared: bool,
        sides: int,
        route: RouteName | None,
        journal: Journal | None = None,
    ) -> None:
        self.cases, self.criterion, self.accuracy, self.key = cases, criterion, accuracy, key
        self.shared, self.nodes, self.journal = shared, cases[0].model.nodes, journal
        self.route: RouteName | None = route
        model = cases[0].model
        sde, variability = model._sde(), model.variability
        start, self.delay = sde.start[: len(self.nodes)], spread(model.non_decision, len(self.nodes))
        scatter = 0.0 if variability is None else variability.start_range * (1 if sde.is_race else 0.5)
        edges = np.ptp(start, axis=1) if sde.is_race else np.abs(start[:, 0])
        self.outward = np.array([[1.0], [-1.0]])[:sides]
        # The nearest that each threshold could be.
        edges = (edges[None] if sides == 1 else self.outward * start.T) + scatter
        self.edge = edges.max(1, keepdims=True) if shared else edges
        self.negligible, self._keys, self._flows = NEGLIGIBLE, 0, {}
        self.shortenings = 0
        """Of every run's step, since a check found it too long."""

    @property
    def is_game(self) -> bool:
        """Whether each node's best threshold depends on the others'."""
        return isinstance(self.cases[0].model, SocialDDM) and not self.shared

    def thresholds(self, point: np.ndarray) -> np.ndarray:
        """The upper, and the lower if it is free: [sides, nodes]."""
        return np.broadcast_to(self.outward * (self.edge + np.exp(point)), (len(point), len(self.nodes)))

    def fresh_key(self) -> np.ndarray:
        self._keys += 1
        return fresh_key(self.key, self._keys)

    def run(
        self,
        case: int,
        uppers: Sequence[np.ndarray],
        lower: np.ndarray | None,
        key: np.ndarray,
        bar: Progress,
        nested: bool = False,
    ) -> Run:
        """`nested` is as in a `SocialPlan`."""
        _, model, correct = self.cases[case]
        plan = plan_type(model)(model, uppers, lower, self.accuracy, correct, negligible=self.negligible, repeated=True)
        if isinstance(plan, SocialPlan):
            plan.nested = nested
        if plan.sde.is_linear:
            # The flow keeps its eigenvectors.
            plan.flow = plan.survey.flow = self._flows.setdefault(case, plan.flow)
        route = plan_route(plan, key, self.route).shortened(self.shortenings)
        if route.horizon is not None:
            check_ending(plan, route.plain.works[0], lambda reading: reading.decided)
        return Run(plan, route, bar, batches=BATCHES, journal=self.journal)


class Stencil:
    """Trials at a point, and at distances `reach` nearer and further on each side."""

    def __init__(
        self, objective: Objective, point: np.ndarray, reach: float, bar: Progress, nested: bool = False
    ) -> None:
        self.objective, self.point, self.reach, key = objective, point, reach, objective.fresh_key()
        levels = [objective.thresholds(point + np.log1p(offset)) for offset in (-reach, 0, reach)]
        lowers = [each[1] for each in levels] if len(point) > 1 else [None]
        self.runs = [
            [objective.run(case, [each[0] for each in levels], lower, key, bar, nested) for lower in lowers]
            for case in range(len(objective.cases))
        ]
        self.seconds = sum(run.seconds(run.everywhere(1, 1)) for runs in self.runs for run in runs)
        self.tolerance = max(run.route.tolerance for runs in self.runs for run in runs)

    def measure(self, trials: np.ndarray, batched: bool = False) -> Surface:
        """With so many trials at each node. If `batched`, further surfaces follow, which each leave out one batch."""
        total = 0.0
        for case, runs in zip(self.objective.cases, self.runs, strict=True):
            total = total + case.chance * np.stack([estimates_at(run, trials, batched) for run in runs], -2)
        errors, times = np.asarray(total)
        if np.isnan(times).any():
            raise ValueError(
                f"At thresholds up to {self.objective.thresholds(self.point).max():.3g}, trials do not end. "
                "Pass a lower initial=, or a criterion that rises with time."
            )
        return Surface(self.reach, np.log(errors), np.log(times - self.objective.delay), self.objective.delay)


def estimates_at(run: Run, trials: np.ndarray, batched: bool) -> np.ndarray:
    """The error rate and the time: [2, surfaces, uppers, nodes]."""
    wanted = np.broadcast_to(trials, run.route.posterior.shape)
    goals = [total.runs.largest(wanted).astype(np.int64) for total in run.totals]
    run.expect(goals)
    run.reach(goals)

    def values(sums: Sums) -> np.ndarray:
        estimates, counts = estimates_of(sums, run.plan.sde.is_race)
        # A rate that is only known to be small still has to point the search the right way.
        unseen = np.minimum(counts.bound, 0.5 / (counts.decided + 1))
        time = np.where(estimates["undecided"] > 0.01, np.nan, estimates["decision_time"])
        return np.array([np.where(estimates["error_rate"] > 0, estimates["error_rate"], unseen), time])

    whole = values(run.sums())[:, None]
    if not batched:
        return whole
    others = whole + (whole - values(run.batches())) / (BATCHES - 1)
    return np.concatenate([whole, np.maximum(others, whole / 2)], 1)


def fresh_key(key: np.ndarray, index: int = 0) -> np.ndarray:
    """A key whose trials are independent of this one's. No stream has the counter that it comes from."""
    last = np.full(1, 2**32 - 1, np.uint32)
    return np.concatenate(threefry(key[:, None], last - np.uint32(index), last, rounds=20))  # pyright: ignore[reportArgumentType]
