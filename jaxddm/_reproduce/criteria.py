"""The paper's table of how performance changes with centrality, under each way of setting thresholds."""

import numpy as np
import pandas
from matplotlib.axes import Axes

import jaxddm as jd

from .._base.types import Floats
from ..plot._style import colour
from .curves import MARKERS, NODES, PARAMETERS, nine_node
from .findings import CLOSE, Claim, Effort, Finding, legend, worst_ratio

_CRITERIA = {
    "Wald": jd.Wald(0.01),
    "Bayes risk": jd.BayesRisk(200.0),
    "reward rate": jd.RewardRate(0.5, 40.0, 60.0),
}
_COLUMNS = ("error rate", "decision time", "threshold", "Bayes risk", "reward rate")
_PRINTED = {
    "fixed threshold": ("decreases", "increases", None, None, None),
    "Wald": ("constant", "decreases", "decreases", "decreases", "increases"),
    "Bayes risk": ("constant", "constant", "decreases", "constant", "constant"),
    "reward rate": ("constant", "constant", "decreases", "constant", "constant"),
}
_RATIOS = {"constant": (1 - CLOSE, 1 + CLOSE), "decreases": (-np.inf, 1), "increases": (1, np.inf)}


def _row(result: "jd.Result | jd.Optimum", threshold_se: Floats | float) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each column's values and errors. A threshold's own error adds to the others', at their rough slopes."""
    rate = result.error_rate
    time = result.decision_time
    moved = threshold_se / result.threshold
    rate_se = result.error_rate_se - rate * np.log(rate) * moved
    time_se = result.decision_time_se + 2 * time * moved
    row = {
        "error rate": (rate, rate_se),
        "decision time": (time, time_se),
        "threshold": (result.threshold, threshold_se),
    }
    for name in _COLUMNS[3:]:
        value = _CRITERIA[name](rate, time)
        row[name] = (
            value,
            np.hypot(_CRITERIA[name](rate + rate_se, time) - value, _CRITERIA[name](rate, time + time_se) - value),
        )
    return row


def table(effort: Effort) -> Finding:
    model = nine_node()
    precision = 0.3 / effort.trials**0.5
    optima = {
        name: jd.optimize(model, each, effort.seed, precision=precision, progress=False)
        for name, each in _CRITERIA.items()
    }
    rows = {"fixed threshold": _row(jd.simulate(model, 3.0, effort.trials, effort.seed, progress=False), np.zeros(9))}
    rows |= {name: _row(best, best.threshold_se) for name, best in optima.items()}
    claims = []
    records = []
    for name, row in rows.items():
        for column, printed in zip(_COLUMNS, _PRINTED[name], strict=True):
            values, se = row[column]
            records += [(name, column, node, values[node - 1], se[node - 1]) for node in NODES]
            if printed is not None:
                ratio = values[0] / values[5]
                trend = "is constant" if printed == "constant" else printed
                setting = (
                    "At a fixed threshold" if name not in _CRITERIA else f"At the true optimum of the {name} criterion"
                )
                text = f"{setting}, the {column} {trend} with centrality"
                claims.append(
                    Claim(
                        text,
                        "node 1 over node 6",
                        ratio,
                        ratio * np.hypot(se[0] / values[0], se[5] / values[5]),
                        *_RATIOS[printed],
                    )
                )
    wald = optima["Wald"]
    claims.append(
        worst_ratio(
            "The paper's formula for the Wald threshold gives its target error rate",
            "worst ratio to 1%",
            wald.paper_rule_value,
            wald.paper_rule_value_se,
            0.01,
        )
    )
    mu = jd.theory.certainty(model.network)
    shown = [node - 1 for node in NODES]

    def panel(ax: Axes, column: str) -> None:
        for index, (name, row) in enumerate(rows.items()):
            values, se = row[column]
            ax.errorbar(
                mu[shown],
                values[shown],
                2 * se[shown],
                fmt=MARKERS[index] + "-",
                markerfacecolor="white",
                color=colour(index),
                label=name,
            )
        ax.set(xlabel="certainty μ", ylabel=column)
        legend(ax, "thresholds set by")

    data = pandas.DataFrame(records, columns=["rule", "quantity", "node", "value", "se"])  # pyright: ignore
    panels = [lambda ax, column=column: panel(ax, column) for column in _COLUMNS]
    settings = (
        f"{PARAMETERS}; fixed threshold 3; Wald target 0.01; Bayes cost 200; "
        "reward rate with motor time 0.5, delay 40 and penalty 60"
    )
    return Finding(
        "table1", "Performance against centrality, at the true optimal thresholds", settings, panels, data, claims
    )
