"""Builds a result from a run's sums, and says what in it is doubtful."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, TypeVar

import jax
import numpy as np

from .._common.inputs import DoubtfulResultWarning, list_nodes
from .._common.types import Nodes, Values
from .._engine.estimators import choice_values
from .._plan.request import Plan
from .._plan.routes import Route
from .._results.agreement import UNCHECKED, StepCheck
from .._results.estimates import FEW_ERRORS, Sums, estimates_of
from .._results.order import order_estimates
from .._results.result import ORDER_AXES, Counts, Result


def build_result(
    plan: Plan,
    route: Route,
    sums: Sums,
    curve: bool,
    notes: tuple[str, ...] = (),
    partial: bool = False,
    check: StepCheck = UNCHECKED,
) -> Result:
    nodes, rules = tuple(plan.model.nodes[index] for index in plan.asked), tuple(plan.groups)
    initial = plan.thresholds.initial
    threshold, lower = (np.moveaxis(initial, 0, -1), None) if plan.sde.is_race else initial

    def pick(values: Values) -> Values:
        return values if curve or values is None else values[0]

    def result(columns: slice, **labels: Values) -> Result:
        part = jax.tree.map(lambda field: field[:, columns], sums)
        estimates, counts = estimates_of(part, plan.sde.is_race)
        return Result(
            **{name: pick(values) for name, values in estimates.items()},
            **labels,
            choices=choice_values(plan.sde.drift.shape[1]),
            correct=np.array(part.correct[0]),
            trials=int(max(estimates["node_trials"].max(), estimates["error_trials"].max())),
            dt=float(part.dt.max()),
            tolerance=max(route.tolerance, check.bias),
            method=route.method,
            route=route.name,
            partial=partial,
            warnings=(),
            _counts=Counts(*map(pick, counts)),
            _check=check.summary,
        )

    def levels(take: Callable[[np.ndarray], np.ndarray]) -> dict[str, Values]:
        return {"threshold": pick(take(threshold)), "lower": None if lower is None else pick(take(lower))}

    group = None
    if rules:
        means = levels(lambda values: np.repeat(values.mean(1, keepdims=True), len(rules), 1))
        group = result(slice(len(nodes), len(nodes) + len(rules)), nodes=rules, group=None, **means)
    whole = result(slice(len(nodes)), nodes=nodes, group=group, **levels(lambda values: values[:, plan.asked]))
    doubts = [*notes, *check.doubts, *undecided_doubts(plan, nodes, whole.undecided, route.horizon)]
    doubts += _error_doubts(whole, "node")
    doubts += [] if group is None else _error_doubts(group, "group rule")
    if plan.order_columns:
        order, few = order_estimates(sums, len(plan.model.nodes))
        own = {name: values[:, plan.asked] if ORDER_AXES[name] == "node" else values for name, values in order.items()}
        whole = replace(whole, **{name: pick(values) for name, values in own.items()})
        if few.any():
            ranks = _where(tuple(range(1, few.shape[1] + 1)), few, "rank")
            doubts.append(
                f"Fewer than {FEW_ERRORS} errors were seen at {ranks}, so that rate is unreliable. Run more trials."
            )
    return replace(whole, warnings=tuple(doubts))


def _where(labels: Nodes, mask: np.ndarray, kind: str) -> str:
    named = [labels[index] for index in np.flatnonzero(np.atleast_2d(mask).any(0))]
    return f"{kind}{'s' if len(named) > 1 else ''} {list_nodes(named)}"


def undecided_doubts(plan: Plan, nodes: Nodes, undecided: np.ndarray, horizon: float | None) -> list[str]:
    if not (undecided > 0).any():
        return []
    if plan.accuracy.max_time is None:
        when = "at the limit on steps" if horizon is None else f"at time {horizon:.3g}"
        when, fix = f"{when}, and were cut off", "Pass a max_time= to go further"
    else:
        when, fix = f"at max_time={plan.accuracy.max_time:g}", "Raise max_time to include them"
    if plan.sde.field is not None:
        fix += ", and check that the drift is never NaN"
    return [
        f"Up to {100 * np.nanmax(undecided):.3g}% of trials were undecided {when}, at "
        f"{_where(nodes, undecided > 0, 'node')}. Means are over decided trials alone. {fix}."
    ]


def doubts_at(curve: Result, level: int) -> list[str]:
    """Those about the error rates at one threshold."""
    return _error_doubts(curve, "node", np.arange(len(curve.error_rate))[:, None] == level)


def _error_doubts(result: Result, kind: str, among: np.ndarray | bool = True) -> list[str]:
    counts, doubts = result._counts, []
    causes = {
        f"Fewer than {FEW_ERRORS} errors were seen": ~counts.weighted,
        "A few trials carry the estimate": counts.weighted,
    }
    for cause, applies in causes.items():
        if (mask := counts.doubtful & applies & among).any():
            doubts.append(
                f"{cause} at {_where(result.nodes, mask, kind)}, so the error rate there and its standard error "
                f"are unreliable. Its 95% upper bound, error_rate_upper, is at most "
                f"{result.error_rate_upper[mask].max():.2g}. Run more trials."
            )
    return doubts


class Doubting(Protocol):
    @property
    def warnings(self) -> tuple[str, ...]: ...


R = TypeVar("R", bound=Doubting)


def warned(result: R, depth: int = 4) -> R:
    """`depth` is the user's frame, counted from this one, past a verb and its `recorded`."""
    for text in result.warnings:
        warnings.warn(text, DoubtfulResultWarning, stacklevel=depth)
    return result
