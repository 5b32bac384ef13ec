"""One fit: its bounds, its peak, its standard errors and its doubts."""

import contextlib
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas

from .._base.devices import Machine
from .._base.inputs import known_keys, list_nodes, number
from .._base.interrupts import thread_pool
from .._base.per_trial import GivenLevel
from .._models.base import Model, check_model
from .._montecarlo.progress import Progress
from .._results.labelled import Call
from .._stepping.noise import fresh_key
from .columns import MOST_SECONDS
from .fitted import Fit, counts_nodes_apart
from .likelihood import AT_DEADLINE, Likelihood, Made, Options, no_go_advice
from .maximum import Maximizer, Spread
from .misfit import misfit_doubts
from .misread import of_a_clock
from .peaks import highest_peak
from .profile import HigherPointError, Profiles, profiles
from .rows import Parameters, trial_numbers, where
from .simulated import known_conditions, usual_step

# So many rows at the very same longest time are no accident.
_FEWEST_TIED = 2
# A cutoff so many times the longest time would have cut off no trial.
_FAR_BEYOND = 10
# A profile may find higher ground, from which the search climbs again, so many times at most.
_MOST_CLIMBS = 4
# A standard error misleads if an end of the 95% interval is so many times as far off as it implies.
# A composite likelihood's interval is itself only right near a parabola, so it is doubted sooner.
_MISLEADING = {False: 3.0, True: 1.6}

Make = Callable[
    [dict[str, float], pandas.DataFrame], tuple[Model, GivenLevel] | tuple[Model, GivenLevel, GivenLevel | None]
]


class Search(NamedTuple):
    """As `fit` takes them, but checked."""

    make: Make
    bounds: Mapping[str, Any]
    lapse: float | str
    options: Options
    key: np.ndarray
    max_steps: int


def _is_ours(error: ValueError) -> bool:
    """Whether one of our own checks raised it."""
    return Path(traceback.extract_tb(error.__traceback__)[-1].filename).is_relative_to(Path(__file__).parent.parent)


def fit_one(table: pandas.DataFrame, initial: Mapping[str, float], given: Search, bar: Progress) -> Fit:
    """With its doubts in the result alone."""
    make, bounds, lapse, options, words, max_steps = given
    names = list(initial)
    point = np.array([number(value, f"initial[{name!r}]", "finite") for name, value in initial.items()])
    known_keys([lapse] if isinstance(lapse, str) else [], names, "lapse")
    several = "node" in table and len(set(table["node"])) > 1
    trials = _one_row_each(table) if several else table
    refusals: dict[str, dict[str, float]] = {}

    def made(point: np.ndarray) -> Made:
        values = dict(zip(names, point.tolist(), strict=True))
        try:
            found: Any = make(values, trials)
        except ValueError as error:
            if not _is_ours(error):
                refusals.setdefault(str(error), values)
            raise
        if not isinstance(found, tuple) or len(found) not in (2, 3):
            raise ValueError(f"make returned a {type(found).__name__}. Return the model and its threshold, as a pair.")
        return Made._make([*(*found, None)[:3], values[lapse] if isinstance(lapse, str) else lapse])

    # The data may hold just one of a network's nodes.
    if not several and len(check_model(made(point).model, True).nodes) > 1:
        trials = _one_row_each(table)
    likelihood = Likelihood(table, *made(point)[:3], options)
    limits = _limits(made, names, point, bounds, lapse)
    with thread_pool(Machine.current().threads) as pool:

        def rows(point: np.ndarray, replicate: int) -> np.ndarray | None:
            bar.advance(1)
            try:
                # On the way, any values may be tried, however long the step is for them.
                return likelihood(*made(point), fresh_key(words, replicate) if replicate else words, strict=False)
            except ValueError:  # no model has these values
                return None

        noisy = _prepare(likelihood, made, point, limits)
        _check_start(likelihood, likelihood(*made(point), words))
        search = Maximizer(rows, limits, point, noisy, pool)
        (point, scores, converged), rivals = highest_peak(search, point, max_steps, likelihood, made, names)
        if (
            likelihood.is_noisy
            and options.dt is None
            and (needed := usual_step(Parameters(*made(point)[:3]), likelihood.rows.rt)) < likelihood.settings.dt / 1.5
        ):
            likelihood.settings = likelihood.settings._replace(dt=needed)
            search.forget()
            point, scores, converged = search.climb(point, max_steps)
        composite = counts_nodes_apart(made(point).model)
        trial = likelihood.rows.trial if composite else None
        step_doubts = []
        for _ in range(_MOST_CLIMBS):
            step_doubts = _step_doubts(likelihood, made(point), words)
            spread = search.spread(point, scores, trial, likelihood.is_noisy)
            try:
                profiled = profiles(search, point, scores, spread, trial) if converged else None
                break
            except HigherPointError as higher:
                point, scores, converged = search.climb(higher.point, max_steps)
        else:
            spread, profiled, converged = search.spread(point, scores, trial, likelihood.is_noisy), None, False
        best = made(point)
        total = search.total(point)
    fitted = Fit(
        params=dict(zip(names, point.tolist(), strict=True)),
        se=dict(zip(names, np.sqrt(spread.covariance.diagonal()).tolist(), strict=True)),
        covariance=spread.covariance,
        log_likelihood=total,
        aic=2 * (spread.effective_parameters - total),
        converged=converged,
        **best._asdict(),
        data=table,
        warnings=(
            *_doubts(names, point, converged, spread, search.on_bound(point, scores.sum(0))),
            *_profile_doubts(names, spread, profiled, composite),
            *rivals,
            *step_doubts,
            *_data_doubts(likelihood),
            *misfit_doubts(likelihood, best, words, composite),
            *_make_doubts(refusals),
        ),
        _rows=likelihood.rows,
        _options=options,
        _cutoffs=likelihood.cutoffs,
        _profiles=profiled,
        _logs=search.logs(point),
        _plausible=tuple(map(made, profiled.points)) if composite and profiled else (),
    )
    object.__setattr__(fitted, "_call", Call.of("fit", best._asdict() | {"key": words}))
    return fitted


