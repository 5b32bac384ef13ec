"""The paper's figures of speed and accuracy against the threshold, on its nine-node graph."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas
from matplotlib.axes import Axes
from scipy import stats

import jaxddm as jd

from ..._base.types import Floats
from ...plot._style import colour
from .findings import CLOSE, LARGE, Claim, Effort, Finding, legend, log_odds, worst_ratio

DRIFT = 0.1
NODES = (1, 2, 6)
_ONE_MODE = "The reduced model puts one O-U process in place of all of a node's modes, which is roughest at a leaf."
PARAMETERS = f"the nine-node graph, drift {DRIFT:g}, noise 1"
MARKERS = "osD^"
_LEVELS = np.arange(1, 8.1, 0.5)
_LABELS = {"log_odds": "log((1 − ER)/ER)", "decision_time": "expected decision time"}


def nine_node() -> jd.CoupledDDM:
    return jd.CoupledDDM(jd.graphs.nine_node(), DRIFT)


def rows(series: str, levels: Floats | float, *figures: Floats) -> pandas.DataFrame:
    """The figures are the error rate and the time, then their standard errors unless they are exact."""
    rate, time, rate_se, time_se = (*figures, 0.0, 0.0)[:4]
    odds, odds_se = log_odds(rate, rate_se)
    columns = {"error_rate": rate, "error_rate_se": rate_se, "log_odds": odds, "log_odds_se": odds_se}
    return pandas.DataFrame(
        {"series": series, "threshold": levels, **columns, "decision_time": time, "decision_time_se": time_se}
    )


def simulated(
    name: str, model: jd.Model, levels: np.ndarray, nodes: tuple[int, ...], effort: Effort
) -> list[pandas.DataFrame]:
    curve = jd.tradeoff(model, list(levels), effort.trials, effort.seed, progress=False)
    fields = (curve.error_rate, curve.decision_time, curve.error_rate_se, curve.decision_time_se)
    return [
        rows(f"{name}, node {node}", levels, *(field[:, curve.nodes.index(node)] for field in fields)) for node in nodes
    ]


def centralized(levels: np.ndarray) -> pandas.DataFrame:
    arguments = (DRIFT, levels, nine_node().centralized().noise)
    return rows("centralized", levels, jd.theory.ddm_error_rate(*arguments), jd.theory.ddm_decision_time(*arguments))


def _panels(*styled: tuple[pandas.DataFrame, str, str]) -> list[Callable[[Axes], object]]:
    def panel(ax: Axes, field: str) -> None:
        for table, style, shade in styled:
            name = table["series"].iloc[0]
            ax.errorbar(
                table["threshold"],
                table[field],
                2 * table[f"{field}_se"],
                fmt=style,
                color=shade,
                markersize=5,
                markerfacecolor="white",
                label=name,
            )
        ax.set(xlabel="threshold", ylabel=_LABELS[field])
        legend(ax)

    return [lambda ax, field=field: panel(ax, field) for field in _LABELS]


def _agreement(
    text: str, where: str, approximate: pandas.DataFrame | pandas.Series, true: pandas.DataFrame | pandas.Series
) -> list[Claim]:
    """In what the paper's pictures show."""
    return [
        worst_ratio(
            f"{text}: {field.replace('_', ' ')}",
            f"worst ratio to the coupled model, {where}",
            *(np.asarray(table[name]) for table in (approximate, true) for name in (field, f"{field}_se")),
        )
        for field in _LABELS
    ]


def graph(effort: Effort) -> Finding:
    web = jd.graphs.nine_node()
    mu = jd.theory.certainty(web)
    printed = np.array([8.1, *[4.26] * 4, *[1.6] * 4])
    claim = worst_ratio(
        "The certainty indices are 8.1, 4.26 and 1.6", "worst ratio to the printed value", mu, 0, printed
    )
    panel = [lambda ax: jd.plot.network(web, mu, label="certainty μ", ax=ax)]
    return Finding(
        "figure1",
        "The interaction graph",
        "nine nodes, unit weights",
        panel,
        pandas.DataFrame({"node": list(web), "certainty": mu}),
        [claim],
    )


