"""`log_likelihood` and `fit`."""

import contextlib
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas

from .._common.inputs import count, key_words, known_keys, number
from .._common.per_trial import GivenLevel
from .._common.types import Key
from .._engine.devices import Machine
from .._engine.noise import fresh_key
from .._fit.data import Data, as_trials
from .._fit.fitted import Fit
from .._fit.likelihood import Distribution, Likelihood, Options
from .._fit.maximum import Maximizer, Spread
from .._fit.rows import Parameters, trial_numbers, where
from .._fit.simulated import known_conditions, usual_step
from .._models.base import Model, check_model
from .._results.provenance import Call
from .._run.assess import warned
from .._run.progress import progress_bar

Make = Callable[
    [dict[str, float], pandas.DataFrame], tuple[Model, GivenLevel] | tuple[Model, GivenLevel, GivenLevel | None]
]


def log_likelihood(
    model: Model,
    threshold: GivenLevel,
    data: Data,
    key: Key = 0,
    *,
    lower: GivenLevel | None = None,
    lapse: float | jax.Array = 0.0,
    lapse_time: Distribution | None = None,
    deadline: float | None = None,
    max_time: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
) -> np.ndarray | jax.Array:
    """The log density of each row's time and choice, under a `CoupledDDM` or a `CoupledOU`.

    It is pure JAX in the model, the thresholds, `lapse` and `key`, for use under jit and grad; `data` must be known.
    A plain DDM has its exact series. Any other is simulated, smoothly for a given `key`. On a network each row has
    its own node's density, so the sum is a *composite* likelihood: its peak is right, but its width is too narrow.

    Args:
        data: a row for each trial and node, with `rt`, `response`, and for a network `trial` and `node`. It is read
            as by `read_trials`. Row i of a `PerTrial` goes with the i-th row of one decider's data, or with a
            network's i-th trial in sorted order.
        lapse: the share of responses that are guesses: either choice, at a time of the law `lapse_time`, which is
            exponential of rate 1 by default.
        deadline: the time on the clock by which a row without an `rt` had no response.
        max_time: or the time, as in `sample`, by which it had no decision. That leaves out the non-decision time.
        dt: the step of the simulation. By default it follows from the data and the coupling, so give it to keep
            the noise the same across couplings.
        paths: the simulated paths behind each density; from 256 to 8,192 by default.

    Examples:
        >>> one = jd.CoupledDDM(jd.graphs.builtin("single"), drift=1.0)
        >>> print(jd.log_likelihood(one, 1.0, {"rt": [0.5, 0.5], "response": [1, -1]}).round(2))
        [-0.13 -2.13]
    """
    options = Options(lapse_time, max_time, deadline, dt, paths)
    return Likelihood(as_trials(data, False), model, threshold, lower, options)(model, threshold, lower, lapse, key)


class _Made(NamedTuple):
    model: Model
    threshold: GivenLevel
    lower: GivenLevel | None
    lapse: float


