"""The data's own rows, drawn again and again from a fitted model."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._base.per_trial import PerTrial, trial_count
from .._base.types import Key, Threshold
from .._models.base import Model
from .._montecarlo.network import PerTrialRequests, batches
from .._montecarlo.registry import network_method
from .._run.pipeline import samples
from .._stepping.request import Purpose, Request, check_accuracy
from .fitted import Fit
from .likelihood import Made

# A share of 1% is then known to a twentieth of itself.
_TRIALS = 40_000


class Responses(NamedTuple):
    """A row without a response has no time, and the choice 0."""

    time: Float[np.ndarray, "*repeats rows"]
    choice: Int[np.ndarray, "*repeats rows"]


def observed(fitted: Fit) -> Responses:
    rows = fitted._rows
    return Responses(rows.rt, rows.response * ~np.isnan(rows.rt))


def predicted(fitted: Fit, made: Made | None = None, key: Key = 0, fewest: int = 1) -> Responses:
    """With the fit's lapses and deadlines, at least so many times over. `made` stands in for the fit's own values."""
    rows, options = fitted._rows, fitted._options
    *given, lapse = made or Made(fitted.model, fitted.threshold, fitted.lower, fitted.lapse)
    trials = trial_count(given) or rows.trial.max() + 1
    repeats = max(-(-_TRIALS // trials), fewest)
    model, threshold, lower = jax.tree.map(
        lambda leaf: PerTrial(np.concatenate([leaf.values] * repeats)) if isinstance(leaf, PerTrial) else leaf,
        given,
        is_leaf=lambda leaf: isinstance(leaf, PerTrial | dict),
    )
    accuracy = check_accuracy(None, None, max_time=options.max_time)

    def request(model: Model, threshold: Threshold, lower: Threshold | None) -> Request:
        return Request.of(model, [threshold], lower, accuracy, Purpose(keeps_trials=True))

    requests = PerTrialRequests(model, (threshold, lower), request)
    drawn = samples(batches(network_method(requests[0]), requests, int(repeats * trials), key))
    time, choice = (each.reshape(repeats, trials, -1)[:, rows.trial, rows.node] for each in (drawn.time, drawn.choice))
    rng = np.random.default_rng(0)
    lapsed = rng.random(time.shape) < lapse
    time[lapsed] = options.law.rvs(size=lapsed.sum(), random_state=rng)
    choice[lapsed] = rng.choice([1, -1], lapsed.sum())
    is_late = (time > fitted._cutoffs) & (options.deadline is not None)
    choice = np.where(is_late | (choice == options.silent_side), 0, choice)
    return Responses(np.where(choice == 0, np.nan, time), choice)


def by_trial(fitted: Fit, values: np.ndarray, fill: float) -> np.ndarray:
    """From [*repeats, rows] to [*repeats, trials, nodes], over those that the data have. `fill` is for missing rows."""
    trial, node = (np.unique(each, return_inverse=True)[1] for each in (fitted._rows.trial, fitted._rows.node))
    table = np.full((*values.shape[:-1], trial.max() + 1, node.max() + 1), fill, values.dtype)
    table[..., trial, node] = values
    return table
