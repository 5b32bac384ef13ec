"""Runs a route's trials in rounds, giving each job no more than its estimates need."""

import hashlib
import math
from collections.abc import Callable

import jax
import numpy as np

from .._common.inputs import count, key_words
from .._common.types import Key, RouteName
from .._engine.devices import TILE, Machine
from .._engine.lanes import Reading
from .._plan.checks import check_work, most_trials
from .._plan.marks import SHORTER
from .._plan.request import Plan
from .._plan.routes import Route, first_estimate, obstacle, plan_route
from .._plan.work import CORE_RATE, Work
from .._results.agreement import StepCheck, compare_sums
from .._results.estimates import Estimates, Sums, estimates_of
from .._results.result import Counts, Result
from . import driver
from .assess import build_result
from .checking import FIRST_TRIAL, begins_again, checking
from .driver import Share
from .effort import FEWEST_TILTED, TARGETS, Effort, tilted_trials
from .journal import Journal
from .progress import Progress, progress_bar, wall_seconds
from .totals import Total, sums_of

# Between the entries of a journal, as estimated.
_STAGE_SECONDS = 2.0


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the `result` of the trials that were finished."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


class Run:
    """A route, and the trials that it has run so far. Goals have a number of trials for each plain and tilted work."""

    def __init__(
        self,
        plan: Plan,
        route: Route,
        progress: Progress,
        lanes: int | None = None,
        batches: int = 1,
        journal: Journal | None = None,
        checks: "Run | None" = None,
    ) -> None:
        """It may be the few trials at a shorter step that check another run."""
        self.plan, self.progress, self.lanes, self.journal, self._checks = plan, progress, lanes, journal, checks
        self._begin(route, batches)

    def _begin(self, route: Route, batches: int) -> None:
        self.route, self.totals = route, (Total(route.plain, batches), Total(route.tilted, batches))
        self.costs = [np.array([work.seconds for work in total.runs.works]) for total in self.totals]

    def sums(self, batch: int | None = None) -> Sums:
        return sums_of(self.route, self.plan.columns_correct, *self.totals, batch)

    def batches(self) -> Sums:
        """With a first axis for them."""
        each = [self.sums(batch) for batch in range(self.totals[0].batches)]
        return jax.tree.map(lambda *fields: np.array(fields), *each)

    def everywhere(self, plain: int, tilted: int) -> list[np.ndarray]:
        return [np.full(len(cost), trials) for cost, trials in zip(self.costs, (plain, tilted), strict=True)]

    def seconds(self, goals: list[np.ndarray]) -> float:
        """To reach them from nothing, on one core."""
        return float(sum(goal @ cost for goal, cost in zip(goals, self.costs, strict=True)))

    def expect(self, goals: list[np.ndarray]) -> None:
        left = [np.maximum(goal - total.trials, 0) for goal, total in zip(goals, self.totals, strict=True)]
        self.progress.expect(self.seconds(left), max(each.max(initial=0) for each in left))

    def reach(self, goals: list[np.ndarray]) -> None:
        if self.journal is None:
            return self._reach(goals)
        done = [total.trials for total in self.totals]
        left = [np.maximum(goal - each, 0) for goal, each in zip(goals, done, strict=True)]
        stages = max(math.ceil(wall_seconds(self.seconds(left)) / _STAGE_SECONDS), 1)
        works = [work.fingerprint for total in self.totals for work in total.runs.works]
        for stage in range(1, stages + 1):
            goals = [each + _in_tiles(more * stage // stages, more) for each, more in zip(done, left, strict=True)]
            key = hashlib.sha256(np.concatenate([works, *goals]).astype("<i8").tobytes()).hexdigest()[:24]
            if (saved := self.journal.get(key)) is None:
                self._reach(goals)
                self.journal.put(key, [array for total in self.totals for array in total.state()])
            else:
                for total, state in zip(self.totals, (saved[:6], saved[6:]), strict=True):
                    total.restore(state)
        return None

    def _reach(self, goals: list[np.ndarray]) -> None:
        first, like = (0, 0) if self._checks is None else (FIRST_TRIAL, int(self._checks.totals[0].trials.max()))
        shares = [
            Share(work, first + int(done), int(max(wanted - done, 0)), (total, index))
            for total, goal in zip(self.totals, goals, strict=True)
            for index, (work, done, wanted) in enumerate(zip(total.runs.works, total.trials, goal, strict=True))
        ]
        for share, tiles in driver.run(shares, self.progress.advance, self.lanes, like):
            share.tag[0].add(share.tag[1], share, tiles)

    def for_trials(self, trials: int) -> None:
        goals = self.everywhere(trials, tilted_trials(trials))
        check_work(trials, self.seconds(goals) * CORE_RATE / trials)
        self.expect(goals)
        # Many jobs take turns, so that all have estimates to show if a long run is stopped.
        turns = math.ceil(math.log(wall_seconds(self.seconds(goals)) / 4, 4)) if sum(map(len, goals)) > 1 else 0
        for turn in range(turns, 0, -1):
            self.reach([_in_tiles(goal // 4**turn, goal) for goal in goals])
        self.reach(goals)

    def shortfalls(self, targets: dict[str, float]) -> np.ndarray:
        """Targets are for nodes and groups."""
        gaps = np.array(_shortfalls(*estimates_of(self.sums(), self.plan.sde.is_race), targets))
        gaps[..., gaps.shape[-1] - self.plan.order_columns :] = 0
        return gaps

    def to_targets(self, targets: dict[str, float], most: int) -> tuple[str, ...]:
        """Returns a note if they were not reached."""
        goals = self.everywhere(min(self.route.first_round, most), min(FEWEST_TILTED, most))
        check_work(goals[0][0], self.seconds(goals) * CORE_RATE / goals[0][0])
        caps = [np.array([min(most, most_trials(each * CORE_RATE)) for each in cost], int) for cost in self.costs]
        while True:
            self.expect(goals)
            self.reach(goals)
            gaps = self.shortfalls(targets)
            ratios = [total.runs.largest(each) for total, each in zip(self.totals, gaps, strict=True)]
            if max(ratio.max(initial=0) for ratio in ratios) < 1:
                return ()
            growths = [np.where(ratio < 1, 1, np.clip(1.1 * ratio**2, 1.1, 30)) for ratio in ratios]
            wanted = [
                _in_tiles(np.ceil(goal * growth), cap) for goal, growth, cap in zip(goals, growths, caps, strict=True)
            ]
            if all((new <= old).all() for new, old in zip(wanted, goals, strict=True)):
                break
            goals = wanted
        asked = f"{min(targets.values()):g}" if len(set(targets.values())) == 1 else targets
        return (
            f"target_se={asked} was not reached at the cap of {max(goal.max(initial=0) for goal in goals):,} trials: "
            f"a standard error is {np.max(gaps):.2g} times its target. Raise max_trials, or the target.",
        )

    def check_step(self) -> StepCheck:
        """Against a few further trials, at a shorter step."""
        route, goals = checking(self.route, [total.trials for total in self.totals])
        finer = Run(self.plan, route, self.progress, self.lanes, journal=self.journal, checks=self)
        finer.expect(goals)
        finer.reach(goals)
        columns = len(self.plan.asked) + len(self.plan.groups)
        return compare_sums(self.sums(), finer.sums(), columns, self.plan.accuracy.tolerance)

    def complete(self, effort: Effort) -> tuple[tuple[str, ...], StepCheck]:
        """Runs the trials and checks their step; if it fails, again at a shorter one. Gives notes, and the check."""
        while True:
            notes = self.to_targets(effort.targets, effort.trials) if effort.targets else self.for_trials(effort.trials)
            check, seconds = self.check_step(), self.seconds([total.trials for total in self.totals])
            affordable = most_trials(SHORTER * seconds * CORE_RATE) >= 1
            if not (begins_again(check.verdict, self.plan.accuracy.dt, self.route.shortenings) and affordable):
                return notes or (), check
            self._begin(self.route.shortened(), self.totals[0].batches)


def _in_tiles(trials: np.ndarray, most: np.ndarray) -> np.ndarray:
    return np.minimum(-(-trials // TILE) * TILE, most).astype(np.int64)


def _shortfalls(estimates: Estimates, counts: Counts, targets: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
    """The relative standard errors over their targets, as the plain trials can lower them, and as the tilted can."""
    with np.errstate(all="ignore"):
        errors, times = (estimates[f"{name}_se"] / estimates[name] / targets.get(name, np.inf) for name in TARGETS)
        if "error_rate" in targets:
            errors = np.where(counts.bound < np.inf, 0, np.where(counts.doubtful, np.inf, errors))
            ended = np.sqrt(estimates["undecided"] / counts.decided) * 2 / targets["error_rate"]
        else:
            errors = ended = np.zeros_like(times)
    plain = np.maximum(times if "decision_time" in targets else 0, np.where(counts.tilted, ended, errors))
    return np.nan_to_num(plain, nan=np.inf, posinf=np.inf), np.nan_to_num(errors, nan=np.inf, posinf=np.inf)


def check_ending(plan: Plan, work: Work, decided: Callable[[Reading], np.ndarray]) -> None:
    """A few trials show at little cost whether the rest would end. `decided` counts them, tile by tile."""
    # Every lane runs as long as the slowest.
    dear = plan.step.horizon * work.layout(Machine.current())[0].lanes * work.step_cost > 1e9
    ((_, reading),) = driver.run([Share(work, 0, 16)], lambda _: None, 16 if dear else None)
    if decided(reading).sum(0)[:, : len(plan.model.nodes)].min() < 8:
        raise ValueError(
            "The threshold is out of practical reach: most of the first 16 trials were undecided at "
            f"the limit, time {plan.step.horizon * plan.step.dt:.3g}. Lower the threshold, check that the "
            "drift is never NaN, or pass a max_time=."
        )


def statistics(
    plan: Plan,
    key: Key,
    effort: Effort,
    route: RouteName | None = None,
    batch_size: int | None = None,
    progress: bool = False,
    curve: bool = False,
) -> Result:
    lanes, words = check_batch(plan, batch_size), key_words(key)
    with progress_bar(progress, advice=_advice(plan, effort, route)) as bar:
        planning, each = first_estimate(plan, route)
        # If planning is quick, a better estimate is worth the wait.
        bar.forecast(
            planning + wall_seconds(each * (1_000 if effort.targets else effort.trials)) if planning > 4 else 0
        )
        run = Run(plan, plan_route(plan, words, route), bar, lanes)
        if run.route.horizon is not None:
            check_work(min(effort.trials, run.route.first_round) if effort.targets else effort.trials, plan.node_steps)
            check_ending(plan, run.route.plain.works[0], lambda reading: reading.decided)
        try:
            notes, check = run.complete(effort)
        except KeyboardInterrupt:
            if not (sums := run.sums()).trials.any():
                raise
            note = "The run was interrupted, so this result is partial: it holds the trials that were finished."
            raise Interrupted(build_result(plan, run.route, sums, curve, (note,), partial=True)) from None
    return build_result(plan, run.route, run.sums(), curve, notes, check=check)


def check_batch(plan: Plan, batch_size: object) -> int | None:
    rows = plan.flow.size * plan.sde.drift.shape[1] * plan.thresholds.initial.shape[1]
    return None if batch_size is None else count(batch_size, "batch_size", most=max(2**24 // rows, 1))


def _advice(plan: Plan, effort: Effort, route: RouteName | None) -> str:
    options = ["a larger target_se" if effort.targets else "fewer trials, or target_se=0.05 in their place"]
    if obstacle(plan) is None and len(plan.asked) > 1:
        options.append("only some nodes, with nodes=" if route != "joint" else 'leaving out route="joint"')
    options += ["leaving out group="] if plan.groups else []
    return f"To shorten it: {'; '.join(options)}; or a looser tolerance. Ctrl-C keeps what is finished."
