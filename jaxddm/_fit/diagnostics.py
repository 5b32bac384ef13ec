"""The warnings of a fit: about its peak, about its data, and about how far apart the two are.

Under the true model, the chance of a response before each observed time is uniform from 0 to 1, and each choice is a
coin whose bias is the share of the density that it has then (Rosenblatt's transform). Both are compared by Kolmogorov's
distance. The rows' own conditions, lapses and deadlines are thereby allowed for.
"""

import numpy as np

from .._base.inputs import list_nodes
from .columns import MOST_SECONDS
from .likelihood import AT_DEADLINE, Likelihood, Made, no_go_advice
from .maximum import Spread
from .profile import Profiles
from .screens import of_a_clock

# This many rows at the very same longest time are no accident.
_FEWEST_TIED = 2
# A cutoff this many times the longest time would have cut off no trial.
_FAR_BEYOND = 10
# A standard error misleads if an end of the 95% interval is this many times as far off as it implies.
# A composite likelihood's interval is itself only right near a parabola, so it is doubted sooner.
_MISLEADING = {False: 3.0, True: 1.6}


def peak_warnings(
    names: list[str], point: np.ndarray, converged: bool, spread: Spread, bounded: np.ndarray
) -> tuple[str, ...]:
    warnings = [] if converged else ["The fit did not converge. Try other initial values, or a larger max_steps."]
    warnings += [
        f"{names[index]!r} sits on its bound, {point[index]:.4g}, so it has no standard error, "
        "and the others' take it as fixed."
        for index in np.flatnonzero(bounded)
    ]
    for group in spread.tangled:
        listed = " and ".join(repr(names[index]) for index in group)
        warnings.append(
            f"The data cannot tell {listed} apart. Fix one."
            if group[1:]
            else f"{listed} changes nothing. Use it in the model, or leave it out."
        )
    if converged and not spread.is_peak:
        warnings.append(
            "The likelihood is no smooth peak here, so the standard errors are rough. Free fewer parameters."
        )
    if spread.noise_share.max() > 0.75:
        name = names[int(spread.noise_share.argmax())]
        warnings.append(
            f"Most of the standard error of {name!r} is the simulation's noise. More paths= would narrow it."
        )
    return tuple(warnings)


def profile_warnings(names: list[str], spread: Spread, profiled: Profiles | None, composite: bool) -> list[str]:
    if profiled is None:
        return []
    implied = profiled.quantile(0.95) * np.sqrt(spread.covariance.diagonal())
    misleading = [
        names[index] for index in np.flatnonzero(profiled.distances(0.95).max(1) > _MISLEADING[composite] * implied)
    ]
    return [
        f"The likelihood is a long or curved ridge, so the standard error of {list_nodes(misleading)} is too "
        "small. Quote the interval, which follows the ridge"
        + (", though on a network it too may be too narrow" * composite)
        + ". More trials, or fewer free parameters, would straighten it."
    ] * bool(misleading)


def step_warnings(likelihood: Likelihood, best: Made, key: np.ndarray) -> list[str]:
    try:
        likelihood(*best, key)
    except ValueError as error:
        return [f"The estimates are biased by the simulation's step. {error}"]
    return [likelihood.unresolved] if likelihood.unresolved else []


def data_warnings(likelihood: Likelihood) -> list[str]:
    rows, table, options = likelihood.rows, likelihood.table, likelihood.options
    warnings = list(dict.fromkeys([*table.attrs["doubts"], *of_a_clock(table)]))
    latest = np.nanmax(rows.rt)
    cutoffs = likelihood.cutoffs[np.isnan(rows.rt)]
    if len(cutoffs) and not options.silent:
        if cutoffs.min() > max(MOST_SECONDS, _FAR_BEYOND * latest):
            warnings.append(
                f"Trials were cut off at {cutoffs.min():g}, and the longest time is {latest:g}. A deadline is in "
                f"seconds: if that is in milliseconds, pass {cutoffs.min() / 1_000:g}."
            )
        if table.attrs.get("has_hddm_code") and len(set(rows.response) - {0}) == 1:
            warnings.append(f"Rows without a time count as cut off. {no_go_advice(rows, table)}")
    # Programs often log a trial that timed out with the deadline as its time, give or take their clock's jitter.
    tied = rows.rt == latest
    keyless = (rows.response == 0) & (rows.rt >= (1 - AT_DEADLINE) * latest)
    at_cutoff = (likelihood.cutoffs[tied] == latest).all()
    is_suspect = tied.sum() >= _FEWEST_TIED and (at_cutoff or not rows.response[tied].any())
    if is_suspect or keyless.sum() >= _FEWEST_TIED:
        fix = "Pass that as the deadline" if np.isinf(likelihood.cutoffs[tied]).all() else "Leave their responses blank"
        count = (tied | keyless).sum()
        warnings.append(
            f"{count:,} rows have the longest time, {latest:g}, and count as decisions. {fix}, if they timed out."
        )
    return warnings


def make_warnings(refusals: dict[str, dict[str, float]]) -> list[str]:
    return [
        f"Your function raised a ValueError, so such values were taken to be out of bounds: {text!r}, at "
        f"{', '.join(f'{name}={value:.4g}' for name, value in values.items())}. If that is meant, pass bounds= instead."
        for text, values in list(refusals.items())[:1]
    ]


# This many rows tell a distance to about 0.03.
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


def misfit_warnings(likelihood: Likelihood, made: Made, key: np.ndarray, composite: bool) -> list[str]:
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
