"""The model, the thresholds and the accuracy, checked once and frozen. Every method plans from this alone."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .._base import limits
from .._base.bundle import LONE, Bundle
from .._base.inputs import is_traced, namespace
from .._base.types import Floats, Groups, PerNode, Threshold
from .._gaussian.flow import Flow
from .._models.base import Model, check_model
from .._models.sde import SDE, Conserved
from .._models.thresholds import Thresholds, check_thresholds
from .._schemes.base import Scheme
from .._schemes.choice import scheme_for
from .._step.choose import Accuracy
from .._step.survey import Survey
from .checks import USUAL_ACCURACY, check_correct, check_groups, check_nodes, correct_doubts


class Purpose(NamedTuple):
    """What the trials are for. The default is means, with their standard errors."""

    keeps_trials: bool = False
    """Times are then continuous, their whole law must be right, and nothing is kept for the estimators."""
    differentiated: bool = False
    """For the surrogate, whose values may be traced, and which always puts decisions at mid-step."""
    at_deadline: bool = False
    """Every node chooses at `max_time`. The thresholds only guide the step."""
    repeated: bool = False
    """For a search, whose many requests should share kernels, and whose trials come in whole tiles."""
    nested: bool = False
    """Where nodes sway each other, each acts on its last threshold. The others tell what it would have done alone."""
    negligible: float | None = limits.NEGLIGIBLE
    """An error rate that is proved to be below this is not simulated. With None, no rare rate is."""
    rough: bool = False
    """For a search that could not afford to simulate: the solver's first run stands, even if shorter steps differ."""


MEANS = Purpose()


@dataclass(frozen=True, eq=False)
class Request:
    model: Model
    sde: SDE
    flow: Flow
    thresholds: Thresholds
    correct: Int[Floats, "nodes"]
    correct_is_given: bool
    groups: dict[str, int]
    """The quorum of each rule, by its name."""
    asked: Int[np.ndarray, "asked"]
    """The places of the nodes to report."""
    accuracy: Accuracy
    purpose: Purpose

    @classmethod
    def of(
        cls,
        model: Model,
        uppers: Sequence[Threshold],
        lower: Threshold | None = None,
        accuracy: Accuracy = USUAL_ACCURACY,
        purpose: Purpose = MEANS,
        *,
        correct: PerNode | None = None,
        group: Groups | None = None,
        nodes: Iterable[Hashable] | Hashable | None = None,
        bundle: Bundle = LONE,
    ) -> "Request":
        """From a verb's arguments, as the user gave them."""
        asked = check_nodes(nodes, check_model(model))
        if is_traced(model, uppers, lower) and not purpose.differentiated:
            raise ValueError(
                "The model or its thresholds are traced, and this function runs on the host. "
                "Under jit, grad or vmap, use jaxddm.solve or jaxddm.surrogate."
            )
        sde = model._sde()
        thresholds = check_thresholds(model, sde, uppers, lower)
        choice = check_correct(model, sde, correct)
        groups = check_groups(group, model)
        if groups and np.ptp(choice):
            raise ValueError("The nodes differ in their correct choice, so the group has none. Pass correct=.")
        flow = Flow(sde, bundle)
        return cls(model, sde, flow, thresholds, choice, correct is not None, groups, asked, accuracy, purpose)

    def at_levels(self, levels: Int[np.ndarray, "levels"]) -> "Request":
        """At some of its thresholds."""
        return self if len(levels) == self.levels else replace(self, thresholds=self.thresholds.some(levels))

    @property
    def bundle(self) -> Bundle:
        return self.flow.bundle

    @property
    def levels(self) -> int:
        """How many thresholds each node has."""
        return len(self.thresholds.symmetric)

    @property
    def nodes(self) -> int:
        return len(self.model.nodes)

    @property
    def columns_correct(self) -> Int[np.ndarray, "columns"]:
        """The correct choice in each column of a result: the nodes asked for, and then the group rules."""
        return np.r_[self.correct[self.asked], np.full(len(self.groups), self.correct[0])]

    @property
    def cells(self) -> tuple[int, int]:
        """The shape of its estimates."""
        return self.levels, len(self.asked) + len(self.groups)

    @property
    def doubts(self) -> tuple[str, ...]:
        """About what was asked. Where nodes see each other's choices, their ranks and cascades are pooled."""
        pooled = self.model._influence() is not None and not self.purpose.keeps_trials
        return correct_doubts(self.model, self.correct_is_given, pooled)

    @cached_property
    def scheme(self) -> Scheme:
        return scheme_for(self.model, self.sde, self.flow, self.accuracy.euler)

    @cached_property
    def conserved(self) -> Conserved | None:
        """Euler's method is for comparison with the textbooks, so it gets plain counts and means."""
        return None if self.accuracy.euler or self.purpose.at_deadline else self.model._conserved()

    @cached_property
    def posterior(self) -> Bool[Floats, "thresholds nodes"]:
        """Where the posterior chance of an error may stand in for counting."""
        if self.conserved is None:
            return np.zeros(self.thresholds.symmetric.shape, bool)
        valid = self.conserved.sufficient & self.thresholds.symmetric
        if not self.correct_is_given:
            return valid
        return namespace(self.correct, self.model).logical_and(valid, self.correct == self.model._correct())

    @cached_property
    def survey(self) -> Survey:
        return Survey(self.model, self.sde, self.flow, self.thresholds, self.correct, self.accuracy.max_time)
