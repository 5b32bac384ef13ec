"""`optimize`: the thresholds that are best under a criterion."""

from typing import Any

import equinox as eqx
import numpy as np

from .._engine.estimators import choice_values
from .._inputs import count, fraction, key_words, per_node
from .._models.base import Model, check_model
from .._models.coupled import TwoChoice
from .._models.flow import Flow
from .._models.reduced import ReducedTwoChoice
from .._models.schedule import with_each
from .._plan.request import check_accuracy, check_correct
from .._plan.routes import RouteName, check_route
from .._progress import Progress, progress_bar
from .._results.assess import build_result, doubts_at
from .._results.table import correct_column
from .._simulate import warned
from .criteria import BayesRisk, Criterion, RewardRate, Wald, check_criterion, value_and_se
from .descent import Descent, Outcome
from .objective import Case, Objective
from .optimum import History, Optimum

_NAMES = {BayesRisk: "Bayes risk", RewardRate: "reward rate", Wald: "error rate"}


def optimize(
    model: Model,
    criterion: Any,
    key: Any = 0,
    *,
    shared: bool = False,
    asymmetric: bool = False,
    prior: float | None = None,
    initial: Any = None,
    optimizer: Any = None,
    max_steps: int = 200,
    precision: float = 0.002,
    max_trials: int | None = None,
    tolerance: float | None = None,
    correct: Any = None,
    route: RouteName | None = None,
    progress: bool = True,
) -> Optimum:
    """The best threshold for each node, from the slopes of simulated curves, checked on fresh trials.

    Args:
        criterion: a `BayesRisk`, `RewardRate` or `Wald`, or a JAX function of the arrays `error_rate` and
            `decision_time` to minimize.
        shared: one threshold for all, best for the mean over nodes; under `Wald`, the lowest at which
            every node meets its target.
        asymmetric: choose the lower threshold too.
        prior: the chance that the drift is as given, and not its mirror image. It is 1 by default, but ½
            with `asymmetric`, since an agent sure of the answer would put that threshold at its start.
        initial: where to begin; by default the paper's rule, if there is one.
        optimizer: an optax optimizer, to bracket the optimum in the logarithms of the thresholds'
            distances from the start, within `max_steps` steps. By default each step goes to a curve's best place.
        precision: the relative standard error, the step's bias included, at which refining stops.
            Unless given, `tolerance` tightens to allow it.
        max_trials: a cap on refining; by default from 100,000 to 4 million, as a trial's cost allows.
        route: as in `simulate`.

    Raises:
        ValueError: for a bad value, or if the best threshold is at the start.

    Warns:
        DoubtfulResultWarning: if it did not converge.
    """
    arguments = (
        shared,
        asymmetric,
        prior,
        initial,
        optimizer,
        max_steps,
        precision,
        max_trials,
        tolerance,
        correct,
        route,
    )
    return warned(search(model, criterion, key, *arguments, progress=progress))


def search(
    model: Model,
    criterion: Any,
    key: Any,
    shared: bool = False,
    asymmetric: bool = False,
    prior: float | None = None,
    initial: Any = None,
    optimizer: Any = None,
    max_steps: int = 200,
    precision: float = 0.002,
    max_trials: int | None = None,
    tolerance: float | None = None,
    correct: Any = None,
    route: RouteName | None = None,
    progress: bool = False,
) -> Optimum:
    """`optimize`, with its doubts in the result alone."""
    criterion = check_criterion(criterion, check_model(model).nodes)
    max_steps, precision = count(max_steps, "max_steps"), fraction(precision, "precision")
    max_trials = None if max_trials is None else count(max_trials, "max_trials", most=10**9)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer is {optimizer!r}. Pass an optax optimizer, such as optax.adam(0.05).")
    if asymmetric and isinstance(criterion, Wald):
        raise ValueError("One target error rate cannot fix two thresholds. Leave out asymmetric, or use BayesRisk.")
    cases = _cases(model, correct, prior, asymmetric)
    accuracy = check_accuracy(tolerance, None)
    objective = Objective(cases, criterion, accuracy, key_words(key), shared, 1 + asymmetric, check_route(route))
    rule = _paper_rule(model, criterion)
    guess = _first_guess(objective, rule)
    point = guess if initial is None else _point(objective, initial)

    with progress_bar(progress, advice="A larger precision, or a lower max_trials, would shorten it.") as bar:
        descent = Descent(objective, bar)
        point, surface = descent.bracket(point, optimizer, max_steps, np.minimum(guess, point + 2) - np.log(50))
        outcome = Outcome(point, np.full_like(point, np.inf), f"no optimum was bracketed in max_steps={max_steps}")
        if surface is not None:
            if tolerance is None:
                descent.tighten(surface, point.shape, precision)
            outcome = descent.refine(point, precision, max_trials)
        return _checked(objective, outcome, rule, History(*map(np.array, zip(*descent.history, strict=True))), bar)