def reduced_ddm(effort: Effort) -> Finding:
    model = nine_node()
    levels = _LEVELS
    reduced = jd.ReducedDDM(9, {6: jd.theory.certainty(model.network)[5]}, DRIFT)
    (true,), (approximate,) = (
        simulated(name, each, levels, (6,), effort) for name, each in (("coupled", model), ("reduced", reduced))
    )
    claims = _agreement("The reduced DDM is close to the coupled one", "node 6, thresholds 1 to 8", approximate, true)
    times = [jd.sample(each, 3.0, effort.trials, effort.seed, progress=False) for each in (model, reduced)]
    times = [each.time[:, each.nodes.index(6)] for each in times]
    gap: Any = stats.ks_2samp(times[0], times[1], method="asymp")
    claims.append(
        Claim(
            "Their passage times have nearly one law",
            "largest gap between distributions, threshold 3",
            gap.statistic,
            (0.5 / effort.trials) ** 0.5,
            -np.inf,
            CLOSE,
        )
    )
    grid = np.linspace(0, 80, 81)
    laws = {
        name: np.searchsorted(np.sort(each), grid) / len(each)
        for name, each in zip(("coupled", "reduced"), times, strict=True)
    }
    laws["centralized"] = jd.theory.ddm_distribution(grid, DRIFT, 3.0, model.centralized().noise)
    styles = (("-", colour(0)), ("--", colour(1)), ("-.", "black"))

    def distribution(ax: Axes) -> None:
        for (name, law), (style, shade) in zip(laws.items(), styles, strict=True):
            ax.plot(grid, law, style, color=shade, label=name)
        ax.set(xlabel="time", ylabel="share decided, at threshold 3")
        legend(ax)

    tables = [true, approximate, centralized(levels)]
    shares = [
        pandas.DataFrame({"series": name, "threshold": 3.0, "time": grid, "share_decided": law})
        for name, law in laws.items()
    ]
    panels = [*_panels(*((table, *style) for table, style in zip(tables, styles, strict=True))), distribution]
    return Finding(
        "figure2",
        "The reduced DDM and the coupled DDM",
        f"{PARAMETERS}, node 6",
        panels,
        pandas.concat([*tables, *shares]),
        claims,
        _ONE_MODE,
    )


def against_centralized(effort: Effort) -> list[Finding]:
    model = nine_node()
    levels = _LEVELS
    tables = simulated("coupled", model, levels, NODES, effort)
    centre = centralized(levels)
    times, errors = (np.array([table[name] for table in tables]) for name in ("decision_time", "decision_time_se"))
    steps = -np.diff(times, axis=0)
    steps_se = np.hypot(errors[1:], errors[:-1])
    least = np.unravel_index(np.argmin(steps / steps_se), steps.shape)
    first = np.searchsorted(levels, LARGE)
    slopes = np.array([times[:, -1] - times[:, first], np.hypot(errors[:, -1], errors[:, first])]) / (
        levels[-1] - LARGE
    )
    claims = [
        Claim(
            "A more central node is nearer to the centralized DDM",
            "least clear step in time from node 1 to 2 to 6",
            steps[least],
            steps_se[least],
            0,
            np.inf,
        ),
        worst_ratio(
            "At large thresholds the time curves are parallel",
            f"worst ratio of slopes, thresholds {LARGE:g} to 8",
            slopes[0],
            slopes[1],
            1 / DRIFT,
        ),
    ]
    marked = [(table, MARKERS[index], colour(index)) for index, table in enumerate(tables)]
    third = Finding(
        "figure3",
        "The coupled DDM and the centralized DDM",
        PARAMETERS,
        _panels(*marked, (centre, ":", "black")),
        pandas.concat([*tables, centre]),
        claims,
    )

    predictions = [jd.theory.corrected_prediction(model, level) for level in levels]
    figures = np.array([(each.error_rate, each.decision_time) for each in predictions])
    corrected = [rows(f"corrected, node {node}", levels, *figures[:, :, node - 1].T) for node in NODES]
    large = [pandas.concat([table[levels >= LARGE] for table in each]) for each in (corrected, tables)]
    text = "At large thresholds the corrected centralized DDM is close to the coupled one"
    claims = _agreement(text, f"nodes 1, 2 and 6, thresholds {LARGE:g} to 8", large[0], large[1])
    lines = [(table, "-", colour(index)) for index, table in enumerate(corrected)]
    return [
        third,
        Finding(
            "figure5",
            "The threshold-corrected centralized DDM",
            PARAMETERS,
            _panels(*marked, *lines),
            pandas.concat([*tables, *corrected]),
            claims,
        ),
    ]


def reduced_ou(effort: Effort) -> Finding:
    model = jd.CoupledOU(jd.graphs.nine_node(), DRIFT, leak=0.1)
    levels = np.arange(1, 3.1, 0.25)
    (true,) = simulated("coupled O-U", model, levels, (6,), effort)
    reduced = jd.ReducedOU(9, jd.theory.certainty(model.network, 0.1)[5], DRIFT, 0.1)
    solved = np.array(
        [(each.error_rate, each.decision_time) for each in (jd.pde.solve(reduced, level) for level in levels)]
    )
    approximate = rows("reduced O-U (PDE), node 6", levels, *solved.T)
    claims = _agreement(
        "The reduced O-U model is close to the coupled one",
        "node 6, thresholds 1 to 3",
        approximate,
        true,
    )
    panels = _panels((true, "-", colour(0)), (approximate, "--", colour(1)))
    return Finding(
        "figure6",
        "The reduced O-U model and the coupled O-U model",
        f"{PARAMETERS}, leak 0.1, node 6; past threshold 3 the leak makes times grow exponentially",
        panels,
        pandas.concat([true, approximate]),
        claims,
        _ONE_MODE,
    )
