"""A run that keeps only sums, so that its memory does not grow with its trials."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Self

import jax
import numpy as np
from jaxtyping import Int

from .._base.devices import TILE
from .._methods.base import Plan
from .._results.step_check import StepCheck, compare_sums
from .._results.sums import Sums
from .checking import FIRST_TRIAL, checking
from .driver import Share
from .journal import Identity, Journal
from .progress import wall_seconds
from .run import Pilot, Run
from .totals import Accumulator

Goals = list[Int[np.ndarray, "works"]]
"""A number of trials for each plain work, and for each tilted one."""

# Between the entries of a journal, as estimated.
_STAGE_SECONDS = 2.0
# Jobs that take turns begin with one of under so many seconds, and each turn has so many times the trials of the last.
_FIRST_TURN = 4.0
_TURN_GROWTH = 4


class Summed(Run):
    def __init__(self, plan: Plan, batches: int = 1, journal: Journal | None = None) -> None:
        self.accuracy = plan.request.accuracy
        self.networks = plan.request.bundle.members
        self._batches = batches
        self._journal = journal
        self._first = 0
        self._in_turns = False
        nodes = plan.request.nodes
        self.pilots = []
        if plan.cutoff is not None:
            self.pilots = [
                Pilot(plan.plain.works[0], plan.cutoff, lambda tiles: tiles.decisions.decided.sum(0)[:, :nodes])
            ]
        self._begin(plan)

    def _begin(self, plan: Plan) -> None:
        self.plan = plan
        self.shortenings = plan.shortenings
        self._totals = [Accumulator(jobs, self._batches) for jobs in plan.jobs]
        self._costs = [jobs.seconds for jobs in plan.jobs]
        self.goals = self._skipped = self.everywhere(0, 0)

    def everywhere(self, plain: int, tilted: int) -> Goals:
        return [np.full(len(cost), trials) for cost, trials in zip(self._costs, (plain, tilted), strict=True)]

    def want(self, goals: Goals, in_turns: bool = False) -> None:
        """In all, counting those that it has.

        With `in_turns`, every job has estimates to show if a long run is stopped.
        """
        self.goals = [np.maximum(goal, done) for goal, done in zip(goals, self._done(), strict=True)]
        self._in_turns = in_turns and sum(map(len, goals)) > 1

    def part(self, index: int, parts: int, done: Goals | None = None) -> "Summed":
        """An even share of the trials that it wants, less the first so many of them, which are `done` already."""
        run = Summed(self.plan)
        run.pilots = []
        run._first = self._first
        run._totals = [Accumulator(jobs, patient=True) for jobs in self.plan.jobs]
        done = done or self._skipped
        run._skipped, run.goals = (
            [np.maximum(goal * edge // parts, each) for goal, each in zip(self.goals, done, strict=True)]
            for edge in (index, index + 1)
        )
        return run

    def _done(self) -> Goals:
        return [skipped + total.trials for skipped, total in zip(self._skipped, self._totals, strict=True)]

    def seconds(self, goals: Goals | None = None) -> float:
        """Or of these goals, from nothing."""
        return float(sum(goal @ cost for goal, cost in zip(goals or self.goals, self._costs, strict=True)))

    def _missing(self, goals: Goals) -> Goals:
        return [np.maximum(goal - done, 0) for goal, done in zip(goals, self._done(), strict=True)]

    def left(self) -> tuple[float, int]:
        missing = self._missing(self.goals)
        return self.seconds(missing), max(each.max(initial=0) for each in missing)

    def stages(self) -> Iterator[list[Share]]:
        turns = math.ceil(math.log(wall_seconds(self.seconds()) / _FIRST_TURN, _TURN_GROWTH)) if self._in_turns else 0
        for turn in range(max(turns, 0), -1, -1):
            goals = [in_tiles(goal // _TURN_GROWTH**turn, goal) for goal in self.goals]
            yield from [self._shares(goals)] if self._journal is None else self._journalled(goals, self._journal)

    def _shares(self, goals: Goals) -> list[Share]:
        return [
            Share(work, self._first + int(first), int(count), partial(total.add, index))
            for total, done, missing in zip(self._totals, self._done(), self._missing(goals), strict=True)
            for index, (work, first, count) in enumerate(zip(total.jobs.works, done, missing, strict=True))
        ]

    def _journalled(self, goals: Goals, journal: Journal) -> Iterator[list[Share]]:
        """From the furthest stage on the way to these goals that was saved, in stages that are saved in turn."""
        identity = Identity.of(self.plan, self._first, self._batches)
        for states in journal.get(identity):
            trials = [state.trials(len(goal), self._batches) for state, goal in zip(states, goals, strict=True)]
            done, saved, wanted = map(np.concatenate, (self._done(), trials, goals))
            if ((done <= saved) & (saved <= wanted)).all():
                for total, state in zip(self._totals, states, strict=True):
                    total.restore(state)
        done = self._done()
        missing = self._missing(goals)
        stages = math.ceil(wall_seconds(self.seconds(missing)) / _STAGE_SECONDS)
        for stage in range(1, stages + 1):
            goals = [each + in_tiles(more * stage // stages, more) for each, more in zip(done, missing, strict=True)]
            yield self._shares(goals)
            journal.put(identity, [total.state() for total in self._totals])

    def sums(self, batch: int | None = None) -> Sums:
        plan = self.plan
        (plain, trials), (tilted, _) = (total.sums(batch) for total in self._totals)
        dt, tilted_dt = plan.steps
        correct = np.broadcast_to(plan.request.columns_correct, plan.posterior.shape)
        return Sums(
            plain.decisions,
            tilted.decisions,
            trials,
            dt,
            tilted_dt,
            plan.posterior,
            plan.log_bound,
            correct,
            plain.further,
        )

    def batches(self) -> Sums:
        """With a first axis for them."""
        return jax.tree.map(lambda *fields: np.array(fields), *map(self.sums, range(self._batches)))

    def finer(self) -> Self:
        plan, goals = checking(self.plan, self.goals)
        run = type(self)(plan, journal=self._journal)
        run.pilots = []
        run.like = int(self.goals[0].max())
        run._first = FIRST_TRIAL
        run.want(goals)
        return run

    def compare(self, finer: Self) -> StepCheck:
        return compare_sums(self.sums(), finer.sums(), self.accuracy.tolerance)

    def shorten(self) -> None:
        self._begin(self.plan.shortened())


def in_tiles(trials: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Rounded up to whole tiles."""
    return np.minimum(-(-trials // TILE) * TILE, most).astype(np.int64)