def _cases(model: Model, correct: Any, prior: float | None, asymmetric: bool) -> list[Case]:
    sde = model._sde()
    choice = check_correct(model, sde, correct)
    drift = np.ptp(sde.drifts, axis=2) if sde.is_race else sde.drifts
    if sde.field is None and not drift.any() and not sde.start.any():
        raise ValueError(
            "The drift is 0, or the same for every alternative, so waiting never helps: the error rate is "
            "chance at any threshold, and the best threshold is 0. Use a drift that favours one choice."
        )
    if not asymmetric and prior in (None, 1):
        return [Case(1.0, model, choice)]
    if not isinstance(model, TwoChoice | ReducedTwoChoice):
        raise ValueError(
            f"asymmetric= and prior= need a drift to mirror, which a {type(model).__name__} lacks. Leave them out."
        )
    prior = 0.5 if prior is None else fraction(prior, "prior")
    return [
        Case(prior, model, choice),
        Case(
            1 - prior,
            eqx.tree_at(lambda m: m.drift, model, with_each(model.drift, lambda value: np.asarray(-value))),
            -choice,
        ),
    ]


def _paper_rule(model: Model, criterion: Criterion) -> np.ndarray | None:
    try:
        rule = criterion._paper_rule(model)
    except ValueError:  # the paper has no rule for this model
        return None
    return None if rule is None else rule.threshold


def _first_guess(objective: Objective, rule: np.ndarray | None) -> np.ndarray:
    """Without a rule, a lowish threshold: trials there are cheap, and climbing is quick."""
    if rule is None:
        sde, size = objective.cases[0].model._sde(), len(objective.nodes)
        flow = Flow(sde)
        signal = np.ptp(sde.drifts, axis=2) if sde.is_race else np.abs(sde.drifts[..., 0])
        noise = np.maximum(sde.noise, sde.noise.mean() / 2)
        rate = max(4 * (signal / noise).max() ** 2, flow.leak[:size].max()) * np.sqrt(size)
        rule = noise[:size] / np.sqrt(rate or 1.0)
    point = np.log(np.asarray(rule))
    return np.broadcast_to(point.mean() if objective.shared else point, objective.edge.shape)


def _point(objective: Objective, initial: Any) -> np.ndarray:
    levels = per_node(initial, objective.nodes, "initial", bound="positive")
    distance = (levels.mean() if objective.shared else levels) - objective.edge
    if (distance <= 0).any():
        raise ValueError(
            f"initial is down to {levels.min():g}, which does not enclose every start. "
            f"Use more than {objective.edge.max():g}."
        )
    return np.log(distance)


def _measure(
    objective: Objective, levels: list[np.ndarray], lower: np.ndarray | None, trials: int, bar: Progress
) -> tuple[np.ndarray, list[str]]:
    """Both figures and their standard errors, [levels, 4, nodes], mixed over the cases; the first level's doubts."""
    total, doubts, key = np.zeros((3, 4, len(objective.nodes))), [], objective.fresh_key()
    for index, case in enumerate(objective.cases):
        # Three thresholds, as in the search, so that its kernels serve.
        run = objective.run(index, (levels * 3)[:3], lower, key, bar)
        run.for_trials(trials)
        result = build_result(run.plan, run.route, run.sums(), curve=True)
        figures = [result.error_rate, result.decision_time, result.error_rate_se, result.decision_time_se]
        total += case.chance * np.stack(figures, 1)
        doubts += doubts_at(result, 0)
    return total, doubts


def _checked(
    objective: Objective, outcome: Outcome, rule: np.ndarray | None, history: History, bar: Progress
) -> Optimum:
    criterion, levels = objective.criterion, objective.thresholds(outcome.point)
    trials, missing = int(np.clip(outcome.trials, 8_192, 200_000)), np.full(len(objective.nodes), np.nan)
    if len(levels) > 1 or rule is None:
        (figures, *_), doubts = _measure(objective, [levels[0]], levels[1] if len(levels) > 1 else None, trials, bar)
        by_rule = None if rule is None else _measure(objective, [rule], None, trials, bar)[0][0]
    else:
        (figures, by_rule, _), doubts = _measure(objective, [levels[0], rule], None, trials, bar)
    value, value_se = value_and_se(criterion, *figures)
    rule_value = (missing, missing) if by_rule is None else value_and_se(criterion, *by_rule)
    failure = outcome.failure or ("the check on fresh trials was doubtful" if doubts else None)
    if failure is None and isinstance(criterion, Wald):
        miss, slope = value / criterion.error_rate - 1, 2 * np.abs(np.log(criterion.error_rate))
        allowed = 5 * value_se / criterion.error_rate + 5 * outcome.se[0] * slope + objective.accuracy.tolerance
        if (miss > allowed).any() or (miss < -allowed).all():
            failure = "fresh trials missed the target error rate"
    se = np.broadcast_to(outcome.se * np.exp(outcome.point), levels.shape)
    sde = objective.cases[0].model._sde()
    return Optimum(
        objective.nodes,
        _NAMES.get(type(criterion), "loss"),
        *(np.array(levels[0]), np.array(se[0])),
        *((missing, missing) if sde.is_race else (levels[-1] * (1 if len(levels) > 1 else -1), np.array(se[-1]))),
        *(value, value_se, figures[0], figures[2], figures[1], figures[3]),
        *(missing if rule is None else rule, *rule_value),
        representative=objective.nodes[int(np.argmin(criterion._loss(*figures[:2])))],
        converged=failure is None,
        history=history,
        warnings=(
            *([] if failure is None else [f"The optimization did not converge: {failure}."]),
            *dict.fromkeys(doubts),
        ),
        _correct=correct_column(objective.cases[0].correct, choice_values(sde.drift.shape[1])),
    )
