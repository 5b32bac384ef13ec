"""`optimize`: the thresholds that are best under a criterion."""

import optax

from .._base.types import Key, PerNode, RouteName
from .._models.base import Model
from .._montecarlo.assess import warned
from .._optimize.criteria import Loss
from .._optimize.optimum import Optimum
from .._optimize.thresholds import SearchOptions, search
from .._results.labelled import recorded


@recorded
def optimize(
    model: Model,
    criterion: Loss,
    key: Key = 0,
    *,
    shared: bool = False,
    asymmetric: bool = False,
    prior: float | None = None,
    initial: PerNode | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 200,
    precision: float = 0.002,
    max_trials: int | None = None,
    tolerance: float | None = None,
    correct: PerNode | None = None,
    route: RouteName | None = None,
    progress: bool = True,
) -> Optimum:
    """The best threshold for each node, from the solver's slopes, checked on fresh trials.

    Where `solve` does not serve a model or a node, the slopes are those of simulated curves.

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
        precision: the relative standard error, any bias included, at which refining stops. For a simulated search,
            `tolerance` tightens to allow it, unless that is given.
        max_trials: a cap on the check, and on a simulated search; for that, by default from 100,000 to 4 million.
        route: of the check and of a simulated search, as in `simulate`; so is `tolerance`.

    Raises:
        ValueError: for a bad value, or if the best threshold is at the start.

    Warns:
        DoubtfulResultWarning: if it did not converge.

    Examples:
        >>> best = jd.optimize(model, jd.BayesRisk(cost=200.0), precision=0.02)
        >>> print(best.converged, best.representative)
        True 1
    """
    options = SearchOptions(
        shared=shared,
        asymmetric=asymmetric,
        prior=prior,
        initial=initial,
        optimizer=optimizer,
        max_steps=max_steps,
        precision=precision,
        max_trials=max_trials,
        tolerance=tolerance,
        correct=correct,
        route=route,
        progress=progress,
    )
    return warned(search(model, criterion, key, options))