def _one_row_each(table: pandas.DataFrame) -> pandas.DataFrame:
    groups = table.groupby(trial_numbers(table, True))
    return (
        groups.first()
        .loc[:, (groups.nunique(dropna=False) == 1).all()]
        .drop(columns=["rt", "response"], errors="ignore")
    )


def _limits(
    made: Callable[[np.ndarray], Made],
    names: list[str],
    point: np.ndarray,
    bounds: Mapping[str, Any],
    lapse: float | str,
) -> np.ndarray:

    def exists(index: int, value: float) -> bool:
        try:
            values = Parameters(*made(np.where(np.arange(len(point)) == index, value, point))[:3])
        except (ValueError, ZeroDivisionError):
            return False
        return bool((values.room(*np.zeros((2, 1), int)) > 0).all())

    limits = np.array([[-np.inf], [np.inf]]) * np.ones(len(names))
    for index, name in enumerate(names):
        if np.shape(pair := bounds.get(name, (None, None))) != (2,):
            raise ValueError(
                f"bounds[{name!r}] is {pair!r}. Give the least and the greatest value, or None for either."
            )
        # Values outside the user's own bounds are never tried.
        may_be_zero = pair[0] is None or pair[0] <= 0
        may_be_negative = pair[0] is None or pair[0] < 0
        if name == lapse:
            limits[:, index] = 0, 0.999
        elif point[index] >= 0 and may_be_zero and not (may_be_negative and exists(index, -1e-6 * (point[index] or 1))):
            limits[0, index] = 0 if exists(index, 0) else 1e-6 * point[index]
        limits[:, index] = np.clip(
            [-np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]], *limits[:, index]
        )
        if not limits[0, index] <= point[index] <= limits[1, index] or limits[0, index] == limits[1, index]:
            raise ValueError(
                f"{name!r} begins at {point[index]:g}, with the bounds {limits[0, index]:g} and {limits[1, index]:g}. "
                "Begin between them."
            )
    return limits


def _prepare(likelihood: Likelihood, made: Callable[[np.ndarray], Made], point: np.ndarray, limits: np.ndarray) -> bool:
    """Trials that are alike at first, as under a gain of 0, may differ later. Returns whether it is not exact."""
    tried = [Parameters(*made(point)[:3])]
    rng = np.random.default_rng(0)
    for index in range(len(point)):
        for sign in (1, -1):
            move = sign * rng.uniform(0.01, 0.02) * (abs(point[index]) or 0.1) * (np.arange(len(point)) <= index)
            with contextlib.suppress(ValueError):
                tried.append(Parameters(*made(np.clip(point + move, *limits))[:3]))
    conditions = known_conditions([table for values in tried for table in values.shaping])
    likelihood.settings = likelihood.settings._replace(conditions=conditions)
    return not all(values.is_exact for values in tried)


