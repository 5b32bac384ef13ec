"""Single trials: how their times are spread, and the paths that they took."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes

from .._base.inputs import count
from .._results.rerun import rebuild, rerun
from .._results.samples import Paths, Samples
from .._results.solution import Solution
from . import _style
from ._saved import Saved, opened
from ._style import Chosen, caption

# The picture ends when this share of the decisions have been made, and a curve has so many points for each bin.
_SHOWN = 0.995
_POINTS_PER_BIN = 8


def times(
    samples: Samples | Solution | xarray.Dataset, *, nodes: Chosen = None, bins: int = 60, ax: Axes | None = None
) -> Axes:
    """Decision-time densities: correct choices above the axis, errors below. Together a node's have area 1.

    `Samples` are drawn as histograms, and a `Solution` as curves. Give both the same `nodes` and `ax` to compare them.
    A saved solution holds no densities, so these nodes are solved again.

    Examples:
        >>> ax = jd.plot.times(jd.sample(model, 3.0, trials=1_000), nodes=[1, 6])
        >>> ax = jd.plot.times(jd.solve(model, 3.0), nodes=[1, 6], ax=ax)
    """
    bins = count(bins, "bins")
    given = samples = opened(samples)
    if isinstance(samples, Saved):
        samples = _solved_again(samples, nodes)
    chosen, points, densities = (_curves if isinstance(samples, Solution) else _histograms)(samples, nodes, bins)
    ax = _style.axes(ax)
    named = ax.get_legend_handles_labels()[1]
    for turn, (index, sides) in enumerate(zip(chosen, densities, strict=True)):
        name = f"node {_style.literal(samples.nodes[index])}"
        for sign, density in zip((1, -1), sides, strict=True):
            style = {"color": _style.colour(turn), "label": name if sign > 0 and name not in named else None}
            if isinstance(samples, Solution):
                ax.plot(points, sign * density, linewidth=1, **style)
            else:
                ax.stairs(sign * density, points, **style)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.3g}")
    ax.set(xlabel="decision time", ylabel="density (correct above, errors below)", xlim=(0, points[-1]))
    _style.legend(ax, len(chosen), len(given.nodes))
    caption(ax, given)
    return ax


def _solved_again(saved: Saved, nodes: Chosen) -> Any:
    if saved.dataset.attrs.get("route") != "solver" or saved.decision_time.ndim > 1:
        raise ValueError(
            "This file holds means, and no single times. Draw what jaxddm.sample or jaxddm.solve returns or saves, at "
            "one threshold; jaxddm.rebuild gives this file's model."
        )
    chosen = [saved.nodes[place] for place in _style.pick(saved.nodes, nodes, saved.decision_time)]
    return rerun(saved.dataset, nodes=_style.matched(chosen, rebuild(saved.dataset).nodes))


Drawn = tuple[list[int], np.ndarray, list[Sequence[np.ndarray]]]
"""The places of some nodes; the times; and for each node, the densities of correct choices and of errors."""


def _histograms(samples: Any, nodes: Chosen, bins: int) -> Drawn:
    if not isinstance(samples, Samples):
        raise ValueError(
            f"A {type(samples).__name__} has no densities. Pass what jaxddm.sample or jaxddm.solve returns."
        )
    if not samples.choice.any():
        raise ValueError("No trial was decided, so there are no times to draw. Raise max_time.")
    chosen = _style.pick(samples.nodes, nodes, np.nansum(samples.time, 0))
    edges = np.linspace(0, np.nanquantile(samples.time[:, chosen], _SHOWN), bins + 1)

    def sides(index: int) -> list[np.ndarray]:
        right = samples.choice[:, index] == samples.correct[..., index]
        wrong = ~right & (samples.choice[:, index] != 0)
        return [np.histogram(samples.time[kept, index], edges)[0] / (len(right) * edges[1]) for kept in (right, wrong)]

    return chosen, edges, list(map(sides, chosen))


def _curves(solution: Any, nodes: Chosen, bins: int) -> Drawn:
    if solution.error_rate.ndim != 1:
        raise ValueError("This solution has several thresholds. Solve one of them, or use jaxddm.plot.tradeoff.")
    chosen = _style.pick(solution.nodes, nodes, solution.decision_time)
    some = solution._at_nodes(chosen)
    if not some.converged.any():
        raise ValueError("These nodes were simulated, so the solver has no densities there. Draw jaxddm.sample's.")
    points = np.linspace(0, np.nanmax(some.quantiles(_SHOWN, by_choice=False)), _POINTS_PER_BIN * bins)
    densities = some.density(points).transpose(1, 2, 0)
    return chosen, points, [sides[:: int(right)] for sides, right in zip(densities, some.correct, strict=True)]


def paths(paths: Paths, trial: int = 0, *, nodes: Chosen = None, ax: Axes | None = None) -> Axes:
    """One trial's evidence, with each node's decision marked, and faint after it.

    In a race, each node's line is the lead, over its best rival, of the alternative that it chose.

    Examples:
        >>> ax = jd.plot.paths(jd.paths(model, 3.0, trials=1))
    """
    trial = count(trial, "trial", 0, len(paths.time) - 1)
    ax = _style.axes(ax)
    ends = paths.decision_time[trial]
    chosen = _style.pick(paths.nodes, nodes, ends, most=6)
    kept = paths.time[trial] <= (np.inf if np.isnan(ends[chosen]).any() else 1.1 * ends[chosen].max())
    time = paths.time[trial, kept]
    for turn, index in enumerate(chosen):
        evidence = paths.evidence[trial, kept, index]
        upper = paths.threshold[trial, kept, index]
        choice = paths.choice[trial, index]
        if paths.lower is None:
            won = choice - 1 if choice else evidence[-1].argmax()
            evidence = evidence[:, won] - np.delete(evidence, won, 1).max(1)
            levels = [upper[:, won]]
        else:
            levels = [upper, paths.lower[trial, kept, index]]
        name = f"node {_style.literal(paths.nodes[index])}" + (f": {choice}" if paths.lower is None and choice else "")
        before = ~(time > ends[index])
        ax.plot(time, evidence, color=_style.colour(turn), linewidth=0.6, alpha=0.25)
        ax.plot(time[before], evidence[before], color=_style.colour(turn), linewidth=0.8, label=name)
        ax.plot(time, np.transpose(levels), "--", color="0.3", linewidth=0.8)
        if choice:
            level = np.interp(ends[index], time, levels[int(choice < 0)])
            ax.plot(
                ends[index],
                level,
                "o",
                color=_style.colour(turn),
                markeredgecolor="white",
                markersize=8,
                zorder=3,
            )
    ax.set(xlabel="time", ylabel="evidence" if paths.lower is not None else "lead of the chosen alternative")
    _style.legend(ax, len(chosen), len(paths.nodes))
    return ax
