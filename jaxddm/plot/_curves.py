"""Figures against one another: speed and accuracy, and a search's steps."""

from typing import Literal, cast

import numpy as np
import xarray
from matplotlib.axes import Axes

from .. import theory as paper
from .._models.base import Model
from .._optimize.optimum import Optimum
from .._results.result import Result
from . import _style, _words
from ._saved import Saved, opened
from ._style import Chosen


def tradeoff(
    curve: Result | xarray.Dataset, theory: Model | None = None, *, nodes: Chosen = None, ax: Axes | None = None
) -> Axes:
    """Error rate against decision time along a `tradeoff`, with 95% bands.

    Args:
        theory: the `CoupledDDM`, to overlay the paper's corrected prediction at the same thresholds. Its
            points for every node lie on one curve, the centralized DDM's.

    Examples:
        >>> ax = jd.plot.tradeoff(jd.tradeoff(model, [1.0, 2.0, 3.0], trials=10_000), theory=model)
    """
    curve = cast(Result, opened(curve))
    if curve.error_rate.ndim != 2:
        raise ValueError("This result has one threshold, so there is no curve. Pass a result of jaxddm.tradeoff.")
    ax = _style.axes(ax)
    bounds = curve.error_rate_bounds if isinstance(curve, Saved) else curve.interval().error_rate
    chosen = _style.pick(curve.nodes, nodes, curve.decision_time.sum(0))
    predicted = [] if theory is None else [paper.corrected_prediction(theory, level) for level in curve.threshold]
    for turn, index in enumerate(chosen):
        order = np.argsort(curve.decision_time[:, index])
        shade = _style.colour(turn)
        time = curve.decision_time[order, index]
        rate = curve.error_rate[order, index]
        ax.plot(
            time,
            np.where(rate > 0, rate, np.nan),
            "o-",
            color=shade,
            markersize=3,
            label=f"node {_style.literal(curve.nodes[index])}",
        )
        ax.fill_between(time, bounds.low[order, index], bounds.high[order, index], color=shade, alpha=0.25, linewidth=0)
        if predicted:
            points = np.array([(each.decision_time[index], each.error_rate[index]) for each in predicted])[order]
            ax.plot(*points.T, "x--", color=shade, linewidth=0.8, markersize=4)
    if predicted:
        ax.plot([], [], "x--", color="0.3", linewidth=0.8, label="the paper's approximation")
    ax.set(xlabel="mean decision time", ylabel="error rate", yscale="log")
    _style.legend(ax, len(chosen), len(curve.nodes))
    _words.caption(ax, curve)
    return ax


def history(
    optimum: Optimum | xarray.Dataset,
    field: Literal["threshold", "value"] = "threshold",
    *,
    nodes: Chosen = None,
    ax: Axes | None = None,
) -> Axes:
    """The "threshold" or the "value" at each step of `optimize`, with the paper's rule dashed.

    Examples:
        >>> ax = jd.plot.history(jd.optimize(model, jd.BayesRisk(cost=200.0), precision=0.02))
    """
    optimum = cast(Optimum, opened(optimum))
    if field not in optimum.history._fields:
        raise ValueError(f"field is {field!r}. Use 'threshold' or 'value'.")
    ax = _style.axes(ax)
    chosen = _style.pick(optimum.nodes, nodes, optimum.threshold)
    rule = getattr(optimum, f"paper_rule_{field}")
    for turn, index in enumerate(chosen):
        ax.plot(
            getattr(optimum.history, field)[:, index],
            ".-",
            color=_style.colour(turn),
            label=f"node {_style.literal(optimum.nodes[index])}",
        )
        if np.isfinite(rule[index]):
            ax.axhline(rule[index], color=_style.colour(turn), linestyle="--", linewidth=0.8)
    if np.isfinite(rule).any():
        ax.plot([], [], "--", color="0.3", linewidth=0.8, label="the paper's rule")
    ax.set(xlabel="step", ylabel=field if field == "threshold" else optimum.criterion)
    ax.locator_params("x", integer=True)
    _style.legend(ax, len(chosen), len(optimum.nodes))
    _words.caption(ax, optimum)
    return ax
