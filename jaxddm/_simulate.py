"""`simulate`, `tradeoff` and `sample`."""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from . import _driver, _limits
from ._engine.estimators import choice_values
from ._inputs import DoubtfulResultWarning, count
from ._models.base import Model
from ._plan.request import Plan, check_accuracy, check_work
from ._plan.routes import RouteName, check_route
from ._plan.step import Accuracy
from ._progress import progress_bar
from ._results.assess import undecided_doubts
from ._results.result import Result
from ._results.samples import Samples
from ._rounds import Effort, check_batch, check_effort, check_ending, statistics


def simulate(
    model: Model,
    threshold: Any,
    trials: int | None = None,
    key: Any = 0,
    *,
    lower: Any = None,
    target_se: float | Mapping[str, float] | None = None,
    max_trials: int = 10_000_000,
    max_time: float | None = None,
    tolerance: float | None = None,
    dt: float | None = None,
    method: str = "exact",
    correct: Any = None,
    group: Any = None,
    nodes: Iterable[Hashable] | None = None,
    route: RouteName | None = None,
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
            this, or until `max_trials`. A dict, such as {"decision_time": 0.01}, sets a target for
            one figure alone. Unless given, `tolerance` tightens to half of it.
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
        nodes: the labels of the nodes to report, in the order wanted. On a large graph only these are simulated.
        route: "joint" simulates the whole network, and "per-node" each node alone, which linear models
            of two choices allow. By default, the cheaper.
        batch_size: trials stepped side by side. It changes the speed, and never the trials.
        progress: whether a run of over two seconds shows a bar on stderr, and a long one its estimated time.

    Raises:
        ValueError: for a bad value, or a run past a limit.
        KeyboardInterrupt: at Ctrl-C. If any trials were finished, its `result` has their figures.

    Warns:
        DoubtfulResultWarning: for undecided trials, too few errors, or a target not reached.
    """
    effort = check_effort(trials, target_se, max_trials)
    accuracy = _accuracy(effort, tolerance, dt, method, max_time)
    plan = Plan(model, [threshold], lower, accuracy, correct, group, nodes=nodes)
    return warned(statistics(plan, key, effort, check_route(route), batch_size, progress))


def tradeoff(
    model: Model,
    thresholds: Sequence[Any],
    trials: int | None = None,
    key: Any = 0,
    *,
    lower: Any = None,
    target_se: float | Mapping[str, float] | None = None,
    max_trials: int = 10_000_000,
    max_time: float | None = None,
    tolerance: float | None = None,
    dt: float | None = None,
    method: str = "exact",
    correct: Any = None,
    group: Any = None,
    nodes: Iterable[Hashable] | None = None,
    route: RouteName | None = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Result:
    """The speed–accuracy curve: `simulate` at several thresholds.

    Each entry of `thresholds` is anything that `simulate` takes as one; `lower`, if given, is the
    same for all. The result's arrays are [thresholds, nodes]. On the joint route, thresholds that
    need much the same step share paths; otherwise they share only random numbers.
    """
    effort = check_effort(trials, target_se, max_trials)
    accuracy = _accuracy(effort, tolerance, dt, method, max_time)
    plan = Plan(model, as_list(thresholds, "thresholds"), lower, accuracy, correct, group, nodes=nodes)
    return warned(statistics(plan, key, effort, check_route(route), batch_size, progress, curve=True))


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


def _accuracy(effort: Effort, tolerance: Any, dt: Any, method: Any, max_time: Any) -> Accuracy:
    accuracy = check_accuracy(tolerance, dt, method, max_time)
    if not effort.targets or tolerance is not None or accuracy.euler:
        return accuracy
    return accuracy._replace(tolerance=min(accuracy.tolerance, min(effort.targets.values()) / 2))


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
    lanes, step = check_batch(plan, batch_size), plan.step
    check_work(trials, plan.node_steps)
    work, horizon = plan.work(key, every_trial=True), step.horizon * step.dt if step.may_not_end else None
    if horizon is not None:
        check_ending(plan, work, lambda reading: (reading[1][..., :16] != 0).sum(-1))
    time, choice = (np.empty((trials, len(nodes) + len(rules)), kind) for kind in (np.float64, np.int32))
    with progress_bar(progress, advice="Fewer trials, or a looser tolerance, would shorten it.") as bar:
        bar.expect(trials * work.seconds, trials)
        for (_, first, size, _), readings in _driver.run([_driver.Share(work, 0, trials)], bar.advance, lanes):
            for kept, tiles in zip((time, choice), readings, strict=True):
                kept[first : first + size] = tiles[:, 0].swapaxes(1, 2).reshape(-1, kept.shape[1])[:size]
    time *= plan.step.dt
    time[choice == 0] = np.nan
    step = (choice_values(plan.sde.drift.shape[1]), plan.step.dt, plan.step.tolerance)
    own, rest = slice(len(nodes)), slice(len(nodes), None)
    group = Samples(rules, time[:, rest], choice[:, rest], np.full(len(rules), plan.correct[0]), *step, None, ())
    doubts = tuple(undecided_doubts(plan, nodes, (choice[:, own] == 0).mean(0), horizon))
    return Samples(nodes, time[:, own], choice[:, own], np.array(plan.correct), *step, group if rules else None, doubts)
