"""`solve`: error rates and decision times with no random numbers."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._base import limits
from .._base.inputs import as_list, is_traced, list_where, namespace, spread
from .._base.interrupts import keeping
from .._base.types import Floats, Key, PerNode, Threshold
from .._models.base import Model
from .._models.parameters import varies
from .._montecarlo.assess import undecided_doubts, warned
from .._montecarlo.progress import progress_bar
from .._montecarlo.summed import DEFAULT_TRIALS, Effort, accuracy_for, check_effort
from .._results.labelled import recorded
from .._results.result import ESTIMATES, INTERVALS, PER_CHOICE, Counts
from .._results.solution import Densities, Solution, Timing
from .._solver import method as solver
from .._solver.outcome import LEAST_CHANCE, REASONS
from .._stepping.request import MEANS, Purpose, Request
from .simulate import statistics

ROW_SECONDS = 0.005
"""Of one core, as a rule (`benchmarks/run solver`)."""
SEEN = 1 / DEFAULT_TRIALS
"""A smaller share of undecided trials would not show in a usual simulation, and raises no doubt."""


def check_solvable(request: Request) -> Request:
    if obstacle := solver.obstacle(request):
        raise ValueError(f"solve cannot serve {obstacle}. Use jaxddm.simulate.")
    solver.check_size(request)
    return request


def trimmed(densities: Densities) -> Densities:
    """In float64, and without the points that no row used. A row in trouble may not be finite, and gets ones there."""
    densities = Densities(*(np.where(np.isfinite(each), np.asarray(each, float), 1) for each in densities))
    used = max(int((np.diff(densities.times) > 0).sum(-1).max()), 2) + 1
    return Densities._make([*(each[..., :used].copy() for each in densities[:3]), *densities[3:]])


def _timing(request: Request, densities: Densities, weights: np.ndarray) -> Timing:
    def per_cell(values: Floats | float) -> Floats:
        return namespace(values).broadcast_to(spread(values, request.nodes)[request.asked], request.cells)

    variability = request.model.variability
    ranges = variability is not None and varies(variability.non_decision_range)
    room = None
    if variability is not None and varies(variability.start_range):
        levels = request.thresholds.initial[..., request.asked]
        xp = namespace(levels, request.sde.start, variability)
        width = xp.maximum(per_cell(variability.start_range), 1e-30)
        room = xp.moveaxis(xp.abs(levels - per_cell(request.sde.start[: request.nodes, 0])) / width, 0, -1) - 0.5
    return Timing(
        densities if is_traced(densities) else trimmed(densities),
        np.broadcast_to(weights, (*request.cells, len(weights))),
        per_cell(request.accuracy.max_time or np.inf),
        per_cell(request.model.non_decision),
        per_cell(variability.non_decision_range) if variability and ranges else None,
        room,
    )


# A node in trouble may have no side at all.
@np.errstate(invalid="ignore")
def assembled(request: Request, found: solver.Found) -> Solution:
    """With NaN at the nodes in trouble. It is added last, or it would reach every derivative."""
    weights = solver.start_points(request)[1]
    passages = found.passages
    timing = _timing(request, passages.densities, weights)
    correct = request.correct[request.asked]
    xp = namespace(found, timing, correct)
    good = found.trouble == 0

    # Each start's chance of each side, over the greatest, so that none underflows when hardly any trial is decided.
    logs = xp.where(passages.wanted, xp.asarray(passages.log_chance, float), -np.inf)
    shares = xp.exp(logs - logs.max((-2, -1), keepdims=True)) * weights[:, None]
    mass = shares.sum(-2)
    moment = (shares * xp.where(passages.wanted, passages.time, 0)).sum(-2)
    chance = mass / mass.sum(-1, keepdims=True)
    seen = mass > LEAST_CHANCE
    times = moment / xp.where(seen, mass, 1) + timing.delay[..., None] + xp.where(seen, 0, np.nan)

    def of_choice(values: Floats, choice: Floats) -> Floats:
        return xp.where(choice > 0, values[..., 0], values[..., 1])

    lost = xp.where(good, 0, np.nan)
    estimates = {
        "error_rate": of_choice(chance * seen, -correct),
        "decision_time": moment.sum(-1) / mass.sum(-1) + timing.delay,
        "correct_time": of_choice(times, correct),
        "error_time": of_choice(times, -correct),
        "undecided": (passages.undecided * weights).sum(-1),
    }
    fields: dict[str, Any] = {name: values + lost for name, values in estimates.items()}
    fields |= {f"{name}_se": np.zeros(request.cells) for name in list(estimates)[:-1]}
    bound = xp.where(of_choice(seen, -correct) | ~good, np.inf, limits.NEGLIGIBLE)
    none = np.zeros(request.cells, int)
    upper, lower = request.thresholds.initial[..., request.asked]
    return Solution(
        **fields,
        nodes=tuple(request.model.nodes[index] for index in request.asked),
        choices=request.sde.choices.values,
        choice_probability=chance * seen + lost[..., None],
        choice_probability_se=np.zeros((*request.cells, 2)),
        correct=correct,
        threshold=upper,
        lower=lower,
        trials=0,
        dt=0.0,
        tolerance=solver.TOLERANCE,
        method="exact",
        group=None,
        warnings=(),
        route="solver",
        _counts=Counts.exact(bound),
        node_trials=none,
        error_trials=none.copy(),
        converged=good,
        simulated=none > 0,
        _timing=timing,
    )


def _with_trials(solution: Solution, request: Request, key: Key, effort: Effort, progress: bool) -> Solution:
    """The nodes in trouble are filled in, at each threshold in turn."""
    doubts = []
    for level in np.flatnonzero(~solution.converged.all(1)):
        places = np.flatnonzero(~solution.converged[level])
        some = replace(request.at_levels(np.array([level])), asked=request.asked[places], purpose=MEANS)
        try:
            # A partial result would be of these nodes alone.
            with keeping(lambda _: KeyboardInterrupt()):
                result = statistics(some, key, effort, "per-node", progress=progress)
        except ValueError as error:
            where = list_where(solution.nodes, ~solution.converged[level], "node")
            doubts.append(f"The estimates are NaN at {where}, which could be neither solved nor simulated. {error}")
            continue
        for name in {*ESTIMATES, *PER_CHOICE} - {*INTERVALS}:
            getattr(solution, name)[level, places] = getattr(result, name)
        for whole, part in zip(solution._counts, result._counts, strict=True):
            whole[level, places] = part
        solution.simulated[level, places] = True
        doubts += result.warnings
        tolerance = max(solution.tolerance, result.tolerance)
        solution = replace(
            solution, trials=max(solution.trials, result.trials), dt=max(solution.dt, result.dt), tolerance=tolerance
        )
    return replace(solution, warnings=tuple(dict.fromkeys(doubts)))


def completed(request: Request, found: solver.Found, key: Key, effort: Effort, progress: bool = False) -> Solution:
    """With an axis of thresholds."""
    solution = assembled(request, found)
    if is_traced(solution):
        return solution
    solution = _with_trials(solution, request, key, effort, progress)
    notes = [
        f"At {list_where(solution.nodes, where, 'node')} the solver was set aside for simulation, because {reason}."
        for trouble, reason in REASONS.items()
        if (where := (found.trouble == trouble) & solution.simulated).any()
    ]
    undecided = np.where(solution.converged & (solution.undecided > SEEN), solution.undecided, 0)
    doubts = undecided_doubts(request, solution.nodes, undecided, None)
    return replace(
        solution, notes=tuple(notes), warnings=tuple(dict.fromkeys([*request.doubts, *doubts, *solution.warnings]))
    )


def solution(request: Request, key: Key, effort: Effort, progress: bool, curve: bool) -> Solution:
    rows = solver.row_count(check_solvable(request))
    advice = "To shorten it, ask for only some nodes, with nodes=."
    with progress_bar(progress and not is_traced(request.model, request.thresholds), " densities", advice) as bar:
        bar.expect(rows * ROW_SECONDS, rows)
        found = solver.passages(request, lambda done: bar.advance(done * ROW_SECONDS))
    whole = completed(request, found, key, effort, progress)
    return whole if curve else replace(jax.tree.map(lambda each: each[0], whole), correct=whole.correct)


@recorded
def solve(
    model: Model,
    threshold: Threshold | None = None,
    lower: Threshold | None = None,
    nodes: Iterable[Hashable] | None = None,
    max_time: float | None = None,
    correct: PerNode | None = None,
    key: Key = 0,
    *,
    thresholds: Sequence[Threshold] | np.ndarray | jax.Array | None = None,
    trials: int | None = None,
    target_se: float | Mapping[str, float] | None = None,
    max_trials: int = 10_000_000,
    tolerance: float | None = None,
    dt: float | None = None,
    progress: bool = True,
) -> Solution:
    """Each node's error rate, mean times and densities, from an integral equation. The arguments are `simulate`'s.

    It serves `CoupledDDM`, `CoupledOU`, `ReducedDDM` and `ReducedOU`. It is pure JAX: `jit`, `vmap` and `grad` work in
    the thresholds and in the model's values, its edge weights too. Second derivatives are refused.

    A node that the solver's checks do not pass is simulated, and `key`, `trials`, `target_se`, `max_trials`,
    `tolerance` and `dt` govern only that. Under `jit`, `vmap` or `grad` such a node is NaN, with `converged` false.

    Args:
        thresholds: in place of `threshold`, a list of them for a curve, as in `tradeoff`.

    Raises:
        ValueError: for any other model, a bad value, or a call past a limit.

    Warns:
        DoubtfulResultWarning: for undecided trials, and for any doubt about a node that was simulated.

    Examples:
        >>> solution = jd.solve(model, threshold=3.0)
        >>> print(solution.error_rate[[0, 5]].round(3), solution.decision_time[[0, 5]].round(1))
        [0.013 0.051] [24.2 18.2]
    """
    if (threshold is None) == (thresholds is None):
        raise ValueError("solve needs exactly one of threshold and thresholds. Pass one, as in solve(model, 3.0).")
    effort = check_effort(trials, target_se, max_trials)
    accuracy = accuracy_for(effort, tolerance, dt, "exact", max_time)
    uppers = [threshold] if threshold is not None else as_list(thresholds, "thresholds")
    request = Request.of(model, uppers, lower, accuracy, Purpose(differentiated=True), correct=correct, nodes=nodes)
    return warned(solution(request, key, effort, progress, curve=threshold is None))
