"""Checks what a verb was asked for, and plans the run."""

import copy
import numbers
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .. import _limits
from .._engine.devices import Machine
from .._engine.estimators import Readout, choice_values, decisions, summarize
from .._engine.lanes import Job
from .._engine.recorders import FirstPassage
from .._inputs import Values, count, fraction, is_traced, key_words, list_nodes, namespace, number, one_of, per_node
from .._models.base import SDE, Conserved, Model, check_model, spread
from .._models.flow import SMOOTH, Flow
from .._models.reduced import Reduced
from .._models.thresholds import Thresholds, check_thresholds
from .process import Assembly
from .step import Accuracy, Step, choose_step
from .survey import Survey
from .work import Work, joint_work

# With fewer thresholds than this, testing each is quicker; with more, the ladder compiles too slowly.
_LADDER = range(5, 1_001)
_TOLERANCE = {"exact": 0.003, "euler": 0.05}


def check_accuracy(tolerance: Any, dt: Any, method: Any = "exact", max_time: Any = None) -> Accuracy:
    method = one_of(method, "method", list(_TOLERANCE))
    return Accuracy(
        tolerance=_TOLERANCE[method] if tolerance is None else fraction(tolerance, "tolerance", 0.5),
        dt=None if dt is None else number(dt, "dt"),
        euler=method == "euler",
        max_time=None if max_time is None or max_time == np.inf else number(max_time, "max_time"),
    )


def check_correct(model: Model, sde: SDE, correct: Any) -> Values:
    if correct is None:
        return model._correct()
    values = spread(per_node(correct, model.nodes, "correct"), len(model.nodes))
    options = choice_values(sde.drift.shape[1])
    if not is_traced(values) and not np.isin(values, options).all():
        bad = values[~np.isin(values, options)][0]
        raise ValueError(f"correct is {bad:g}, which is not a choice. Use one of {options}.")
    return values.astype(int)


def posterior_mask(model: Model, conserved: Conserved | None, thresholds: Thresholds, correct: Any) -> Values:
    """Where the posterior chance of an error may stand in for counting: [thresholds, nodes]."""
    if conserved is None:
        return np.zeros(thresholds.symmetric.shape, bool)
    valid = conserved.sufficient & thresholds.symmetric
    return valid if correct is None else namespace(correct, model).logical_and(valid, correct == model._correct())


