"""Plans a sample whose values differ from trial to trial, as batches of trials that share a step.

A few conditions each get their own model. Many values go to the engine as tables, in units of each trial's noise.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._common import limits
from .._common.inputs import key_words
from .._common.per_trial import PerTrial, as_rows, in_trial, per_trials, varying
from .._common.types import Key, Values
from .._engine import devices
from .._engine.staging import staged
from .._engine.variation import Tables
from .._equation.schedule import Schedule
from .._equation.variability import Variability
from .._models.base import Model
from .._models.coupled import CoupledDDM, CoupledOU, TwoChoice
from .._models.social import SocialDDM
from .._schemes.units import single
from .request import Plan
from .work import Work

_FEW_CONDITIONS = 32
_MOST_CONDITIONS = 5_000
_TABLE_VALUES = 2**17

Planner = Callable[[Model, Values, Values], Plan]
"""From a model, its threshold and its lower threshold."""


class Batch(NamedTuple):
    rows: np.ndarray
    """The trials that it holds. They are numbered in the order of the batches."""
    plan: Plan
    work: Callable[[np.ndarray, int, int], Work]
    """Of some of the rows, as the trials from a given number on, with the step shortened so many times."""
    correct: np.ndarray


def uniform_batch(rows: np.ndarray, plan: Plan, key: Key) -> Batch:
    """Of rows that are all alike."""
    work = cache(partial(plan.work, key))
    return Batch(rows, plan, lambda rows, first, shortenings: work(shortenings), plan.correct)


def batches(model: Model, levels: tuple[Values, Values], planner: Planner, key: Key) -> list[Batch]:
    values = np.concatenate([as_rows(each) for each in per_trials(model, levels)], 1)
    _, firsts, condition = np.unique(values, return_index=True, return_inverse=True, axis=0)

    def plan_at(row: int) -> Plan:
        try:
            arguments = {name: in_trial(value, row) for name, value in model._arguments().items()}
            return planner(type(model)(**arguments), *(in_trial(level, row) for level in levels))
        except ValueError as error:
            raise ValueError(f"In trial {row}: {error}") from None

    if len(firsts) > _FEW_CONDITIONS and isinstance(model, TwoChoice) and _fits_tables(model, levels):
        return list(_Tabled(model, levels, plan_at, key, len(values)).batches())
    if len(firsts) > _MOST_CONDITIONS:
        raise ValueError(
            f"The PerTrial values make {len(firsts):,} conditions, past the limit of {_MOST_CONDITIONS:,} for this "
            "model, in which each is planned apart. Round the values; docs/limits.md lists the models without a limit."
        )
    groups = np.split(np.argsort(condition.ravel(), kind="stable"), np.bincount(condition.ravel()).cumsum()[:-1])
    plans = zip(groups, map(plan_at, firsts.tolist()), strict=True)
    return [uniform_batch(rows, plan, key) for rows, plan in plans]


def _fits_tables(model: TwoChoice, levels: tuple[Values, Values]) -> bool:
    if not isinstance(model, CoupledDDM | CoupledOU | SocialDDM):
        return False
    if per_trials(levels) and any(callable(level) or isinstance(level, dict | list | tuple) for level in levels):
        return False
    noise = model.noise
    if not isinstance(noise, PerTrial):
        return True
    alike = as_rows(noise).shape[1] == 1 or isinstance(model, SocialDDM)
    return alike and not isinstance(model.drift, Schedule)


class _Tabled:
    """Arrays are [trials, nodes]."""

    def __init__(
        self, model: TwoChoice, levels: tuple[Values, Values], plan_at: Callable[[int], Plan], key: Key, trials: int
    ) -> None:
        self.model, self.plan_at, self.key, nodes = model, plan_at, key, model.nodes
        self.shape = (trials, len(nodes))
        usual, self.moves = plan_at(0), any(map(callable, levels))
        self.noise = self.table(model.noise if isinstance(model.noise, PerTrial) else usual.sde.noise)
        self.start = self.table(model.start)
        self.drift = self.table(np.zeros(()) if isinstance(model.drift, Schedule) else model.drift)
        upper, lower = (
            self.table(varying(level, nodes, name) if isinstance(level, PerTrial) else first)
            for level, name, first in zip(levels, ("threshold", "lower"), usual.thresholds.initial[:, 0], strict=True)
        )
        self.levels = np.array([upper, -upper if levels[1] is None else lower])

    def table(self, value: Values) -> np.ndarray:
        return np.broadcast_to(as_rows(value), self.shape)

    def batches(self) -> Iterator[Batch]:
        up, down = (self.levels - self.start) * np.array([1, -1])[:, None, None] / self.noise
        nearest, width, speed = np.minimum(up, down), up + down, np.abs(self.drift) / self.noise
        self.plan_at(int(np.argmin((np.minimum(up, down) * self.noise - self._scatter()).min(1))))
        social = [np.abs(self.table(self.model.social_drift)) / self.noise] if isinstance(self.model, SocialDDM) else []
        time = np.minimum(nearest * width, width / (speed + 1e-300))
        # What makes a trial's step short, and what makes the trial long.
        signs = [-nearest, -width, speed, speed * width, speed / width, -time, time, width, *social]
        octave = np.floor(np.log(np.minimum(width**2, width / (speed + 1e-300)).min(1)) / np.log(4))
        size = min(4 ** math.ceil(math.log(max(len(octave), 1_024), 4)), max(_TABLE_VALUES // self.shape[1], 256))
        for each in np.unique(octave):
            rows = np.flatnonzero(octave == each)
            plans = [self.plan_at(row) for row in sorted({int(rows[sign[rows].max(1).argmax()]) for sign in signs})]
            plan = self._shared(plans)
            work = partial(self._with_tables, plan, cache(partial(plan.work, self.key)), size)
            for part in np.split(rows, range(size, len(rows), size)):
                yield Batch(part, plan, work, self._correct(part, plans[0]))

    def _scatter(self) -> Values:
        return 0.0 if self.model.variability is None else self.model.variability.start_range / 2

    def _correct(self, rows: np.ndarray, plan: Plan) -> np.ndarray:
        if plan.correct_is_given or not isinstance(self.model.drift, PerTrial):
            return plan.correct
        drifts = self.model.drift.values[rows]
        if drifts.ndim == 1:
            return np.where(drifts >= 0, 1, -1)[:, None]
        assert isinstance(plan.model, TwoChoice)
        return plan.model._favoured(drifts.T).T

    def _shared(self, plans: list[Plan]) -> Plan:
        """A model that begins at 0 and leaves its drift to the tables, at a step that serves all of these."""
        tightest = min(plans, key=lambda plan: plan.step.dt)
        step, longest = tightest.step, max(plan.step.horizon * plan.step.dt for plan in plans)
        steps = max(plan.step.mean_steps * max(plan.step.dt / step.dt, 1) for plan in plans)
        variability = self.model.variability
        # A drift that varies makes the step keep the matrices that the tables need.
        blank = {"start": 0.0, "non_decision": 0.0, "variability": Variability(1.0)}
        blank |= {} if isinstance(self.model.drift, Schedule) else {"drift": 0.0}
        if isinstance(self.model, SocialDDM):
            blank |= {
                name: 1.0
                for name in ("kick", "social_drift")
                if isinstance(each := getattr(self.model, name), PerTrial) and each.values.any()
            }
        if variability is not None:
            blank |= {
                "variability": Variability(1.0, 0.0, variability.non_decision_range),
                "non_decision": variability.non_decision_range / 2,
            }
        model = type(self.model)(**tightest.model._arguments() | blank)
        tolerance, unsure = max(plan.step.tolerance for plan in plans), any(plan.step.may_not_end for plan in plans)
        horizon = round(min(longest / step.dt, limits.HORIZON))
        step = step._replace(horizon=horizon, tolerance=tolerance, may_not_end=unsure, mean_steps=steps)
        return tightest.with_model(model, step)

    def _with_tables(
        self, plan: Plan, blank: Callable[[int], Work], size: int, rows: np.ndarray, first: int, shortenings: int
    ) -> Work:
        """The tables are filled up to one `size`, so that all share a kernel."""
        work, rows = blank(shortenings), np.resize(rows, size)
        model, dt, (job, readout) = self.model, work.dt, work.kind.build(work.leaves)
        unit, start, drift = self.noise[rows] * math.sqrt(dt), self.start[rows], self.drift[rows]
        if (variability := model.variability) is not None:
            rng = np.random.default_rng([*key_words(self.key).tolist(), first])
            drift = drift + variability.drift_sd * rng.standard_normal(
                drift[:, : 1 if variability.shared_drift else None].shape
            )
            start = start + variability.start_range * (rng.random(start.shape) - 0.5)
        prefix = "levels" if isinstance(model, SocialDDM) else "boundary.levels"
        replacements: dict[str, Values] = (
            {f"{prefix}.unit": unit.T}
            if self.moves
            else {f"{prefix}.values": (self.levels[:, rows] / unit).swapaxes(1, 2)[:, None]}
        )
        if isinstance(model, SocialDDM):
            kick = np.ones(()) if callable(model.kick) else model.kick
            for name, values in (("kick", self.table(kick)), ("strength", self.table(model.social_drift) * dt)):
                replacements |= {f"influence.{name}": (values[rows] / unit).T} if values.any() else {}
        delay = (self.table(model.non_decision)[rows] - plan.model.non_decision) / dt
        tables = Tables(
            staged(np.asarray(first, np.uint32)),
            staged((start / unit).T[:, None]),
            staged((drift * dt / unit).T[:, None]),
            delay.T,
            replacements,
        )
        job = eqx.tree_at(lambda each: each.process.variation, job, single(tables))
        kind, leaves = devices.flatten(job, readout, work.kind.read)
        return work._replace(kind=kind, leaves=leaves)
