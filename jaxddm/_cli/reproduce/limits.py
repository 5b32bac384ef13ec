"""The paper's claims about high thresholds and large groups."""

import networkx as nx
import numpy as np
import pandas
from matplotlib.axes import Axes

import jaxddm as jd

from ..._estimate.simulate import statistics
from ..._montecarlo.assess import warned
from ..._montecarlo.summed import check_effort
from ..._stepping.request import Purpose, Request
from ...plot._style import colour
from .curves import DRIFT, MARKERS, NODES, PARAMETERS, centralized, nine_node, rows
from .findings import CLOSE, Effort, Finding, legend, linear, worst_ratio

# It stands for the limit of large thresholds.
_LARGEST = 32.0


def _figures(result: jd.Result, index: int) -> list[float]:
    return [
        getattr(result, name)[index] for name in ("error_rate", "decision_time", "error_rate_se", "decision_time_se")
    ]


def _simulated(model: jd.Model, level: float, trials: int, seed: int) -> jd.Result:
    """However rare its errors, they are measured, where `simulate` would stop at a bound."""
    request = Request.of(model, [level], purpose=Purpose(negligible=1e-300))
    return warned(statistics(request, seed, check_effort(trials)))


def asymptotic_optimality(effort: Effort) -> Finding:
    levels = np.array([2.0, 4, 8, 16, _LARGEST])
    results = [_simulated(nine_node(), level, effort.trials // 4, effort.seed) for level in levels]
    tables = [
        rows(f"node {node}", levels, *np.transpose([_figures(each, node - 1) for each in results])) for node in NODES
    ]
    centre = centralized(levels)
    claims = []
    names = {
        "decision_time": "decision time",
        "log_odds": "exponent of the error rate",
        "error_rate": "error rate",
    }
    for field, name in names.items():
        values, se = (np.array([table[column].iloc[-1] for table in tables]) for column in (field, f"{field}_se"))
        text = f"A node's {name} tends to the centralized one"
        test = f"worst ratio at threshold {levels[-1]:g}"
        claims.append(worst_ratio(text, test, values, se, centre[field].iloc[-1]))

    def panel(ax: Axes, field: str) -> None:
        for index, table in enumerate(tables):
            ratio, se = (table[column] / centre[field] for column in (field, f"{field}_se"))
            ax.errorbar(
                levels,
                ratio,
                2 * se,
                fmt=MARKERS[index] + "-",
                mfc="white",
                color=colour(index),
                label=table["series"].iloc[0],
            )
        ax.axhline(1, color="black", linestyle=":")
        ax.set(xlabel="threshold", ylabel=f"{names[field]} over the centralized one")
        legend(ax)

    panels = [lambda ax, field=field: panel(ax, field) for field in names]
    why = "Only the rate's exponent tends to the centralized one. A node's own noise keeps the rate a factor above it."
    return Finding(
        "asymptotic_optimality",
        "Asymptotic optimality",
        PARAMETERS,
        panels,
        pandas.concat([*tables, centre]),
        claims,
        why,
    )


def group_size(effort: Effort) -> Finding:
    sizes = np.arange(3, 11)
    level = _LARGEST
    tables = []
    for name, make in (("complete graph", nx.complete_graph), ("ring", nx.cycle_graph)):
        results = [
            _simulated(jd.CoupledDDM(make(size), DRIFT), level, effort.graph_trials, effort.seed) for size in sizes
        ]
        tables.append(rows(name, level, *np.transpose([_figures(each, 0) for each in results])).assign(nodes=sizes))
    arguments = (DRIFT, level, sizes**-0.5)
    centre = rows(
        "centralized", level, jd.theory.ddm_error_rate(*arguments), jd.theory.ddm_decision_time(*arguments)
    ).assign(nodes=sizes)
    claims = []
    for table in tables:
        name = table["series"].iloc[0]
        odds = table["log_odds"].to_numpy()
        draws = np.random.default_rng(effort.seed).normal(odds, table["log_odds_se"], (200, len(sizes)))
        text = f"Errors fall exponentially with group size, on the {name}"
        test = "correlation of log odds with size"
        claims.append(linear(text, test, np.corrcoef(sizes, odds)[0, 1], np.corrcoef(sizes, draws)[0, 1:].std()))
        time, se = (table[column].to_numpy() for column in ("decision_time", "decision_time_se"))
        text = f"Time is close to η/β, that of a lone decider, at every group size, on the {name}"
        claims.append(worst_ratio(text, "worst ratio to η/β", time, se, level / DRIFT))

    def panel(ax: Axes, field: str) -> None:
        for index, table in enumerate(tables):
            ax.errorbar(
                sizes,
                table[field],
                2 * table[f"{field}_se"],
                fmt=MARKERS[index] + "-",
                markerfacecolor="white",
                color=colour(index),
                label=table["series"].iloc[0],
            )
        ax.plot(sizes, centre[field], ":", color="black", label="centralized")
        if field == "decision_time":
            band = np.array([1 - CLOSE, 1 + CLOSE]) * level / DRIFT
            ax.axhspan(*band, color="0.92", zorder=0, label=f"within {CLOSE:.0%} of η/β")
            ax.set_ylim(0, 1.25 * level / DRIFT)
        ax.set(
            xlabel="nodes",
            ylabel=field.replace("_", " "),
            yscale="log" if field == "error_rate" else "linear",
        )
        legend(ax)

    panels = [lambda ax, field=field: panel(ax, field) for field in ("error_rate", "decision_time")]
    return Finding(
        "group_size",
        "Group size",
        f"drift {DRIFT:g}, noise 1, threshold {level:g}",
        panels,
        pandas.concat([*tables, centre]),
        claims,
    )
