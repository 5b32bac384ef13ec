"""Runs that keep every trial."""

from dataclasses import replace

import numpy as np

from .._common import limits
from .._common.inputs import count
from .._common.types import Key, Nodes
from .._engine.estimators import choice_values
from .._plan.checks import check_work
from .._plan.per_trial import Batch
from .._plan.request import Plan
from .._plan.work import CORE_RATE
from .._results.samples import Samples
from . import driver
from .assess import undecided_doubts
from .progress import progress_bar
from .rounds import check_batch, check_ending


def check_kept(values: float, what: str) -> None:
    if values > limits.KEPT_VALUES:
        raise ValueError(
            f"{what} would hold {values:,.0f} values, past the limit of {limits.KEPT_VALUES:,}. "
            "Use fewer trials, or `simulate` alone, whose memory does not grow with them."
        )


def draw_samples(plan: Plan, key: Key, trials: object, batch_size: object = None, progress: bool = False) -> Samples:
    trials = check_sample_size(plan, trials)
    check_work(trials, plan.node_steps)
    return draw_batches(
        [Batch(np.arange(trials), plan, plan.work(key, every_trial=True), plan.correct)], batch_size, progress
    )


def check_sample_size(plan: Plan, trials: object) -> int:
    trials = count(trials, "trials", most=limits.TRIALS)
    check_kept(trials * (len(plan.model.nodes) + len(plan.groups)), "The sample")
    return trials


def draw_batches(batches: list[Batch], batch_size: object, progress: bool) -> Samples:
    plan, sizes = batches[0].plan, [len(batch.rows) for batch in batches]
    nodes, rules, trials, lanes = plan.model.nodes, tuple(plan.groups), sum(sizes), check_batch(plan, batch_size)
    firsts, steps = np.cumsum([0, *sizes]).tolist(), [batch.plan.step for batch in batches]
    shares = [
        driver.Share(batch.work, first, len(batch.rows), (batch, first))
        for batch, first in zip(batches, firsts, strict=False)
    ]
    seconds = sum(share.count * share.work.seconds for share in shares)
    check_work(trials, seconds * CORE_RATE / trials)
    horizon = next((step.horizon * step.dt for step in steps if step.may_not_end), None)
    for batch in [batch for batch in batches if batch.plan.step.may_not_end][:8]:
        check_ending(batch.plan, batch.work, lambda reading: (reading[1][..., :16] != 0).sum(-1))
    time, choice = (np.empty((trials, len(nodes) + len(rules)), kind) for kind in (np.float64, np.int32))
    order = {name: np.empty((trials, len(nodes)), np.int32) for name in ("rank", "wave") if plan.order_columns}
    with progress_bar(progress, advice="Fewer trials, or a looser tolerance, would shorten it.") as bar:
        bar.expect(seconds, trials)
        for (work, first, size, (batch, begin)), readings in driver.run(shares, bar.advance, lanes):
            rows = (
                np.s_[first : first + size] if len(batches) == 1 else batch.rows[first - begin : first - begin + size]
            )
            for kept, tiles in zip((time, choice, *order.values()), readings, strict=True):
                kept[rows] = tiles[:, 0].swapaxes(1, 2).reshape(-1, kept.shape[1])[:size]
            time[rows] *= work.dt
    time[choice == 0] = np.nan
    correct = np.array(plan.correct)
    if any((batch.correct != correct).any() for batch in batches):
        correct = np.empty((trials, len(nodes)), int)
        for batch in batches:
            correct[batch.rows] = batch.correct
    choices = choice_values(plan.sde.drift.shape[1])
    dt, tolerance = max(step.dt for step in steps), max(step.tolerance for step in steps)

    def samples(labels: Nodes, columns: slice, correct: np.ndarray) -> Samples:
        return Samples(labels, time[:, columns], choice[:, columns], correct, choices, dt, tolerance, None, ())

    own = replace(samples(nodes, slice(len(nodes)), correct), **order)
    group = samples(rules, slice(len(nodes), None), np.repeat(correct[..., :1], len(rules), -1)) if rules else None
    return replace(own, group=group, warnings=tuple(undecided_doubts(plan, nodes, (own.choice == 0).mean(0), horizon)))
