"""Runs that keep every trial."""

from dataclasses import replace

import numpy as np

from .._common import limits
from .._common.inputs import count
from .._common.types import Key, Nodes
from .._engine.estimators import choice_values
from .._plan.checks import check_work
from .._plan.request import Plan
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
    nodes, rules = plan.model.nodes, tuple(plan.groups)
    trials = count(trials, "trials", most=limits.TRIALS)
    check_kept(trials * (len(nodes) + len(rules)), "The sample")
    lanes, step = check_batch(plan, batch_size), plan.step
    check_work(trials, plan.node_steps)
    work, horizon = plan.work(key, every_trial=True), step.horizon * step.dt if step.may_not_end else None
    if horizon is not None:
        check_ending(plan, work, lambda reading: (reading[1][..., :16] != 0).sum(-1))
    time, choice = (np.empty((trials, len(nodes) + len(rules)), kind) for kind in (np.float64, np.int32))
    order = {name: np.empty((trials, len(nodes)), np.int32) for name in ("rank", "wave") if plan.order_columns}
    with progress_bar(progress, advice="Fewer trials, or a looser tolerance, would shorten it.") as bar:
        bar.expect(trials * work.seconds, trials)
        for (_, first, size, _), readings in driver.run([driver.Share(work, 0, trials)], bar.advance, lanes):
            for kept, tiles in zip((time, choice, *order.values()), readings, strict=True):
                kept[first : first + size] = tiles[:, 0].swapaxes(1, 2).reshape(-1, kept.shape[1])[:size]
    time *= plan.step.dt
    time[choice == 0] = np.nan
    choices = choice_values(plan.sde.drift.shape[1])

    def samples(labels: Nodes, columns: slice, correct: np.ndarray) -> Samples:
        return Samples(
            labels, time[:, columns], choice[:, columns], correct, choices, step.dt, step.tolerance, None, ()
        )

    own = replace(samples(nodes, slice(len(nodes)), np.array(plan.correct)), **order)
    group = samples(rules, slice(len(nodes), None), np.full(len(rules), plan.correct[0])) if rules else None
    return replace(own, group=group, warnings=tuple(undecided_doubts(plan, nodes, (own.choice == 0).mean(0), horizon)))
