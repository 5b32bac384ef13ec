"""The likelihood of each row: a decision, delayed by the non-decision time, or else a lapse."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import pandas
import scipy.stats
from jaxtyping import Array
from numpy.polynomial import legendre

from .._common.inputs import checked, count, is_traced, key_words, namespace, number
from .._common.per_trial import GivenLevel, trial_count
from .._common.types import Floats, Key
from .._models.base import Model
from .exact import exact, log_mean
from .rows import Parameters, picked, rows_of, where
from .simulated import Settings, Simulated, check_supported, known_conditions, usual_step

# It stands for the log of 0, whose gradients would be NaN.
_NEVER = -1e30


class Distribution(Protocol):
    """A SciPy distribution, such as `scipy.stats.uniform(0, 3)`."""

    def logpdf(self, x: np.ndarray, /) -> Floats: ...
    def logsf(self, x: float, /) -> Floats: ...
    def rvs(self, *, size: int, random_state: np.random.Generator) -> Floats: ...


class Options(NamedTuple):
    """How the data were gathered, and how finely to simulate. As `log_likelihood` takes them."""

    lapse_time: Distribution | None = None
    max_time: float | None = None
    deadline: float | None = None
    dt: float | None = None
    paths: int | None = None

    @property
    def law(self) -> Distribution:
        return scipy.stats.expon() if self.lapse_time is None else self.lapse_time  # pyright: ignore


Logs = Callable[[Floats, np.ndarray, np.ndarray, np.ndarray, np.ndarray | None], Floats]


class Likelihood:
    """All that is fixed by the data and by a first model. Calls with other values then compile nothing."""

    def __init__(
        self, table: pandas.DataFrame, model: Model, threshold: GivenLevel, lower: GivenLevel | None, options: Options
    ) -> None:
        values = Parameters(model, threshold, lower)
        self.table = table
        self.options = options
        self.rows = rows = rows_of(table, values.nodes, trial_count(model, threshold, lower))
        if options.max_time is not None and options.deadline is not None:
            raise ValueError("Both max_time and deadline are given. Pass the one at which trials were cut off.")
        name = "deadline" if options.max_time is None else "max_time"
        self.cutoff = None if getattr(options, name) is None else number(getattr(options, name), name)
        for place in np.flatnonzero(np.isnan(rows.rt) & (self.cutoff is None))[:1]:
            raise ValueError(
                f"At {where(table, place)} there is no time. Pass the deadline or max_time that cut it off, or drop it."
            )
        for place in np.flatnonzero(rows.rt > (options.deadline or np.inf))[:1]:
            raise ValueError(
                f"At {where(table, place)} the time is {rows.rt[place]:g}, past the deadline. Mend either."
            )
        if not all(hasattr(options.law, each) for each in ("logpdf", "logsf")):
            raise ValueError(
                f"lapse_time is {options.lapse_time!r}. Pass a SciPy distribution, such as scipy.stats.uniform(0, 3)."
            )
        either = options.law.logpdf(np.nan_to_num(rows.rt)) - np.log(2) * (rows.response != 0)
        self._lapses = np.maximum(np.where(np.isnan(rows.rt), options.law.logsf(self.cutoff or 0.0), either), _NEVER)
        paths = None if options.paths is None else -(-count(options.paths, "paths", 16, 2**17) // 4) * 4
        dt = usual_step(values, rows.rt) if options.dt is None else number(options.dt, "dt")
        self.settings = Settings(dt, paths, known_conditions(values.shaping))

    def __call__(
        self,
        model: Model,
        threshold: GivenLevel,
        lower: GivenLevel | None,
        lapse: float | Array,
        key: Key,
        strict: bool = True,
    ) -> Floats:
        values = Parameters(model, threshold, lower)
        (rt, response, node, trial) = self.rows
        share = checked(lapse, "lapse", "non-negative")
        room = values.room(trial, node)
        if not is_traced(share) and (share.ndim or share >= 1):
            raise ValueError(f"lapse is {share}. Use one number from 0 to under 1.")
        for place in [] if is_traced(room) else np.flatnonzero(~(room > 0))[:1]:
            raise ValueError(
                f"For {where(self.table, place)}, the start is on or outside the thresholds, give or take half of "
                "start_range. Move the start or the thresholds so that lower < start < threshold."
            )
        logs_of = self._method(values, key, strict)
        # A time without its response is of either choice.
        answered = np.flatnonzero(~np.isnan(rt))
        cut = np.flatnonzero(np.isnan(rt))
        unknown = np.flatnonzero(response[answered] == 0)
        rows = np.r_[answered, answered[unknown]]
        choice = np.r_[np.where(response[answered] < 0, -1, 1), -np.ones_like(unknown)]
        logs = self._delayed(values, logs_of, rows, rt[rows], choice)
        xp = namespace(logs, share, room)
        if len(unknown):
            other = np.full(len(answered), len(rows))
            other[unknown] = np.arange(len(answered), len(rows))
            logs = xp.logaddexp(logs[: len(answered)], xp.append(logs, _NEVER)[other])
        if len(cut):
            lasting = self._delayed(values, logs_of, cut, np.full(len(cut), self.cutoff), None)
            logs = xp.concatenate([logs, lasting])[np.argsort(np.r_[answered, cut])]
        if is_traced(share):
            lapses = xp.where(share > 0, self._lapses + xp.log(xp.where(share > 0, share, 1)), _NEVER)
            logs = xp.logaddexp(logs + xp.log1p(-share), lapses)
        elif share:
            logs = xp.logaddexp(logs + np.log1p(-share), self._lapses + np.log(share))
        return xp.where((logs > _NEVER / 100) & (room > 0) | xp.isnan(logs), logs, -np.inf)

    def _method(self, values: Parameters, key: Key, strict: bool) -> Logs:
        if not is_traced(values.noise) and not values.noise.all():
            raise ValueError(
                "noise is 0 at some node, whose times then have no density here. Give it a positive noise."
            )
        if values.is_plain:
            return lambda times, _, *rest: exact(values, times, *rest)
        check_supported(values)
        return Simulated(values, self.settings, key_words(key), strict)

    def _delayed(
        self, values: Parameters, logs_of: Logs, rows: np.ndarray, rt: np.ndarray, choice: np.ndarray | None
    ) -> Floats:
        """Averaged over the non-decision time, which `max_time` does not count."""
        node = self.rows.node[rows]
        trial = self.rows.trial[rows]
        latest = rt
        time = rt[:, None]
        weights = np.ones((1, 1))
        if choice is not None or self.options.deadline is not None:
            time = time - picked(values.delay, trial, node)[:, None]
            if values.delay_range is not None:
                xp = namespace(time, values.delay_range)
                (places, weights) = legendre.leggauss(24 if values.is_plain else 12)
                width = xp.maximum(values.delay_range[node, None], 1e-9)
                # A density is 0 before time 0, so the places go where it is not.
                share = 1.0 if choice is None else xp.clip(time / width + 0.5, 1e-6, 1)
                time = time + width / 2 * (1 - share + share * places)
                weights = weights / 2 * share
        xp = namespace(time)
        begun = time > 1e-6 * rt[:, None]
        logs = logs_of(xp.where(begun, time, rt[:, None]), latest, trial, node, choice)
        return log_mean(namespace(logs, time).where(begun, logs, 0.0 if choice is None else _NEVER), weights)
