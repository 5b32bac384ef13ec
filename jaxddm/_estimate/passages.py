"""From the solver's passages to a `Solution`, with NaN at any node that it could not settle."""

from typing import Any

import numpy as np

from .._base import limits
from .._base.inputs import is_traced, namespace, spread
from .._base.types import Floats
from .._models.parameters import varies
from .._results.result import Counts
from .._results.solution import Densities, Solution, Timing
from .._solver import method as solver
from .._solver.outcome import LEAST_CHANCE
from .._stepping.request import Request


def trimmed(densities: Densities) -> Densities:
    """In float64, and without the points that no row used. A row that failed may not be finite, and gets ones there."""
    densities = Densities(*(np.where(np.isfinite(each), np.asarray(each, float), 1) for each in densities))
    used = max(int((np.diff(densities.times) > 0).sum(-1).max()), 2) + 1
    return Densities._make([*(each[..., :used].copy() for each in densities[:3]), *densities[3:]])


def _timing(request: Request, densities: Densities, weights: np.ndarray) -> Timing:
    def per_row(values: Floats | float) -> Floats:
        return namespace(values).broadcast_to(spread(values, request.nodes)[request.asked], request.shape)

    variability = request.model.variability
    ranges = variability is not None and varies(variability.non_decision_range)
    room = None
    if variability is not None and varies(variability.start_range):
        levels = request.thresholds.initial[..., request.asked]
        xp = namespace(levels, request.sde.start, variability)
        width = xp.maximum(per_row(variability.start_range), 1e-30)
        room = xp.moveaxis(xp.abs(levels - per_row(request.sde.start[: request.nodes, 0])) / width, 0, -1) - 0.5
    return Timing(
        densities if is_traced(densities) else trimmed(densities),
        np.broadcast_to(weights, (*request.shape, len(weights))),
        per_row(request.accuracy.max_time or np.inf),
        per_row(request.model.non_decision),
        per_row(variability.non_decision_range) if variability and ranges else None,
        room,
    )


# A node that failed may have no side at all.
@np.errstate(invalid="ignore")
def assembled(request: Request, found: solver.Found) -> Solution:
    """With NaN at the nodes that failed. It is added last, or it would reach every derivative."""
    weights = solver.start_points(request)[1]
    passages = found.passages
    timing = _timing(request, passages.densities, weights)
    correct = request.correct[request.asked]
    xp = namespace(found, timing, correct)
    good = found.status == 0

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
    fields |= {f"{name}_se": np.zeros(request.shape) for name in list(estimates)[:-1]}
    bound = xp.where(of_choice(seen, -correct) | ~good, np.inf, limits.NEGLIGIBLE)
    none = np.zeros(request.shape, int)
    upper, lower = request.thresholds.initial[..., request.asked]
    return Solution(
        **fields,
        nodes=tuple(request.model.nodes[index] for index in request.asked),
        choices=request.sde.choices.values,
        choice_probability=chance * seen + lost[..., None],
        choice_probability_se=np.zeros((*request.shape, 2)),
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
