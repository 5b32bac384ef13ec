"""A fit against its data."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from .._base.per_trial import as_rows, conditions, per_trials
from .._fit.compare import Responses, by_trial, observed, predicted
from .._fit.fitted import Fit
from . import _style

_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)
_FEWEST = 20
# The band holds the middle 95% of at least this many sets of data.
_BAND = (0.025, 0.975)
_SETS = 40
# Histograms end at this quantile of the data, and have from so few to this many bars.
_SHOWN = 0.99
_BARS = (6, 30)
Panel = Callable[[Axes], object]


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
    return _quantiles(fitted, predicted(fitted), _style.axes(ax))


def _quantiles(fitted: Fit, drawn: Responses, ax: Axes) -> Axes:
    rows = fitted._rows
    groups = _groups(fitted)
    (time, choice) = drawn
    for turn, (side, name, marker) in enumerate(((1, "upper", "o"), (-1, "lower", "s"))):
        label = f"{name} choice: {np.mean(rows.response == side):.1%} observed, {np.mean(choice == side):.1%} fitted"
        style = {"color": _style.colour(turn), "marker": marker, "markersize": 4, "linewidth": 0.6, "alpha": 0.8}
        ax.plot([], [], label=label, **style)
        for group in np.unique(groups):
            seen = rows.rt[(groups == group) & (rows.response == side)]
            own = time[(groups == group) & (choice == side)]
            if min(len(seen), len(own)) >= min(_FEWEST, max(len(rows.rt) // 8, 1)):
                ax.plot(np.quantile(own, _LEVELS), np.quantile(seen, _LEVELS), **style)
    ends = (min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1]))
    ax.plot(ends, ends, color="0.5", linewidth=0.8, zorder=0)
    ax.set(xlabel="fitted quantile of the time", ylabel="observed quantile", xlim=ends, ylim=ends, aspect="equal")
    ax.legend(fontsize="small")
    return ax


def predictive(fitted: Fit, *, ax: Axes | None = None) -> Axes:
    """The data, as bars, beside trials drawn from the fit, as a line with the band that holds 95% of such data.

    It shows each choice's times. For a group, `ax` is narrowed to make room for two more panels: how many members
    agree, and the gaps between their decisions. Those tell shared evidence from shared choices, as times hardly do.

    Examples:
        >>> one = jd.graphs.builtin("single")
        >>> data = jd.sample(jd.CoupledDDM(one, drift=1.0), 0.8, trials=1_000)
        >>> ax = jd.plot.predictive(jd.fit(lambda p, _: (jd.CoupledDDM(one, p["v"]), 0.8), data, {"v": 0.5}))
    """
    if not isinstance(fitted, Fit):
        raise ValueError(f"fitted is a {type(fitted).__name__}. Pass what fit returns, for one subject.")
    _, *drawings = panels(fitted)
    row = _style.axes_row(ax, len(drawings))
    for draw, own in zip(drawings, row, strict=True):
        draw(own)
    return row[0]


def panels(fitted: Fit) -> list[Panel]:
    """That of `quantiles`, and then those of `predictive`, from one set of trials."""
    seen, drawn = observed(fitted), predicted(fitted, fewest=_SETS)
    # The data come first, and then each set that was drawn.
    time, choice = (np.concatenate([own[None], others]) for own, others in zip(seen, drawn, strict=True))
    found: list[Panel] = [partial(_quantiles, fitted, drawn), partial(_times, time, choice)]
    if np.bincount(fitted._rows.trial).max() > 1:
        found += [partial(_agreement, by_trial(fitted, choice, 0)), partial(_gaps, by_trial(fitted, time, np.nan))]
    return found


def _beside(ax: Axes, edges: np.ndarray, shares: Float[np.ndarray, "sets bars"], turn: int = 0, name: str = "") -> None:
    middles, colour = (edges[1:] + edges[:-1]) / 2, _style.colour(turn)
    ax.bar(middles, shares[0], np.diff(edges), color=colour, alpha=0.35, edgecolor="white", label=f"{name}observed")
    ax.plot(middles, shares[1:].mean(0), color=colour, marker="o", markersize=3, label=f"{name}fitted")
    ax.vlines(middles, *np.quantile(shares[1:], _BAND, axis=0), color=colour, linewidth=1)
    ax.legend(fontsize="small")


def _edges(values: np.ndarray) -> np.ndarray:
    """For the observed values, some of which may be missing."""
    values = values[~np.isnan(values)]
    end = np.quantile(values, _SHOWN) if len(values) else 0
    return np.linspace(0, end or 1, int(np.clip(len(values) ** 0.5, *_BARS)) + 1)


def _counts(values: np.ndarray, edges: np.ndarray) -> Float[np.ndarray, "sets bars"]:
    return np.array([np.histogram(each[~np.isnan(each)], edges)[0] for each in values])


def _times(time: np.ndarray, choice: np.ndarray, ax: Axes) -> None:
    edges = _edges(time[0])
    for turn, (side, name) in enumerate(((1, "upper, "), (-1, "lower, "))):
        _beside(ax, edges, side * _counts(np.where(choice == side, time, np.nan), edges) / time.shape[1], turn, name)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.3g}")
    ax.set(xlabel="time", ylabel="share of rows, with the lower choice below")
    if (missing := (np.isnan(time)).mean(1)).max() > 0:
        ax.set_title(f"No response: {missing[0]:.1%} observed, {missing[1:].mean():.1%} fitted", fontsize="small")


def _agreement(choice: np.ndarray, ax: Axes) -> None:
    largest = np.maximum((choice > 0).sum(-1), (choice < 0).sum(-1))
    edges = np.arange(largest.min(), largest.max() + 2) - 0.5
    _beside(ax, edges, _counts(largest, edges) / largest.shape[1], 2)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="members who made the commoner choice", ylabel="share of trials")


def _gaps(time: np.ndarray, ax: Axes) -> None:
    gaps = np.diff(np.sort(time, -1), axis=-1).reshape(len(time), -1)
    edges = _edges(gaps[0])
    _beside(ax, edges, _counts(gaps, edges) / np.maximum((~np.isnan(gaps)).sum(1, keepdims=True), 1), 3)
    ax.set(xlabel="gap from one member's decision to the next", ylabel="share of gaps")