def fit(
    make: Make,
    data: Data,
    initial: Mapping[str, float],
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    lapse: float | str = 0.0,
    lapse_time: Distribution | None = None,
    deadline: float | None = None,
    max_time: float | None = None,
    key: Key = 0,
    dt: float | None = None,
    paths: int | None = None,
    max_steps: int = 200,
    progress: bool = True,
) -> Fit:
    """The parameters that make observed choices and times likeliest, with standard errors.

    Args:
        make: from a dict of parameters and a table to a model and its threshold, and perhaps its lower threshold.
            The table has a row for each trial, with the columns that are constant within a trial.
        initial: a first value of each parameter, by name.
        bounds: the least and greatest value of some of them; None for no limit. One that `make` cannot take below
            0 is bounded there already.
        lapse: as in `log_likelihood`, as are the other arguments; or the name of the parameter that holds it.

    Warns:
        DoubtfulResultWarning: if it did not converge, a parameter is on a bound, or some cannot be told apart.

    Examples:
        >>> one = jd.graphs.builtin("single")
        >>> data = jd.sample(jd.CoupledDDM(one, drift=1.0), 0.8, trials=10_000)
        >>> fitted = jd.fit(lambda p, _: (jd.CoupledDDM(one, p["v"]), p["a"]), data, {"v": 0.5, "a": 1.0})
        >>> print(round(fitted.params["v"], 1), round(fitted.params["a"], 1))
        1.0 0.8
    """
    if not isinstance(initial, Mapping) or not initial:
        raise ValueError(f"initial is {initial!r}. Pass a dict with a first value for each parameter.")
    names = list(initial)
    point = np.array([number(value, f"initial[{name!r}]", "finite") for name, value in initial.items()])
    known_keys([lapse] if isinstance(lapse, str) else [], names, "lapse")
    table = as_trials(data, True)
    options = Options(lapse_time, max_time, deadline, dt, paths)
    words = key_words(key)
    several = "node" in table and len(set(table["node"])) > 1
    trials = _one_row_each(table) if several else table
    max_steps = count(max_steps, "max_steps")

    def made(point: np.ndarray) -> _Made:
        values = dict(zip(names, point.tolist(), strict=True))
        found: Any = make(values, trials)
        if not isinstance(found, tuple) or len(found) not in (2, 3):
            raise ValueError(f"make returned a {type(found).__name__}. Return the model and its threshold, as a pair.")
        return _Made._make([*(*found, None)[:3], values[lapse] if isinstance(lapse, str) else lapse])

    # The data may hold just one of a network's nodes.
    if not several and len(check_model(made(point).model, True).nodes) > 1:
        trials = _one_row_each(table)
    likelihood = Likelihood(table, *made(point)[:3], options)
    limits = _limits(made, names, point, bounds or {}, lapse)
    with progress_bar(progress, " evaluations") as bar, ThreadPoolExecutor(Machine.current().threads) as pool:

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
        point, scores, converged = search.climb(point, max_steps)
        if (
            noisy
            and dt is None
            and (needed := usual_step(Parameters(*made(point)[:3]), likelihood.rows.rt)) < likelihood.settings.dt / 1.5
        ):
            likelihood.settings = likelihood.settings._replace(dt=needed)
            point, scores, converged = search.climb(point, max_steps)
        best = made(point)
        spread = search.spread(point, scores, likelihood.rows.trial if len(best.model.nodes) > 1 else None)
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
            *_step_doubts(likelihood, best, words),
        ),
        _rows=likelihood.rows,
        _options=options,
    )
    object.__setattr__(fitted, "_call", Call.of("fit", best._asdict() | {"key": key}))
    return warned(fitted)


def _one_row_each(table: pandas.DataFrame) -> pandas.DataFrame:
    groups = table.groupby(trial_numbers(table, True))
    return (
        groups.first()
        .loc[:, (groups.nunique(dropna=False) == 1).all()]
        .drop(columns=["rt", "response"], errors="ignore")
    )


def _limits(
    made: Callable[[np.ndarray], _Made],
    names: list[str],
    point: np.ndarray,
    bounds: Mapping[str, Any],
    lapse: float | str,
) -> np.ndarray:
    known_keys(bounds, names, "bounds")

    def exists(index: int, value: float) -> bool:
        try:
            values = Parameters(*made(np.where(np.arange(len(point)) == index, value, point))[:3])
        except (ValueError, ZeroDivisionError):
            return False
        return bool((values.room(*np.zeros((2, 1), int)) > 0).all())

    limits = np.array([[-np.inf], [np.inf]]) * np.ones(len(names))
    for index, name in enumerate(names):
        if name == lapse:
            limits[:, index] = 0, 0.999
        elif point[index] >= 0 and not exists(index, -1e-6 * (point[index] or 1)):
            limits[0, index] = 0 if exists(index, 0) else 1e-6 * point[index]
        if np.shape(pair := bounds.get(name, (None, None))) != (2,):
            raise ValueError(
                f"bounds[{name!r}] is {pair!r}. Give the least and the greatest value, or None for either."
            )
        limits[:, index] = np.clip(
            [-np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]], *limits[:, index]
        )
        if not limits[0, index] <= point[index] <= limits[1, index] or limits[0, index] == limits[1, index]:
            raise ValueError(
                f"{name!r} begins at {point[index]:g}, with the bounds {limits[0, index]:g} and {limits[1, index]:g}. "
                "Begin between them."
            )
    return limits


def _prepare(
    likelihood: Likelihood, made: Callable[[np.ndarray], _Made], point: np.ndarray, limits: np.ndarray
) -> bool:
    """Trials that are alike at first, as under a gain of 0, may differ later. Returns whether it is simulated."""
    tried = [Parameters(*made(point)[:3])]
    rng = np.random.default_rng(0)
    for index in range(len(point)):
        for sign in (1, -1):
            move = sign * rng.uniform(0.01, 0.02) * (abs(point[index]) or 0.1) * (np.arange(len(point)) <= index)
            with contextlib.suppress(ValueError):
                tried.append(Parameters(*made(np.clip(point + move, *limits))[:3]))
    conditions = known_conditions([table for values in tried for table in values.shaping])
    likelihood.settings = likelihood.settings._replace(conditions=conditions)
    return not all(values.is_plain for values in tried)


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


def _step_doubts(likelihood: Likelihood, best: _Made, key: Key) -> list[str]:
    try:
        likelihood(*best, key)
    except ValueError as error:
        return [f"The estimates are biased by the simulation's step. {error}"]
    return []
