"""A fit against its data."""

import warnings

import jax
import numpy as np
from matplotlib.axes import Axes

from .._common.inputs import DoubtfulResultWarning
from .._common.per_trial import PerTrial, as_rows, conditions, per_trials
from .._fit.fitted import Fit
from .._verbs.simulate import sample
from . import _style

_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)
_FEWEST = 20


def _predicted(fitted: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Times and choices of the data's rows, drawn many times over: [repeats, rows]."""
    rows = fitted._rows
    options = fitted._options
    rng = np.random.default_rng(0)
    made = (fitted.model, fitted.threshold, fitted.lower)
    trials = len(varied[0].values) if (varied := per_trials(made)) else rows.trial.max() + 1
    repeats = -(-40_000 // trials)
    model, threshold, lower = jax.tree.map(
        lambda leaf: PerTrial(np.concatenate([leaf.values] * repeats)) if isinstance(leaf, PerTrial) else leaf,
        made,
        is_leaf=lambda leaf: isinstance(leaf, PerTrial | dict),
    )
    with warnings.catch_warnings(action="ignore", category=DoubtfulResultWarning):
        drawn = sample(model, threshold, repeats * trials, lower=lower, max_time=options.max_time, progress=False)
    time, choice = (each.reshape(repeats, trials, -1)[:, rows.trial, rows.node] for each in (drawn.time, drawn.choice))
    lapsed = rng.random(time.shape) < fitted.lapse
    time[lapsed] = options.law.rvs(size=lapsed.sum(), random_state=rng)
    choice[lapsed] = rng.choice([1, -1], lapsed.sum())
    is_late = (time > fitted._cutoffs) & (options.deadline is not None)
    return time, np.where(is_late | (choice == options.silent_side), 0, choice)


def _groups(fitted: Fit) -> np.ndarray:
    """A network's nodes; or one decider's conditions, in six classes if there are many."""
    varied = per_trials(fitted.model, fitted.threshold, fitted.lower)
    if len(fitted.model.nodes) > 1 or not varied:
        return fitted._rows.node
    condition = conditions([as_rows(each)[fitted._rows.trial] for each in varied])[1]
    return condition if condition.max() < 12 else condition * 6 // (condition.max() + 1)


def quantiles(fitted: Fit, *, ax: Axes | None = None) -> Axes:
    """Observed against fitted times: the 10, 30, 50, 70 and 90% quantiles of each choice.

    A good fit is on the diagonal. There is a line for each node of a network, or each condition of one decider,
    that made the choice 20 times.

    Examples:
        >>> one = jd.graphs.builtin("single")
        >>> data = jd.sample(jd.CoupledDDM(one, drift=1.0), 0.8, trials=1_000)
        >>> ax = jd.plot.quantiles(jd.fit(lambda p, _: (jd.CoupledDDM(one, p["v"]), 0.8), data, {"v": 0.5}))
    """
    ax = _style.axes(ax)
    rows = fitted._rows
    groups = _groups(fitted)
    (time, choice) = _predicted(fitted)
    for turn, (side, name, marker) in enumerate(((1, "upper", "o"), (-1, "lower", "s"))):
        label = f"{name} choice: {np.mean(rows.response == side):.1%} observed, {np.mean(choice == side):.1%} fitted"
        style = {"color": _style.colour(turn), "marker": marker, "markersize": 4, "linewidth": 0.6, "alpha": 0.8}
        ax.plot([], [], label=label, **style)
        for group in np.unique(groups):
            seen = rows.rt[(groups == group) & (rows.response == side)]
            drawn = time[(groups == group) & (choice == side)]
            if min(len(seen), len(drawn)) >= min(_FEWEST, max(len(rows.rt) // 8, 1)):
                ax.plot(np.quantile(drawn, _LEVELS), np.quantile(seen, _LEVELS), **style)
    ends = (min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1]))
    ax.plot(ends, ends, color="0.5", linewidth=0.8, zorder=0)
    ax.set(xlabel="fitted quantile of the time", ylabel="observed quantile", xlim=ends, ylim=ends, aspect="equal")
    ax.legend(fontsize="small")
    return ax
