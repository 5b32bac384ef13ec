"""A request, checked, with the plan of its joint route."""

import copy
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import numpy as np

from .._common import limits
from .._common.inputs import (
    is_traced,
    key_words,
    namespace,
)
from .._common.types import Groups, Key, PerNode, Threshold, Values
from .._engine.estimators import Readout, decisions, summarize
from .._engine.lanes import Job, Reader
from .._engine.recorders import FirstPassage
from .._equation.flow import SMOOTH, Flow
from .._equation.sde import Conserved
from .._models.base import Model, check_model
from .._models.thresholds import Thresholds, check_thresholds
from .checks import check_correct, check_groups, check_nodes
from .process import Assembly
from .step import Accuracy, Step, choose_step
from .survey import Survey
from .work import Work, joint_work

# With fewer thresholds than this, testing each is quicker; with more, a running maximum compiles too slowly.
_SHARING = range(5, 1_001)


def posterior_mask(
    model: Model, conserved: Conserved | None, thresholds: Thresholds, correct: PerNode | None
) -> Values:
    """Where the posterior chance of an error may stand in for counting: [thresholds, nodes]."""
    if conserved is None:
        return np.zeros(thresholds.symmetric.shape, bool)
    valid = conserved.sufficient & thresholds.symmetric
    return valid if correct is None else namespace(correct, model).logical_and(valid, correct == model._correct())


class Plan:
    """A checked model and thresholds, with the step that the joint route needs."""

    def __init__(
        self,
        model: Model,
        uppers: Sequence[Threshold],
        lower: Threshold | None,
        accuracy: Accuracy,
        correct: PerNode | None = None,
        group: Groups | None = None,
        smooth: bool = False,
        nodes: Iterable[Hashable] | Hashable | None = None,
        negligible: float | None = limits.NEGLIGIBLE,
        repeated: bool = False,
        sampled: bool = False,
    ) -> None:
        """`smooth` is for the surrogate, which always puts decisions at mid-step.

        An error rate that is proved to be below `negligible` is not simulated; with None, no rare rate is.
        `repeated` is for a search, whose many plans should share kernels, and whose trials come in whole tiles.
        `sampled` is for a run that keeps every trial: times are continuous, and nothing is kept for the estimators.
        """
        self.model, self.accuracy, self.smooth, self.negligible = check_model(model), accuracy, smooth, negligible
        self.asked, self.repeated, self.sampled = check_nodes(nodes, model), repeated, sampled
        if is_traced(model, uppers, lower):
            raise ValueError(
                "The model or its thresholds are traced, and this function runs on the host. "
                "Under jit, grad or vmap, use jaxddm.surrogate."
            )
        self.sde = self.model._sde()
        self.thresholds = check_thresholds(model, self.sde, uppers, lower)
        self.correct = check_correct(model, self.sde, correct)
        self.correct_is_given = correct is not None
        self.groups = check_groups(group, model)
        if self.groups and np.ptp(self.correct):
            raise ValueError("The nodes differ in their correct choice, so the group has none. Pass correct=.")
        self.flow = Flow(self.sde)
        self.conserved = None if accuracy.euler else self.model._conserved()
        self.posterior = posterior_mask(
            model, self.conserved, self.thresholds, None if correct is None else self.correct
        )
        with np.errstate(all="ignore"):
            self.survey = Survey(model, self.sde, self.flow, self.thresholds, self.correct, accuracy.max_time)

    @cached_property
    def step(self) -> Step:
        levels = len(self.posterior)
        # Timing decisions rules out a running maximum, so there it must gain more.
        timing = 2.0 * (levels / (3 + levels / 8) if self._shares_maximum else 1)
        needs = (bool(self.groups), None if self.smooth else timing, self.sampled)
        return choose_step(self.survey, self.posterior, self.conserved, self.accuracy, *needs)

    def bands(self) -> list[tuple[np.ndarray, "Plan"]]:
        """Sets of the thresholds that share paths, each with its own plan."""
        if not (self._shares_maximum and self.step.bands):
            return [(np.arange(len(self.posterior)), self)]
        return [(levels, self._at(levels)) for levels in self.step.bands]

    def with_model(self, model: Model, step: Step) -> "Plan":
        """For a model that differs in nothing but what tables will replace."""
        plan = copy.copy(self)
        plan.model, plan.sde, plan.step = model, model._sde(), step
        plan.flow = Flow(plan.sde)
        return plan

    def _at(self, levels: np.ndarray) -> "Plan":
        plan, (initial, symmetric, _) = copy.copy(self), self.thresholds
        del plan.step
        plan.thresholds, plan.posterior = (
            Thresholds(initial[:, levels], symmetric[levels], None),
            self.posterior[levels],
        )
        with np.errstate(all="ignore"):
            plan.survey = Survey(self.model, self.sde, self.flow, plan.thresholds, self.correct, self.accuracy.max_time)
        return plan

    @property
    def _shares_maximum(self) -> bool:
        """Whether the thresholds can share a running maximum, whose peaks assume paths that are rough at every node."""
        levels = self.thresholds
        plain = self.sde.is_linear and not (self.sde.is_race or levels.moving or self.accuracy.euler)
        rough = (self.flow.heard <= SMOOTH).all()
        return bool(plain and rough and len(levels.symmetric) in _SHARING and levels.symmetric.all())

    @property
    def columns_correct(self) -> np.ndarray:
        """The correct choice of each node that is asked for, then of each group rule, then of the `order_columns`."""
        groups = np.full(len(self.groups), self.correct[0])
        return np.r_[self.correct[self.asked], groups, np.ones(self.order_columns, int)]

    @property
    def order_columns(self) -> int:
        """How many columns of sums, after those, describe the order of the decisions."""
        return 0

    @property
    def can_pad(self) -> bool:
        plain = self.sde.is_linear and self.sde.correlation is None and self.thresholds.moving is None
        return plain and not self.step.scheme.sparse and not self.groups

    @property
    def node_steps(self) -> float:
        """In one trial, roughly."""
        return max(self.step.mean_steps, 1) * self.sde.drift.size

    def work(
        self, key: Key, shortenings: int = 0, *, size: int | None = None, posterior: np.ndarray | None = None
    ) -> Work:
        """At the plan's step, shortened so many times."""
        step = self.step.shortened(shortenings, self.accuracy.tolerance)
        assembly = Assembly(self.model, self.sde, self.flow, step, size)
        conserved = None if self.sampled else self.conserved
        posterior = self.posterior if posterior is None else posterior
        readout = assembly.readout(conserved, self.correct, posterior, tuple(self.groups.values()))
        recorder = FirstPassage(assembly.pool(conserved), step.timed, not self.sde.is_race)
        job = assembly_job(assembly, self.thresholds, key, recorder)
        if self._shares_maximum and step.scheme.method == "exact" and not step.timed:
            job = assembly.with_maximum(job, self.thresholds)
        work = assembly_work(assembly, job, readout, decisions if self.sampled else summarize)
        return work._replace(tiled=self.repeated)


def assembly_job(assembly: Assembly, thresholds: Thresholds | None, key: Key, recorder: FirstPassage) -> Job:
    return Job.empty(assembly.process(thresholds, key_words(key)), recorder)


def assembly_work(assembly: Assembly, job: Job, readout: Readout, read: Reader) -> Work:
    step = assembly.step
    return joint_work(
        job, readout, read, step.dt, step.mean_steps, assembly.flow.sparse.nnz if step.scheme.sparse else 0
    )