def _check_start(likelihood: Likelihood, logs: np.ndarray) -> None:
    for place in np.flatnonzero(~np.isfinite(logs))[:1]:
        raise ValueError(
            f"At the initial values, the time {likelihood.rows.rt[place]:g} at {where(likelihood.table, place)} is "
            "impossible. Begin with a non-decision time below every time, and thresholds that meet after them all; "
            "or allow for lapses, as with lapse=0.02."
        )


def _doubts(
    names: list[str], point: np.ndarray, converged: bool, spread: Spread, bounded: np.ndarray
) -> tuple[str, ...]:
    doubts = [] if converged else ["The fit did not converge. Try other initial values, or a larger max_steps."]
    doubts += [
        f"{names[index]!r} sits on its bound, {point[index]:.4g}, so it has no standard error, "
        "and the others' take it as fixed."
        for index in np.flatnonzero(bounded)
    ]
    for group in spread.tangled:
        listed = " and ".join(repr(names[index]) for index in group)
        doubts.append(
            f"The data cannot tell {listed} apart. Fix one."
            if group[1:]
            else f"{listed} changes nothing. Use it in the model, or leave it out."
        )
    if converged and not spread.is_peak:
        doubts.append("The likelihood is no smooth peak here, so the standard errors are rough. Free fewer parameters.")
    if spread.noise_share.max() > 0.75:
        name = names[int(spread.noise_share.argmax())]
        doubts.append(f"Most of the standard error of {name!r} is the simulation's noise. More paths= would narrow it.")
    return tuple(doubts)


def _profile_doubts(names: list[str], spread: Spread, profiled: Profiles | None, composite: bool) -> list[str]:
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


def _step_doubts(likelihood: Likelihood, best: Made, key: np.ndarray) -> list[str]:
    try:
        likelihood(*best, key)
    except ValueError as error:
        return [f"The estimates are biased by the simulation's step. {error}"]
    return [likelihood.unresolved] if likelihood.unresolved else []


def _data_doubts(likelihood: Likelihood) -> list[str]:
    rows, table, options = likelihood.rows, likelihood.table, likelihood.options
    doubts = list(dict.fromkeys([*table.attrs["doubts"], *of_a_clock(table)]))
    latest = np.nanmax(rows.rt)
    cutoffs = likelihood.cutoffs[np.isnan(rows.rt)]
    if len(cutoffs) and not options.silent:
        if cutoffs.min() > max(MOST_SECONDS, _FAR_BEYOND * latest):
            doubts.append(
                f"Trials were cut off at {cutoffs.min():g}, and the longest time is {latest:g}. A deadline is in "
                f"seconds: if that is in milliseconds, pass {cutoffs.min() / 1_000:g}."
            )
        if table.attrs.get("has_hddm_code") and len(set(rows.response) - {0}) == 1:
            doubts.append(f"Rows without a time count as cut off. {no_go_advice(rows, table)}")
    # Programs often log a trial that timed out with the deadline as its time, give or take their clock's jitter.
    tied = rows.rt == latest
    keyless = (rows.response == 0) & (rows.rt >= (1 - AT_DEADLINE) * latest)
    at_cutoff = (likelihood.cutoffs[tied] == latest).all()
    is_suspect = tied.sum() >= _FEWEST_TIED and (at_cutoff or not rows.response[tied].any())
    if is_suspect or keyless.sum() >= _FEWEST_TIED:
        fix = "Pass that as the deadline" if np.isinf(likelihood.cutoffs[tied]).all() else "Leave their responses blank"
        count = (tied | keyless).sum()
        doubts.append(
            f"{count:,} rows have the longest time, {latest:g}, and count as decisions. {fix}, if they timed out."
        )
    return doubts


def _make_doubts(refusals: dict[str, dict[str, float]]) -> list[str]:
    return [
        f"Your function raised a ValueError, so such values were taken to be out of bounds: {text!r}, at "
        f"{', '.join(f'{name}={value:.4g}' for name, value in values.items())}. If that is meant, pass bounds= instead."
        for text, values in list(refusals.items())[:1]
    ]
