"""Figures against one another: speed and accuracy, a search's steps, and centrality."""

from typing import Literal

import numpy as np
import xarray
from matplotlib.axes import Axes

from .. import theory as paper
from .._common.types import Graph
from .._models.base import Model
from .._optimize.optimum import Optimum
from .._results.result import Result
from ..graphs._network import as_network
from . import _style
from ._style import Chosen


def tradeoff(curve: Result, theory: Model | None = None, *, nodes: Chosen = None, ax: Axes | None = None) -> Axes:
    """Error rate against decision time along a `tradeoff`, with 95% bands.

    Args:
        theory: the `CoupledDDM`, to overlay the paper's corrected prediction at the same thresholds. Its
            points for every node lie on one curve, the centralized DDM's.

    Examples:
        >>> ax = jd.plot.tradeoff(jd.tradeoff(model, [1.0, 2.0, 3.0], trials=10_000), theory=model)
    """
    if curve.error_rate.ndim != 2:
        raise ValueError("This result has one threshold, so there is no curve. Pass a result of jaxddm.tradeoff.")
    ax = _style.axes(ax)
    bounds = curve.interval().error_rate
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
    return ax


def history(
    optimum: Optimum,
    field: Literal["threshold", "value"] = "threshold",
    *,
    nodes: Chosen = None,
    ax: Axes | None = None,
) -> Axes:
    """The "threshold" or the "value" at each step of `optimize`, with the paper's rule dashed.

    Examples:
        >>> ax = jd.plot.history(jd.optimize(model, jd.BayesRisk(cost=200.0), precision=0.02))
    """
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
    return ax


def centrality(
    result: Result | Optimum | xarray.Dataset,
    graph: Graph | None = None,
    field: str = "error_rate",
    *,
    ax: Axes | None = None,
) -> Axes:
    """A result's `field` against each node's certainty, with bars of two standard errors.

    A sweep's Dataset needs no graph, and gets a colour for each setting; where certainty is undefined for
    all of its graphs, degree stands in.

    Examples:
        >>> ax = jd.plot.centrality(jd.simulate(model, 3.0), graph)
    """
    ax = _style.axes(ax)
    if isinstance(result, xarray.Dataset):
        measure = "certainty" if np.isfinite(result["certainty"]).any() else "degree"
        settings = [name for name in result[field].dims if name not in ("graph", "node")]
        series = []
        for index in np.ndindex(*(result.sizes[name] for name in settings)):
            part = result.isel(dict(zip(settings, index, strict=True)))
            name = ", ".join(f"{each} {part[each].item()}" for each in settings if result.sizes[each] > 1)
            series.append(
                (
                    name,
                    part[measure].values,
                    part[field].values,
                    part.get(f"{field}_se", 0 * part[field]).values,
                )
            )
    elif graph is None:
        raise ValueError("A result does not hold its graph. Pass it: centrality(result, graph).")
    else:
        every = dict(zip(as_network(graph).nodes, paper.certainty(graph), strict=True))
        measure = "certainty"
        mu = np.array([every.get(node, np.nan) for node in result.nodes])
        if np.isnan(mu).any() and len(every) == len(mu):
            mu = np.array(list(every.values()))
        values, errors = (
            np.atleast_2d(getattr(result, name, 0 * getattr(result, field))) for name in (field, f"{field}_se")
        )
        names = (
            [f"threshold {level:g}" for level in result._levels()]
            if isinstance(result, Result) and len(values) > 1
            else [""]
        )
        series = [(name, mu, value, error) for name, value, error in zip(names, values, errors, strict=True)]
    if field == "error_rate":
        # A rate of 0 is only a bound, and has no place on the axis.
        series = [(name, x, np.where(y > 0, y, np.nan), error) for name, x, y, error in series]
    for turn, (name, x, y, error) in enumerate(series):
        marks = {
            "marker": "os^Dv"[turn // len(_style.COLOURS) % 5],
            "markersize": 5 if x.size < 100 else 2,
            "alpha": 1 if x.size < 100 else 0.6,
        }
        ax.errorbar(
            x.ravel(),
            y.ravel(),
            2 * error.ravel(),
            linestyle="",
            color=_style.colour(turn),
            elinewidth=0.6,
            label=_style.literal(name),
            **marks,
        )
    for axis, column in (("x", 1), ("y", 2)):
        ax.set(
            **{f"{axis}scale": "log" if _style.spans_decades(np.array([each[column] for each in series])) else "linear"}
        )
    ax.set(xlabel="certainty μ" if measure == "certainty" else "weighted degree", ylabel=field.replace("_", " "))
    if 1 < len(series) <= 21:
        ax.legend(fontsize="x-small", markerscale=2)
    return ax
