"""The paper's threshold correction, over its random graphs."""

import numpy as np
import pandas
from matplotlib.axes import Axes

import jaxddm as jd

from ..plot._style import colour
from .findings import Effort, Finding, legend, linear, worst_ratio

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
    )
