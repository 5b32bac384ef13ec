"""Builds a result from a run's sums, and says what in it is doubtful."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._engine.estimators import Summary, choice_values
from .._inputs import list_nodes
from .._plan.request import Plan
from .moments import estimates
from .result import Counts, Result

FEW_ERRORS = 20
# Below this effective sample size, and a fifth of the trials, a few weights carry the mean.
_FEW_WEIGHTS = 300


def build_result(plan: Plan, summary: Summary, trials: int, curve: bool, notes: tuple[str, ...] = ()) -> Result:
    """`summary` may have padding between the nodes' columns and the groups'."""
    nodes, rules = plan.model.nodes, tuple(plan.groups)
    initial = plan.thresholds.initial
    threshold, lower = (np.moveaxis(initial, 0, -1), None) if plan.sde.is_race else initial

    def pick(values: Any) -> Any:
        return values if curve or values is None else values[0]

    def result(columns: slice, correct: np.ndarray, posterior: Any, **labels: Any) -> Result:
        part = Summary(*(field[:, columns] for field in summary))
        figures, counts = figures_of(part, trials, plan.step.dt, correct, posterior, plan.sde.is_race)
        return Result(
            **{name: pick(values) for name, values in figures.items()},
            **labels,
            choices=choice_values(plan.sde.drift.shape[1]),
            correct=np.array(correct),
            trials=trials,
            dt=plan.step.dt,
            tolerance=plan.step.tolerance,
            method="euler" if plan.accuracy.euler else "exact",
            _counts=Counts(*map(pick, counts)),
        )

    group = None
    if rules:
        means = (
            None if v is None else pick(np.repeat(v.mean(1, keepdims=True), len(rules), 1)) for v in (threshold, lower)
        )
        levels = dict(zip(("threshold", "lower"), means, strict=True))
        correct = np.full(len(rules), plan.correct[0])
        group = result(slice(-len(rules), None), correct, False, nodes=rules, group=None, warnings=(), **levels)
    levels = {"threshold": pick(threshold), "lower": pick(lower)}
    whole = result(slice(len(nodes)), plan.correct, plan.posterior, nodes=nodes, group=group, warnings=(), **levels)
    doubts = [*notes, *undecided_doubts(plan, whole.undecided), *_error_doubts(whole, "node")]
    doubts += [] if group is None else _error_doubts(group, "group rule")
    return replace(whole, warnings=tuple(doubts))


def figures_of(
    summary: Summary, trials: int, dt: float, correct: np.ndarray, posterior: Any, is_race: bool
) -> tuple[dict[str, np.ndarray], Counts]:
    figures = estimates(summary, trials, dt)
    decided, chosen = np.asarray(summary.decided), np.asarray(summary.choices)
    is_correct = np.array(choice_values(chosen.shape[-1] if is_race else 1)) == correct[:, None]
    errors = decided - (chosen * is_correct).sum(-1)
    weighted = posterior & (figures["error_rate"] > 0)
    heavy_tailed = figures.pop("effective_errors") < np.clip(decided / 5, FEW_ERRORS, _FEW_WEIGHTS)
    doubtful = (errors < FEW_ERRORS) & (decided > 0) & (~weighted | heavy_tailed)
    with np.errstate(all="ignore"):
        share = chosen / decided[..., None]
        # A count of none, or of all, has no spread of its own. Laplace's rule of succession gives it one.
        share_se = np.maximum(np.sqrt(share * (1 - share) / (decided[..., None] - 1)), 1 / (decided[..., None] + 2))
    figures["error_rate"] = np.where(weighted | (decided == 0), figures["error_rate"], errors / np.maximum(decided, 1))
    figures["error_rate_se"] = np.where(weighted, figures["error_rate_se"], (share_se * is_correct).sum(-1))
    if not is_race:
        rate, se = figures["error_rate"][..., None], figures["error_rate_se"][..., None]
        share, share_se = np.where(is_correct, 1 - rate, rate), np.repeat(se, 2, -1)
    figures |= {
        "choice_probability": share,
        "choice_probability_se": share_se,
        "undecided": 1 - decided / trials,
    }
    return figures, Counts(decided, errors, weighted, doubtful)


def _where(labels: tuple[Any, ...], mask: np.ndarray, kind: str) -> str:
    named = [labels[index] for index in np.flatnonzero(np.atleast_2d(mask).any(0))]
    return f"{kind}{'s' if len(named) > 1 else ''} {list_nodes(named)}"


def undecided_doubts(plan: Plan, undecided: np.ndarray) -> list[str]:
    if not undecided.any():
        return []
    if plan.accuracy.max_time is None:
        when, fix = (
            f"at time {plan.step.horizon * plan.step.dt:.3g}, and were cut off",
            "Pass a max_time= to go further",
        )
    else:
        when, fix = f"at max_time={plan.accuracy.max_time:g}", "Raise max_time to include them"
    if plan.sde.field is not None:
        fix += ", and check that the drift is never NaN"
    return [
        f"Up to {100 * undecided.max():.3g}% of trials were undecided {when}, at "
        f"{_where(plan.model.nodes, undecided > 0, 'node')}. Means are over decided trials alone. {fix}."
    ]


def _error_doubts(result: Result, kind: str) -> list[str]:
    counts, doubts = result._counts, []
    causes = {
        f"Fewer than {FEW_ERRORS} errors were seen": ~counts.weighted,
        "A few trials carry the estimate": counts.weighted,
    }
    for cause, applies in causes.items():
        if (mask := counts.doubtful & applies).any():
            doubts.append(
                f"{cause} at {_where(result.nodes, mask, kind)}, so the error rate there and its standard error "
                f"are unreliable. Its 95% upper bound, error_rate_upper, is at most "
                f"{result.error_rate_upper[mask].max():.2g}. Run more trials."
            )
    return doubts