def check_groups(group: Any, model: Model) -> dict[str, int]:
    """The quorum of each rule, by its name."""
    if group is None:
        return {}
    if isinstance(model, Reduced):
        raise ValueError("A reduced model's nodes are independent, so they make no group. Use the coupled model.")
    size = len(model.nodes)
    named = {"first": 1, "majority": size // 2 + 1, "unanimity": size}
    quorums = {}
    for rule in group if isinstance(group, list | tuple | range | np.ndarray) else [group]:
        if isinstance(rule, numbers.Real):
            if count(rule, "The quorum") > size:
                raise ValueError(f"A quorum of {rule} is more than the {size} nodes. Use {size} or fewer.")
            quorums[f"quorum {count(rule, 'The quorum')}"] = count(rule, "The quorum")
        else:
            quorums[rule] = named[one_of(rule, "group, unless it is a quorum's size,", list(named))]
    return quorums


def check_nodes(nodes: Iterable[Hashable] | Hashable | None, model: Model) -> np.ndarray:
    """The place of each node that is asked for."""
    if nodes is None:
        return np.arange(len(model.nodes))
    place = {node: index for index, node in enumerate(model.nodes)}
    is_one = isinstance(nodes, str | bytes) or not isinstance(nodes, Iterable)
    is_one = is_one or isinstance(nodes, tuple) and all(isinstance(part, Hashable) for part in nodes) and nodes in place
    labels = [nodes] if is_one else list(nodes.tolist() if hasattr(nodes, "tolist") else nodes)  # pyright: ignore
    if not labels:
        raise ValueError("nodes is empty. Name at least one node, or leave it out to get them all.")
    seen = set()
    for label in labels:
        if not isinstance(label, Hashable) or isinstance(label, bool | np.bool_) or label not in place:
            raise ValueError(f"nodes has {label!r}, which is not a node. Use the labels {list_nodes(model.nodes)}.")
        if label in seen:
            raise ValueError(f"nodes has {label!r} twice. Name each node once.")
        seen.add(label)
    return np.array([place[label] for label in labels])


def most_trials(node_steps: float) -> int:
    """How many trials of this many node-steps one call may run."""
    machine = Machine.current()
    return int(_limits.CPU_WORK * machine.speed * len(machine.devices) / node_steps)


def check_work(trials: int, node_steps: float) -> None:
    if trials > (most := most_trials(node_steps)):
        raise ValueError(
            f"{trials:,} trials would take about {trials * node_steps:.0e} node-steps, past this machine's limit "
            f"of {most * node_steps:.0e}. Use at most {most:,}, or a lower threshold, lighter weights or a "
            "looser tolerance=."
        )


class Plan:
    """A checked model and thresholds, with the step that the joint route needs."""

    def __init__(
        self,
        model: Any,
        uppers: Sequence[Any],
        lower: Any,
        accuracy: Accuracy,
        correct: Any = None,
        group: Any = None,
        smooth: bool = False,
        nodes: Iterable[Hashable] | Hashable | None = None,
        negligible: float | None = _limits.NEGLIGIBLE,
        repeated: bool = False,
    ) -> None:
        """`smooth` is for the surrogate, which always puts decisions at mid-step.

        An error rate that is proved to be below `negligible` is not simulated; with None, no rare rate is.
        `repeated` is for a search, whose many plans should share kernels, and whose trials come in whole tiles.
        """
        self.model, self.accuracy, self.smooth, self.negligible = check_model(model), accuracy, smooth, negligible
        self.asked, self.repeated = check_nodes(nodes, model), repeated
        if is_traced(model, uppers, lower):
            raise ValueError(
                "The model or its thresholds are traced, and this function runs on the host. "
                "Under jit, grad or vmap, use jaxddm.surrogate."
            )
        self.sde = self.model._sde()
        self.thresholds = check_thresholds(model, self.sde, uppers, lower)
        self.correct = check_correct(model, self.sde, correct)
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
        # Timing decisions rules out the ladder, so there it must gain more.
        timing = 2.0 * (levels / (3 + levels / 8) if self._may_climb else 1)
        options = (self.accuracy, bool(self.groups), None if self.smooth else 1.0 if self.groups else timing)
        return choose_step(self.survey, self.posterior, self.conserved, *options)

    def bands(self) -> list[tuple[np.ndarray, "Plan"]]:
        """Sets of the thresholds that share paths, each with its own plan."""
        if not (self._may_climb and self.step.bands):
            return [(np.arange(len(self.posterior)), self)]
        return [(levels, self._at(levels)) for levels in self.step.bands]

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
    def _may_climb(self) -> bool:
        """Whether the thresholds can be a ladder, whose peaks assume paths that are rough at every node."""
        levels = self.thresholds
        plain = self.sde.is_linear and not (self.sde.is_race or levels.moving or self.accuracy.euler)
        rough = (self.flow.heard <= SMOOTH).all()
        return bool(plain and rough and len(levels.symmetric) in _LADDER and levels.symmetric.all())

    @property
    def is_checked(self) -> bool:
        """Whether the step's bias is only an estimate, for a run at half the step to test."""
        return self.sde.field is not None and not self.accuracy.euler

    @property
    def columns_correct(self) -> np.ndarray:
        """The correct choice of each node that is asked for, and then of each group rule."""
        return np.r_[self.correct[self.asked], np.full(len(self.groups), self.correct[0])]

    @property
    def can_pad(self) -> bool:
        plain = self.sde.is_linear and self.sde.correlation is None and self.thresholds.moving is None
        return plain and not self.step.sparse

    @property
    def node_steps(self) -> float:
        """In one trial, roughly."""
        return max(self.step.mean_steps, 1) * self.sde.drift.size

    def work(
        self,
        key: Any,
        *,
        every_trial: bool = False,
        size: int | None = None,
        posterior: np.ndarray | None = None,
        halved: bool = False,
    ) -> Work:
        """With `every_trial`, times are continuous and nothing is kept for the estimators."""
        step = self.step
        if halved:
            horizon = min(2 * step.horizon, _limits.HORIZON)
            step = step._replace(dt=step.dt / 2, horizon=horizon, mean_steps=2 * step.mean_steps)
        assembly = Assembly(self.model, self.sde, self.flow, step, size)
        conserved, checked = None if every_trial else self.conserved, self.is_checked and not every_trial
        timed = (
            every_trial or bool(self.groups) or step.timed or step.scheme == "exchange"
        ) and not self.accuracy.euler
        posterior = self.posterior if posterior is None else posterior
        readout = assembly.readout(conserved, self.correct, posterior, tuple(self.groups.values()))
        recorder = FirstPassage(assembly.pool(conserved), timed, not self.sde.is_race)
        job = assembly_job(assembly, self.thresholds, key, recorder, halved if checked else None)
        if self._may_climb and step.scheme != "heun" and not timed:
            job = assembly.with_ladder(job, self.thresholds)
        work = assembly_work(assembly, job, readout, decisions if every_trial else summarize)
        return work._replace(tiled=self.repeated or checked)


def assembly_job(
    assembly: Assembly, thresholds: Thresholds | None, key: Any, recorder: FirstPassage, halved: bool | None = None
) -> Job:
    empty: Any = (np.zeros((), np.uint32), np.zeros((), np.int32))
    return Job(assembly.process(thresholds, key_words(key), halved), recorder, *empty)


def assembly_work(assembly: Assembly, job: Job, readout: Readout, read: Callable[..., Any]) -> Work:
    step = assembly.step
    return joint_work(job, readout, read, step.dt, step.mean_steps, assembly.flow.sparse.nnz if step.sparse else 0)
