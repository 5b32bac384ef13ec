"""The paper's rules for thresholds."""

import numpy as np
import pandas
from matplotlib.axes import Axes

import jaxddm as jd

from ..._base.types import Floats
from ...plot._style import colour
from .curves import MARKERS, NODES, PARAMETERS, nine_node
from .findings import CLOSE, Claim, Effort, Finding, legend, linear, worst_ratio

# The paper's threshold correction, over its random graphs.

_DRIFTS = (0.05, 0.1, 0.2, 0.5, 1.0)
_GRAPHS = 60
# The paper's own.
_THRESHOLD = 3.0


def _fit(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """The slope through the origin, and the correlation."""
    x, y = x[np.isfinite(x)], y[np.isfinite(x)]
    return float(x @ y / (x @ x)), np.corrcoef(x, y)[0, 1]


def correction(effort: Effort) -> Finding:
    graphs = jd.graphs.erdos_renyi(_GRAPHS, seed=effort.seed)
    result = jd.sweep(
        jd.CoupledDDM,
        graphs,
        {"drift": _DRIFTS, "threshold": _THRESHOLD},
        effort.graph_trials,
        effort.seed,
        progress=False,
    )
    x = result["certainty"].values ** -0.5
    noise = np.array([[len(graph) ** -0.5] for graph in graphs])
    resamples = np.random.default_rng(effort.seed).integers(_GRAPHS, size=(200, _GRAPHS))
    points = []
    fits = []
    for drift in _DRIFTS:
        part = result.sel(drift=drift)
        y = drift * (jd.theory.ddm_decision_time(drift, _THRESHOLD, noise) - part["decision_time"].values)
        spread = np.std([_fit(x[chosen], y[chosen]) for chosen in resamples], 0)
        # The graphs share their noise, so its part in the slope's error does not average out.
        shared = _fit(x, drift * part["decision_time_se"].values)[0]
        fits.append((drift, *_fit(x, y), np.hypot(spread[0], shared), spread[1], jd.theory.k_bar(drift)))
        points.append(
            pandas.DataFrame(
                {
                    "series": "node",
                    "drift": drift,
                    "inverse_root_certainty": x.ravel(),
                    "correction": y.ravel(),
                }
            ).dropna()
        )
    table = pandas.DataFrame(
        fits, columns=["drift", "slope", "correlation", "slope_se", "correlation_se", "k_bar"]
    ).assign(series="fit")  # pyright: ignore
    claims = []
    for drift, slope, correlation, slope_se, correlation_se, k_bar in fits:
        text = f"The correction is linear in 1/√μ, at drift {drift:g}"
        claims.append(linear(text, "correlation over nodes", correlation, correlation_se))
        claims.append(
            worst_ratio(f"K̄ gives its slope, at drift {drift:g}", "measured slope over K̄", slope, slope_se, k_bar)
        )

    def scatter(ax: Axes) -> None:
        nodes = points[1]
        (drift, slope, *_) = fits[1]
        ax.plot(
            nodes["inverse_root_certainty"],
            nodes["correction"],
            ".",
            color=colour(0),
            label=f"nodes, at drift {drift:g}",
        )
        ax.axline((0, 0), slope=slope, color="black", linewidth=0.8, label=f"slope {slope:.2f}")
        ax.set(xlabel="1/√μ", ylabel="threshold correction βΔT")
        legend(ax)

    def slopes(ax: Axes) -> None:
        drifts = np.linspace(0.02, 1, 100)
        ax.errorbar(table["drift"], table["slope"], 2 * table["slope_se"], fmt="o-", color="black", label="measured")
        ax.plot(drifts, jd.theory.k_bar(drifts), "--", color=colour(1), label="the paper's K̄")
        ax.set(xlabel="drift β", ylabel="slope")
        legend(ax)

    return Finding(
        "figure4",
        f"The threshold correction, over {_GRAPHS} random graphs",
        f"connected Erdős–Rényi graphs of 3 to 10 nodes, threshold {_THRESHOLD:g}, noise 1",
        [scatter, slopes],
        pandas.concat([table, *points]),
        claims,
        "The line is an empirical fit: μ alone does not fix a node's law. Sampling noise adds to the scatter.",
    )


# The paper's table of how performance changes with centrality, under each way of setting thresholds.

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
    why = "The rules take a node for the centralized DDM at a lower threshold. That fits its time, but not its errors."
    return Finding(
        "table1", "Performance against centrality, at the true optimal thresholds", settings, panels, data, claims, why
    )
