"""`log_likelihood` and `fit`."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import numpy as np
import pandas

from .._base.inputs import count, doubt, key_words, known_keys
from .._base.per_trial import GivenLevel
from .._base.types import Key
from .._fit.data import Data, as_trials
from .._fit.each import fit_each
from .._fit.fitted import Fit
from .._fit.likelihood import Distribution, Likelihood, Options
from .._fit.single import Make, Search, fit_one
from .._models.base import Model
from .._montecarlo.progress import progress_bar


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
        doubt(likelihood.unresolved)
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
            doubt(text)
    return fitted
