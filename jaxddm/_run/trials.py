"""Runs that keep every trial."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._common import limits
from .._common.inputs import count
from .._common.types import Key, Nodes
from .._engine.estimators import choice_values
from .._plan.checks import check_work, most_trials
from .._plan.marks import SHORTER
from .._plan.per_trial import Batch, uniform_batch
from .._plan.request import Plan
from .._plan.work import CORE_RATE
from .._results.agreement import UNCHECKED, StepCheck, compare_samples
from .._results.samples import Samples
from . import driver
from .assess import undecided_doubts
from .checking import FIRST_TRIAL, begins_again, check_trials
from .progress import Progress, progress_bar
from .rounds import check_batch, check_ending

# The check is set against so many times its own number of the run's trials, which adds a tenth to its noise.
_COMPARED = 5


def check_kept(values: float, what: str) -> None:
    if values > limits.KEPT_VALUES:
        raise ValueError(
            f"{what} would hold {values:,.0f} values, past the limit of {limits.KEPT_VALUES:,}. "
            "Use fewer trials, or `simulate` alone, whose memory does not grow with them."
        )


def draw_samples(
    plan: Plan, key: Key, trials: object, batch_size: object = None, progress: bool = False, checked: bool = True
) -> Samples:
    trials = check_sample_size(plan, trials)
    check_work(trials, plan.node_steps)
    return draw_batches([uniform_batch(np.arange(trials), plan, key)], batch_size, progress, checked)


def check_sample_size(plan: Plan, trials: object) -> int:
    trials = count(trials, "trials", most=limits.TRIALS)
    check_kept(trials * (len(plan.model.nodes) + len(plan.groups)), "The sample")
    return trials


class _Drawn(NamedTuple):
    """Arrays are [trials, nodes and then groups]."""

    time: np.ndarray
    choice: np.ndarray
    order: dict[str, np.ndarray]
    dt: float
    node_steps: float
    """In a mean trial."""


def _draw(
    batches: list[Batch], rows: np.ndarray, first: int, shortenings: int, lanes: int | None, bar: Progress
) -> _Drawn:
    """A trial for each of these rows, which rise. The trials are numbered from `first`."""
    plan, shares = batches[0].plan, []
    place = np.full(sum(len(batch.rows) for batch in batches), -1)
    place[rows] = np.arange(len(rows))
    for batch in batches:
        if len(own := batch.rows[place[batch.rows] >= 0]):
            shares.append(driver.Share(batch.work(own, first, shortenings), first, len(own), (place[own], first)))
            first += len(own)
    seconds = sum(share.count * share.work.seconds for share in shares)
    check_work(len(rows), node_steps := seconds * CORE_RATE / len(rows))
    nodes = len(plan.model.nodes)
    time, choice = (np.empty((len(rows), nodes + len(plan.groups)), kind) for kind in (np.float64, np.int32))
    order = {name: np.empty((len(rows), nodes), np.int32) for name in ("rank", "wave") if plan.order_columns}
    bar.expect(seconds, len(rows))
    for piece, readings in driver.run(shares, bar.advance, lanes, like=len(place)):
        places, begin = piece.tag
        own = places[piece.first - begin :][: piece.count]
        for kept, tiles in zip((time, choice, *order.values()), readings, strict=True):
            kept[own] = tiles[:, 0].swapaxes(1, 2).reshape(-1, kept.shape[1])[: piece.count]
        time[own] *= piece.work.dt
    time[choice == 0] = np.nan
    return _Drawn(time, choice, order, max(share.work.dt for share in shares), node_steps)


def _correct(batches: list[Batch], trials: int) -> np.ndarray:
    """[nodes], or [trials, nodes] if it varies."""
    correct = np.array(batches[0].plan.correct)
    if all((batch.correct == correct).all() for batch in batches):
        return correct
    table = np.empty((trials, len(correct)), int)
    for batch in batches:
        table[batch.rows] = batch.correct
    return table


def _checked(batches: list[Batch], correct: np.ndarray, lanes: int | None, bar: Progress) -> tuple[_Drawn, StepCheck]:
    """`correct` is [trials, nodes and groups]."""
    accuracy, trials, shortenings = batches[0].plan.accuracy, len(correct), 0
    # Rows may differ in their values, and in a pattern, so those that are compared are picked at random.
    few = int(check_trials(trials))
    picked = np.random.default_rng(0).choice(trials, min(_COMPARED * few, trials), replace=False)
    compared, repeated = np.sort(picked), np.sort(picked[:few])

    def sides(choice: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.where(choice == correct[rows], 1, -np.abs(np.sign(choice)))

    while True:
        drawn = _draw(batches, np.arange(trials), 0, shortenings, lanes, bar)
        finer = _draw(batches, repeated, FIRST_TRIAL, shortenings + 1, lanes, bar)
        both = [sides(drawn.choice[compared], compared), sides(finer.choice, repeated)]
        check = compare_samples([drawn.time[compared], finer.time], both, accuracy.tolerance)
        if not begins_again(check.verdict, accuracy.dt, shortenings) or trials > most_trials(
            SHORTER * drawn.node_steps
        ):
            return drawn, check
        shortenings += 1


def draw_batches(batches: list[Batch], batch_size: object, progress: bool, checked: bool = True) -> Samples:
    plan, trials = batches[0].plan, sum(len(batch.rows) for batch in batches)
    nodes, rules, lanes = plan.model.nodes, tuple(plan.groups), check_batch(plan, batch_size)
    steps, correct = [batch.plan.step for batch in batches], _correct(batches, trials)
    horizon = next((step.horizon * step.dt for step in steps if step.may_not_end), None)
    for batch in [batch for batch in batches if batch.plan.step.may_not_end][:8]:
        check_ending(batch.plan, batch.work(batch.rows, 0, 0), lambda reading: (reading[1][..., :16] != 0).sum(-1))
    group_correct = np.repeat(correct[..., :1], len(rules), -1)
    with progress_bar(progress, advice="Fewer trials, or a looser tolerance, would shorten it.") as bar:
        if checked:
            every = np.broadcast_to(np.concatenate([correct, group_correct], -1), (trials, len(nodes) + len(rules)))
            drawn, check = _checked(batches, every, lanes, bar)
        else:
            drawn, check = _draw(batches, np.arange(trials), 0, 0, lanes, bar), UNCHECKED
    choices, tolerance = choice_values(plan.sde.drift.shape[1]), max(check.bias, *(step.tolerance for step in steps))

    def samples(labels: Nodes, columns: slice, correct: np.ndarray) -> Samples:
        time, choice = drawn.time[:, columns], drawn.choice[:, columns]
        return Samples(labels, time, choice, correct, choices, drawn.dt, tolerance, None, (), step_check=check.summary)

    own = replace(samples(nodes, slice(len(nodes)), correct), **drawn.order)
    group = samples(rules, slice(len(nodes), None), group_correct) if rules else None
    doubts = (*check.doubts, *undecided_doubts(plan, nodes, (own.choice == 0).mean(0), horizon))
    return replace(own, group=group, warnings=doubts)
