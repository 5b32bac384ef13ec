"""`log_likelihood` and `fit`."""

import contextlib
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import pandas

from .._base.devices import Machine
from .._base.inputs import count, key_words, known_keys, number, warn
from .._base.interrupts import thread_pool
from .._base.per_trial import GivenLevel
from .._base.types import Key
from .._models.base import Model, check_model
from .._montecarlo.progress import Progress, progress_bar
from .._results.labelled import Call
from .._stepping.noise import fresh_key
from .data import Data, as_trials
from .diagnostics import data_warnings, make_warnings, misfit_warnings, peak_warnings, profile_warnings, step_warnings
from .fitted import Fit, counts_nodes_apart, fit_each
from .likelihood import Distribution, Likelihood, Made, Options
from .maximum import Maximizer, highest_peak
from .profile import HigherPointError, profiles
from .rows import Parameters, trial_numbers, where
from .simulated import known_conditions, usual_step

# One fit: its bounds, its peak, its standard errors and its warnings.

# A profile may find higher ground, from which the search climbs again, this many times at most.
_MOST_CLIMBS = 4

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
    """With its warnings in the result alone."""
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
        of_the_step = []
        for _ in range(_MOST_CLIMBS):
            of_the_step = step_warnings(likelihood, made(point), words)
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
            *peak_warnings(names, point, converged, spread, search.on_bound(point, scores.sum(0))),
            *profile_warnings(names, spread, profiled, composite),
            *rivals,
            *of_the_step,
            *data_warnings(likelihood),
            *misfit_warnings(likelihood, best, words, composite),
            *make_warnings(refusals),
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


# The public functions.


def log_likelihood(
    model: Model,
    threshold: GivenLevel,
    data: Data,
    key: Key = 0,
    *,
    lower: GivenLevel | None = None,
    lapse: float | jax.Array = 0.0,
    lapse_time: Distribution | None = None,
    deadline: float | str | None = None,
    max_time: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    silent: Literal["upper", "lower"] | None = None,
) -> np.ndarray | jax.Array:
    """The log density of each row's time and choice, under a `CoupledDDM`, a `CoupledOU` or a `SocialDDM`.

    It is pure JAX in the model, the thresholds, `lapse` and `key`, for use under jit and grad; `data` must be known.
    A plain DDM and a `SocialDDM` without kicks are exact. Any other is simulated, smoothly for a given `key`. Where
    nodes share evidence each row has its own node's density, so the sum is a *composite* likelihood: its peak is
    right, but its width is too narrow.

    Args:
        data: a row for each trial and node, with `rt`, `response`, and for a network `trial` and `node`. It is read
            as by `read_trials`. Row i of a `PerTrial` goes with the i-th row of one decider's data, or with a
            network's i-th trial in sorted order.
        lapse: the share of responses that are guesses: either choice, at a time of the law `lapse_time`, which is
            exponential of rate 1 by default.
        deadline: the time on the clock by which a row without an `rt` had no response; or the name of a column
            that holds each row's.
        max_time: or the time, as in `sample`, by which it had no decision. That leaves out the non-decision time.
        dt: the step of the simulation. By default it follows from the data and the coupling, so give it to keep
            the noise the same across couplings.
        paths: the simulated paths behind each density; from 256 to 8,192 by default.
        silent: for go/no-go, the choice that is made by not responding. A row without an `rt` may be that one.

    Examples:
        >>> one = jd.CoupledDDM(jd.graphs.builtin("single"), drift=1.0)
        >>> print(jd.log_likelihood(one, 1.0, {"rt": [0.5, 0.5], "response": [1, -1]}).round(2))
        [-0.13 -2.13]
    """
    options = Options(lapse_time, max_time, deadline, dt, paths, silent)
    likelihood = Likelihood(as_trials(data, False), model, threshold, lower, options)
    logs = likelihood(model, threshold, lower, lapse, key)
    if likelihood.unresolved:
        warn(likelihood.unresolved)
    return logs


def fit(
    make: Make,
    data: Data,
    initial: Mapping[str, float] | Callable[[pandas.DataFrame], Mapping[str, float]],
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    lapse: float | str = 0.0,
    lapse_time: Distribution | None = None,
    deadline: float | str | None = None,
    max_time: float | None = None,
    key: Key = 0,
    dt: float | None = None,
    paths: int | None = None,
    max_steps: int = 200,
    progress: bool = True,
    each: str | None = None,
    silent: Literal["upper", "lower"] | None = None,
) -> Any:
    """The parameters that make observed choices and times likeliest, with standard errors, as a `Fit`.

    It climbs from several places, and keeps the highest peak.

    Args:
        make: from a dict of parameters and a table to a model and its threshold, and perhaps its lower threshold.
            The table has a row for each trial, with the columns that are constant within a trial.
        initial: a first value of each parameter, by name; or a function that gives those from the data.
        bounds: the least and greatest value of some of them; None for no limit. One that `make` cannot take below
            0 is bounded there already.
        lapse: as in `log_likelihood`, as are the other arguments; or the name of the parameter that holds it.
        each: the column of subjects, who are then fitted one by one. The result is `Fits`.

    Warns:
        DoubtfulResultWarning: if it did not converge, peaks compete, a parameter is on a bound, some cannot be told
            apart, or `make` raised a `ValueError` of its own.

    Examples:
        >>> one = jd.graphs.builtin("single")
        >>> data = jd.sample(jd.CoupledDDM(one, drift=1.0), 0.8, trials=10_000)
        >>> fitted = jd.fit(lambda p, _: (jd.CoupledDDM(one, p["v"]), p["a"]), data, {"v": 0.5, "a": 1.0})
        >>> print(round(fitted.params["v"], 1), round(fitted.params["a"], 1))
        1.0 0.8
    """
    table = as_trials(data, strict=silent is None)
    options = Options(lapse_time, max_time, deadline, dt, paths, silent)
    search = Search(make, bounds or {}, lapse, options, key_words(key), count(max_steps, "max_steps"))

    def first_values(rows: pandas.DataFrame) -> Mapping[str, float]:
        values = initial(rows) if callable(initial) else initial
        if not isinstance(values, Mapping) or not values:
            raise ValueError(f"initial is {values!r}. Pass a dict with a first value for each parameter.")
        return values

    # A subject may lack a condition, and so a parameter.
    known_keys(search.bounds, list(first_values(table)), "bounds")
    with progress_bar(progress, " evaluations") as bar:

        def one(rows: pandas.DataFrame) -> Fit:
            return fit_one(rows, first_values(rows), search, bar)

        fitted = one(table) if each is None else fit_each(table, each, one)
    # Those about the reading of the data were raised then.
    for text in fitted.warnings:
        if text not in table.attrs["doubts"]:
            warn(text)
    return fitted
