"""`simulate`, `tradeoff` and `sample`."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from . import _limits
from ._driver import Runner, progress_bar
from ._engine.estimators import choice_values, decisions, summarize
from ._inputs import DoubtfulResultWarning, count, fraction
from ._models.base import Model
from ._plan.request import Plan, check_accuracy, check_work, most_trials
from ._results.assess import build_result, undecided_doubts
from ._results.moments import merge
from ._results.result import Result
from ._results.samples import Samples

DEFAULT_TRIALS = 100_000
_FIRST_ROUND = 4_096


def simulate(
    model: Model,
    threshold: Any,
    trials: int | None = None,
    key: Any = 0,
    *,
    lower: Any = None,
    target_se: float | None = None,
    max_trials: int = 10_000_000,
    max_time: float | None = None,
    tolerance: float | None = None,
    dt: float | None = None,
    method: str = "exact",
    correct: Any = None,
    group: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Result:
    """Each node's error rate and mean decision time, with standard errors.

    Args:
        threshold: the upper threshold η: a scalar, one value per node, a dict by node label, or a
            JAX function of time, such as a `LinearCollapse`. In a race it is the lead needed, and
            may also be one value per alternative, or a table [nodes, alternatives].
        trials: 100,000 if neither this nor `target_se` is given.
        key: an int or a JAX key. Trial i depends on the key and i alone.
        lower: the lower threshold, in the same forms; −threshold by default.
        target_se: run until every error rate and decision time has a relative standard error below
            this, or until `max_trials`. Unless given, `tolerance` tightens to half of it.
        max_time: cut trials off here. By default every trial runs until every node has decided.
        tolerance: the largest relative step bias accepted; 0.003, or 0.05 for Euler's method.
        dt: the step, overriding `tolerance`, which then reports the bias to expect. It is shortened
            if need be to divide `max_time`.
        method: "exact", or "euler" for the textbook scheme: Euler–Maruyama steps, thresholds tested
            at their ends alone, and plain counts and means.
        correct: the correct choice, a scalar or per node. By default, the sign of the node's long-run
            mean evidence (+1 at zero), or in a race the alternative with the largest drift.
        group: a rule for a group decision, or a list of them: "first", "majority", "unanimity", or
            a number k for a quorum, which chooses what k nodes are first to have chosen.
        batch_size: trials stepped side by side. It changes the speed, and never the trials.
        progress: whether a run of over two seconds shows a bar on stderr.

    Raises:
        ValueError: for a bad value, or a run past a limit.

    Warns:
        DoubtfulResultWarning: for undecided trials, too few errors, or a target not reached.
    """
    size = (trials, target_se, max_trials)
    plan = Plan(model, [threshold], lower, _accuracy(target_se, tolerance, dt, method, max_time), correct, group)
    return warned(statistics(plan, key, *size, batch_size=batch_size, progress=progress))


def tradeoff(
    model: Model,
    thresholds: Sequence[Any],
    trials: int | None = None,
    key: Any = 0,
    *,
    lower: Any = None,
    target_se: float | None = None,
    max_trials: int = 10_000_000,
    max_time: float | None = None,
    tolerance: float | None = None,
    dt: float | None = None,
    method: str = "exact",
    correct: Any = None,
    group: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Result:
    """The speed–accuracy curve: `simulate` at several thresholds, from one set of paths.

    Each entry of `thresholds` is anything that `simulate` takes as one; `lower`, if given, is the
    same for all. The result's arrays are [thresholds, nodes]. The step is the finest that any
    threshold needs, which is usually the lowest one's.
    """
    accuracy = _accuracy(target_se, tolerance, dt, method, max_time)
    plan = Plan(model, as_list(thresholds, "thresholds"), lower, accuracy, correct, group)
    return warned(statistics(plan, key, trials, target_se, max_trials, batch_size, progress, curve=True))


def sample(
    model: Model,
    threshold: Any,
    trials: int = 10_000,
    key: Any = 0,
    *,
    lower: Any = None,
    max_time: float | None = None,
    tolerance: float | None = None,
    dt: float | None = None,
    method: str = "exact",
    correct: Any = None,
    group: Any = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Samples:
    """Every trial's decision time and choice at every node. The arguments are `simulate`'s.

    Times are continuous: the moment of crossing is drawn inside the step.
    """
    plan = Plan(model, [threshold], lower, check_accuracy(tolerance, dt, method, max_time), correct, group)
    return warned(draw_samples(plan, key, trials, batch_size, progress))


def as_list(values: Any, name: str) -> list[Any]:
    if isinstance(values, Mapping | str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
        raise ValueError(f"{name} is {values!r}. Pass a list of values.")
    if not len(values):
        raise ValueError(f"{name} is empty. Give at least one value.")
    return list(values)


def warned(result: Any) -> Any:
    for text in result.warnings:
        warnings.warn(text, DoubtfulResultWarning, stacklevel=3)
    return result


def _accuracy(target_se: Any, tolerance: Any, dt: Any, method: Any, max_time: Any) -> Any:
    accuracy = check_accuracy(tolerance, dt, method, max_time)
    if target_se is None or tolerance is not None or accuracy.euler:
        return accuracy
    return accuracy._replace(tolerance=min(accuracy.tolerance, fraction(target_se, "target_se") / 2))


def _start(plan: Plan, key: Any, trials: int, batch_size: Any, every_trial: bool) -> Runner:
    rows = plan.flow.size * plan.sde.drift.shape[1] * plan.thresholds.initial.shape[1]
    lanes = None if batch_size is None else count(batch_size, "batch_size", most=max(2**24 // rows, 1))
    check_work(trials, plan.node_steps)
    work, read = plan.work(key, every_trial=every_trial), decisions if every_trial else summarize
    runner = Runner(work, read, lanes)
    if plan.step.may_not_end:
        # A few trials show at little cost whether the rest would end. Every lane runs as long as they do.
        dear = plan.step.horizon * runner.layout.lanes * rows > 1e9
        size, reading = next((Runner(work, read, 16) if dear else runner).pieces(0, 16, lambda _: None))
        decided = (reading[1][..., :size] != 0).sum(-1) if every_trial else reading.decided
        if decided.sum(0)[:, : len(plan.model.nodes)].min() < size / 2:
            raise ValueError(
                f"The threshold is out of practical reach: most of the first {size} trials were undecided at "
                f"the limit, time {plan.step.horizon * plan.step.dt:.3g}. Lower the threshold, check that the "
                "drift is never NaN, or pass a max_time=."
            )
    return runner


def statistics(
    plan: Plan,
    key: Any,
    trials: Any,
    target_se: Any = None,
    max_trials: Any = None,
    batch_size: Any = None,
    progress: bool = False,
    curve: bool = False,
) -> Result:
    if target_se is None:
        goal = cap = count(DEFAULT_TRIALS if trials is None else trials, "trials", 2, _limits.TRIALS)
    elif trials is None:
        target_se, cap = fraction(target_se, "target_se"), count(max_trials, "max_trials", 2, _limits.TRIALS)
        goal = min(_FIRST_ROUND, cap)
    else:
        raise ValueError(
            f"Both trials={trials} and target_se={target_se} are given. Pass one; max_trials= caps a target."
        )
    runner, total, done = _start(plan, key, goal, batch_size, every_trial=False), None, 0
    with progress_bar(goal, progress) as bar:
        while True:
            for _, piece in runner.pieces(done, goal, bar.update):
                total = merge(total, piece)
            assert total is not None
            done, result = goal, build_result(plan, total, goal, curve)
            worst = 0.0 if target_se is None else _worst_relative_se(result)
            if target_se is None or worst < target_se:
                return result
            if done >= min(cap, most_trials(plan.node_steps)):
                note = (
                    f"target_se={target_se:g} was not reached at the cap of {done:,} trials: the largest relative "
                    f"standard error is {worst:.2g}. Raise max_trials, or the target."
                )
                return build_result(plan, total, done, curve, (note,))
            growth = np.clip(1.1 * (worst / target_se) ** 2, 1.1, 30)
            bar.total = goal = min(math.ceil(done * growth), cap, most_trials(plan.node_steps))


def _worst_relative_se(result: Result) -> float:
    if result._counts.doubtful.any():
        return math.inf
    with np.errstate(all="ignore"):
        ratios = np.array([result.error_rate_se / result.error_rate, result.decision_time_se / result.decision_time])
    own = float(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max())
    return own if result.group is None else max(own, _worst_relative_se(result.group))


def check_kept(values: float, what: str) -> None:
    if values > _limits.KEPT_VALUES:
        raise ValueError(
            f"{what} would hold {values:,.0f} values, past the limit of {_limits.KEPT_VALUES:,}. "
            "Use fewer trials, or `simulate`, whose memory does not grow with them."
        )


def draw_samples(plan: Plan, key: Any, trials: Any, batch_size: Any = None, progress: bool = False) -> Samples:
    nodes, rules = plan.model.nodes, tuple(plan.groups)
    trials = count(trials, "trials", most=_limits.TRIALS)
    check_kept(trials * (len(nodes) + len(rules)), "The sample")
    runner, done = _start(plan, key, trials, batch_size, every_trial=True), 0
    time, choice = (np.empty((trials, len(nodes) + len(rules)), kind) for kind in (np.float64, np.int32))
    with progress_bar(trials, progress) as bar:
        for size, readings in runner.pieces(0, trials, bar.update):
            for kept, tiles in zip((time, choice), readings, strict=True):
                kept[done : done + size] = tiles[:, 0].swapaxes(1, 2).reshape(-1, kept.shape[1])[:size]
            done += size
    time *= plan.step.dt
    time[choice == 0] = np.nan
    step = (choice_values(plan.sde.drift.shape[1]), plan.step.dt, plan.step.tolerance)
    own, rest = slice(len(nodes)), slice(len(nodes), None)
    group = Samples(rules, time[:, rest], choice[:, rest], np.full(len(rules), plan.correct[0]), *step, None, ())
    doubts = tuple(undecided_doubts(plan, (choice[:, own] == 0).mean(0)))
    return Samples(nodes, time[:, own], choice[:, own], np.array(plan.correct), *step, group if rules else None, doubts)
