"""Compares a fit with its data, which catches a file that was misread, or a model that is far from them.

Under the true model, the chance of a response before each observed time is uniform from 0 to 1, and each choice is a
coin whose bias is the share of the density that it has then (Rosenblatt's transform). Both are compared by Kolmogorov's
distance. The rows' own conditions, lapses and deadlines are thereby allowed for.
"""

import numpy as np

from .likelihood import Likelihood, Made

# So many rows tell a distance to about 0.03.
_MOST_ROWS = 1_000
# A distance is reported if it is over this, which a usual misfit of real data is not; and if it is over the second,
# divided by the root of the trials. `benchmarks/run intervals` counts how often data from the model pass both.
_FAR = 0.15
_SURPRISING = 1.5


def distances(likelihood: Likelihood, made: Made, key: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Of the times and of the choices, as shares of the rows that were used; and those rows."""
    rng = np.random.default_rng(0)
    rt, response, *_ = likelihood.rows
    rows = np.sort(rng.permutation(len(rt))[:_MOST_ROWS])
    later, upper = likelihood.expected(made, key, rows)
    # A row that was cut off would have come at any later time.
    later = np.where(np.isnan(rt[rows]), rng.uniform(size=len(rows)) * later, later)
    order = np.argsort(-later)
    times = np.abs(1 - later[order] - (np.arange(len(rows)) + 0.5) / len(rows)).max() + 0.5 / len(rows)
    surprises = np.where(response[rows] == 0, 0, np.nan_to_num((response[rows] > 0) - upper))
    return float(times), float(np.abs(surprises[order].cumsum()).max() / len(rows)), rows


def misfit_doubts(likelihood: Likelihood, made: Made, key: np.ndarray, composite: bool) -> list[str]:
    times, choices, rows = distances(likelihood, made, key)
    independent = len(np.unique(likelihood.rows.trial[rows])) if composite else len(rows)
    if not max(times, choices) > max(_FAR, _SURPRISING / independent**0.5):
        return []
    what = "times" if times >= choices else "choices, by their times,"
    return [
        f"The fitted {what} are far from the observed ones: their distributions differ by {max(times, choices):.0%} "
        "of the rows. Check that every row is a trial, and that no code stands for a missing response; drop any others "
        "with --where. Or free more parameters, or allow for lapses. plot.predictive, or --plot, shows the misfit."
    ]
