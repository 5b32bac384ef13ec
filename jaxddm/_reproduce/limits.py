"""The paper's claims about high thresholds and large groups."""

from typing import Any

import networkx as nx
import numpy as np
import pandas

import jaxddm as jd

from ..plot._style import colour
from .curves import DRIFT, NODES, centralized, nine_node, rows
from .findings import Effort, Finding, worst_ratio


def _figures(result: Any, index: int) -> list[float]:
    return [
        getattr(result, name)[index] for name in ("error_rate", "decision_time", "error_rate_se", "decision_time_se")
    ]


def asymptotic_optimality(effort: Effort) -> Finding:
    levels = np.array([2.0, 4, 8, 16, 32])
    results = [jd.simulate(nine_node(), level, effort.trials // 4, effort.seed, progress=False) for level in levels]
    tables = [
        rows(f"node {node}", levels, *np.transpose([_figures(each, node - 1) for each in results])) for node in NODES
    ]
    centre, claims = centralized(levels), []
    names = {
        "decision_time": "decision time",
        "log_odds": "exponent of the error rate",
        "error_rate": "error rate",
    }
    for field, name in names.items():
        last = (np.array([table[column].iloc[-1] for table in tables]) for column in (field, f"{field}_se"))
        text, test = (
            f"A node's {name} tends to the centralized one",
            f"worst ratio at threshold {levels[-1]:g}",
        )
        claims.append(worst_ratio(text, test, *last, centre[field].iloc[-1], 0, 0.05))

    def panel(ax: Any, field: str) -> None:
        for index, table in enumerate(tables):
            ratio, se = (table[column] / centre[field] for column in (field, f"{field}_se"))
            ax.errorbar(levels, ratio, 2 * se, fmt="o-", color=colour(index), label=table["series"].iloc[0])
        ax.axhline(1, color="black", linestyle=":")
        ax.set(xlabel="threshold", ylabel=f"{names[field]} over the centralized one")
        ax.legend(fontsize="small")

    panels = [lambda ax, field=field: panel(ax, field) for field in names]
    return Finding("asymptotic_optimality", "Asymptotic optimality", panels, pandas.concat([*tables, centre]), claims)


def group_size(effort: Effort) -> Finding:
    sizes, level, tables = np.arange(3, 11), 10.0, []
    for name, make in (("complete graph", nx.complete_graph), ("ring", nx.cycle_graph)):
        grid = {"drift": DRIFT, "threshold": level}
        result = jd.sweep(
            jd.CoupledDDM,
            [make(size) for size in sizes],
            grid,
            effort.graph_trials,
            effort.seed,
            progress=False,
        )
        fields = (
            result[field].values[:, 0] for field in ("error_rate", "decision_time", "error_rate_se", "decision_time_se")
        )
        tables.append(rows(name, level, *fields).assign(nodes=sizes))
    arguments = (DRIFT, level, sizes**-0.5)
    centre = rows(
        "centralized", level, jd.theory.ddm_error_rate(*arguments), jd.theory.ddm_decision_time(*arguments)
    ).assign(nodes=sizes)
    claims = []
    for table in tables:
        name, ends = table["series"].iloc[0], table.iloc[[0, -1]]
        slope, se = (value / np.ptp(sizes) for value in (np.diff(ends["log_odds"])[0], ends["log_odds_se"].sum()))
        text = f"Errors fall exponentially with group size, on the {name}"
        claims.append(
            worst_ratio(text, "slope of the log odds over 2βη, n from 3 to 10", slope, se, 2 * DRIFT * level, 0, 0.1)
        )
        text, times = (
            f"Time does not depend on group size, on the {name}",
            (table[c].to_numpy() for c in ("decision_time", "decision_time_se")),
        )
        claims.append(worst_ratio(text, "worst ratio to η/β", *times, level / DRIFT, 0, 0.1))

    def panel(ax: Any, field: str) -> None:
        for index, table in enumerate(tables):
            ax.errorbar(
                sizes,
                table[field],
                2 * table[f"{field}_se"],
                fmt="os"[index] + "-",
                color=colour(index),
                label=table["series"].iloc[0],
            )
        ax.plot(sizes, centre[field], ":", color="black", label="centralized")
        ax.set(
            xlabel="nodes",
            ylabel=field.replace("_", " "),
            yscale="log" if field == "error_rate" else "linear",
        )
        ax.legend(fontsize="small")

    panels = [lambda ax, field=field: panel(ax, field) for field in ("error_rate", "decision_time")]
    return Finding(
        "group_size", f"Group size, at threshold {level:g}", panels, pandas.concat([*tables, centre]), claims
    )
