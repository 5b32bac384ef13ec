"""Single trials: how their times are spread, and the paths that they took."""

import numpy as np
from matplotlib.axes import Axes

from .._common.inputs import count
from .._results.samples import Paths, Samples
from . import _style
from ._style import Chosen


def times(samples: Samples, *, nodes: Chosen = None, bins: int = 60, ax: Axes | None = None) -> Axes:
    """Decision-time densities: correct choices above the axis, errors below. Together a node's have area 1.

    Examples:
        >>> ax = jd.plot.times(jd.sample(model, 3.0, trials=1_000), nodes=[1, 6])
    """
    if not samples.choice.any():
        raise ValueError("No trial was decided, so there are no times to draw. Raise max_time.")
    ax = _style.axes(ax)
    chosen = _style.pick(samples.nodes, nodes, np.nansum(samples.time, 0))
    edges = np.linspace(0, np.nanquantile(samples.time[:, chosen], 0.995), count(bins, "bins") + 1)
    for turn, index in enumerate(chosen):
        right = samples.choice[:, index] == samples.correct[..., index]
        for sign, kept in ((1, right), (-1, ~right & (samples.choice[:, index] != 0))):
            density = np.histogram(samples.time[kept, index], edges)[0] / (len(right) * edges[1])
            name = f"node {_style.literal(samples.nodes[index])}" if sign > 0 else None
            ax.stairs(sign * density, edges, color=_style.colour(turn), label=name)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.3g}")
    ax.set(xlabel="decision time", ylabel="density (correct above, errors below)", xlim=(0, edges[-1]))
    _style.legend(ax, len(chosen), len(samples.nodes))
    return ax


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
