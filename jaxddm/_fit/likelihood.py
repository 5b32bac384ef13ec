"""The likelihood of each row: a decision, delayed by the non-decision time, or else a lapse."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
import pandas
import scipy.stats
from jaxtyping import Array

from .._base.inputs import checked, count, is_traced, key_words, namespace, number, one_of
from .._base.interpolate import gauss_rule
from .._base.per_trial import GivenLevel, trial_count
from .._base.types import Floats, Key
from .._models.base import Model
from .columns import MOST_SECONDS, column_for, is_in_ms, texts_of
from .exact import NEVER, exact, log_mean
from .rows import Parameters, Rows, picked, rows_of, where
from .simulated import Settings, Simulated, check_supported, known_conditions, usual_step
from .social import POINTS, Seen, check_social, social
from .solved import Solved, serves

# A row without a response whose time is within this share of the deadline was cut off: programs log their own clocks.
AT_DEADLINE = 0.01
# Points over the non-decision time, for the series and for simulated densities.
_DELAYS = {True: 14, False: 12}
# A density is taken to begin where it is e⁻¹⁵ of what it is at the end of the range of delays.
_NEGLIGIBLE_SURPRISE = 15
_SOCIAL_ERROR = 0.01
# Points over which a simulated density is summed to a chance.
_CHANCE_POINTS = 32
# Multiples of the longest time. Of n responses, about n⁻⁶ would come past the first; the series can go further.
_FOR_EVER = {False: 6, True: 10_000}


class Distribution(Protocol):
    """A SciPy distribution, such as `scipy.stats.uniform(0, 3)`."""

    def logpdf(self, x: np.ndarray, /) -> Floats: ...
    def logsf(self, x: np.ndarray, /) -> Floats: ...
    def rvs(self, *, size: int, random_state: np.random.Generator) -> Floats: ...


class Options(NamedTuple):
    """How the data were gathered, and how finely to simulate. As `log_likelihood` takes them."""

    lapse_time: Distribution | None = None
    max_time: float | None = None
    deadline: float | str | None = None
    dt: float | None = None
    paths: int | None = None
    silent: Literal["upper", "lower"] | None = None

    @property
    def silent_side(self) -> int:
        return 0 if self.silent is None else 1 if one_of(self.silent, "silent", ("upper", "lower")) == "upper" else -1

    @property
    def law(self) -> Distribution:
        return scipy.stats.expon() if self.lapse_time is None else self.lapse_time  # pyright: ignore

    def log_unheard(self, times: np.ndarray) -> Floats:
        """The log chance that a lapse has brought no response by then. It may be of the silent choice."""
        later = self.law.logsf(times)
        return np.logaddexp(later, 0) - np.log(2) if self.silent else later


class Made(NamedTuple):
    """What a fit's parameters stand for."""

    model: Model
    threshold: GivenLevel
    lower: GivenLevel | None
    lapse: float


Logs = Callable[[Floats, np.ndarray, np.ndarray, np.ndarray, np.ndarray | None], Floats]


def _cutoffs(table: pandas.DataFrame, options: Options) -> np.ndarray:
    if options.max_time is not None and options.deadline is not None:
        raise ValueError("Both max_time and deadline are given. Pass the one at which trials were cut off.")
    if not isinstance(options.deadline, str):
        name = "deadline" if options.max_time is None else "max_time"
        return np.full(len(table), np.inf if getattr(options, name) is None else number(getattr(options, name), name))
    name = column_for(table, "deadline", options.deadline)
    limits = np.array(pandas.to_numeric(table[name], errors="coerce"), float) / (1_000 if is_in_ms(name, None) else 1)
    for place in np.flatnonzero(~(limits > 0) & (texts_of(table[name]) != ""))[:1]:
        raise ValueError(
            f"At {where(table, place)}, {name!r} is {table[name].tolist()[place]!r}. Give a positive time."
        )
    if np.nanmin(limits, initial=np.inf) > MOST_SECONDS > table["rt"].max():
        raise ValueError(
            f"The deadlines in {name!r} look like milliseconds. Give them in seconds, or end the column's name in _ms."
        )
    return np.where(np.isnan(limits), np.inf, limits)


def no_go_advice(rows: Rows, table: pandas.DataFrame) -> str:
    """For rows without a time."""
    marks = "In HDDM, 999 marks the no-go choice. " * table.attrs.get("has_hddm_code", False)
    if len(timed := set(rows.response[~np.isnan(rows.rt)]) - {0}) != 1:
        return (
            marks and f"{marks}But --silent, which names that, needs a choice without times, and here both have some."
        )
    return f"{marks}If not responding was a choice, pass --silent {'lower' if timed == {1} else 'upper'}."


def _cut_off(rows: Rows, table: pandas.DataFrame, cutoffs: np.ndarray, options: Options) -> Rows:
    """The rows, with no time for any that reached its deadline without a response."""

    def refuse(mask: np.ndarray, text: str) -> None:
        for place in np.flatnonzero(mask)[:1]:
            raise ValueError(f"At {where(table, place)} {text.format(time=rows.rt[place])}")

    deadlines = cutoffs if options.deadline is not None else np.full_like(cutoffs, np.inf)
    silent = options.silent_side
    unanswered = (rows.response == 0) | (rows.response == silent)
    late = unanswered & (rows.rt >= (1 - AT_DEADLINE) * deadlines)
    # Programs score a timeout as an error. No response can come at the deadline itself, or after it.
    late |= (rows.response < 0) & (rows.rt >= deadlines) & (rows.rt <= (1 + AT_DEADLINE) * deadlines)
    rows = rows._replace(rt=np.where(late, np.nan, rows.rt), response=np.where(late, 0, rows.response))
    refuse(
        np.isnan(rows.rt) & np.isinf(cutoffs) & (not silent),
        "there is no time. If the trial was cut off, pass the deadline or max_time: --deadline, in seconds. "
        + no_go_advice(rows, table),
    )
    refuse(rows.rt > deadlines, "the time is {time:g}, past the deadline. Mend either.")
    if not silent:
        return rows
    refuse(
        (rows.response == silent) & ~np.isnan(rows.rt),
        f"the {options.silent} choice has the time {{time:g}}, but is the silent one. Check which is the upper.",
    )
    return rows._replace(response=np.where(np.isnan(rows.rt), 0, -silent))


class Likelihood:
    """All that is fixed by the data and by a first model. Calls with other values then compile nothing."""

    def __init__(
        self, table: pandas.DataFrame, model: Model, threshold: GivenLevel, lower: GivenLevel | None, options: Options
    ) -> None:
        values = Parameters(model, threshold, lower)
        self._first = values
        self.unresolved: str | None = None
        """A warning about the last strict call."""
        self.is_noisy = False
        """Whether any row has been simulated, in the last strict call or since."""
        self.table = table
        self.options = options
        rows = rows_of(table, values.nodes, trial_count(model, threshold, lower))
        self.cutoffs = _cutoffs(table, options)
        """For each row; infinite if there is none."""
        self.rows = rows = _cut_off(rows, table, self.cutoffs, options)
        self._latest = float(np.where(np.isnan(rows.rt), self._ends(False), rows.rt).max())
        if not all(hasattr(options.law, each) for each in ("logpdf", "logsf")):
            raise ValueError(
                f"lapse_time is {options.lapse_time!r}. Pass a SciPy distribution, such as scipy.stats.uniform(0, 3)."
            )
        either = options.law.logpdf(np.nan_to_num(rows.rt)) - np.log(2) * (rows.response != 0)
        unheard = options.log_unheard(self.cutoffs)
        self._lapses = np.maximum(np.where(np.isnan(rows.rt), unheard, either), NEVER)
        paths = None if options.paths is None else -(-count(options.paths, "paths", 16, 2**17) // 4) * 4
        dt = usual_step(values, rows.rt) if options.dt is None else number(options.dt, "dt")
        self.settings = Settings(dt, paths, known_conditions(values.shaping))

    def _ends(self, is_plain: bool) -> np.ndarray:
        """The cutoffs. A silent choice needs none, and then has until a time by which every trial has ended."""
        return np.where(np.isinf(self.cutoffs), _FOR_EVER[is_plain] * np.nanmax(self.rows.rt), self.cutoffs)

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
        if strict:
            self.unresolved, self.is_noisy = None, False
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
            logs = xp.logaddexp(logs[: len(answered)], xp.append(logs, NEVER)[other])
        if len(cut):
            lasting = self._delayed(
                values, logs_of, cut, self._ends(values.is_plain)[cut], None, self.options.deadline is not None
            )
            logs = xp.concatenate([logs, lasting])[np.argsort(np.r_[answered, cut])]
        if is_traced(share):
            lapses = xp.where(share > 0, self._lapses + xp.log(xp.where(share > 0, share, 1)), NEVER)
            logs = xp.logaddexp(logs + xp.log1p(-share), lapses)
        elif share:
            logs = xp.logaddexp(logs + np.log1p(-share), self._lapses + np.log(share))
        return xp.where((logs > NEVER / 100) & (room > 0) | xp.isnan(logs), logs, -np.inf)

    def expected(self, made: Made, key: Key, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For these rows: the chance of no response before theirs, or their cutoff; and that one then is the upper."""
        values = Parameters(*made[:3])
        logs_of = self._method(values, key, strict=False)
        options, lapse = self.options, made.lapse
        timed = ~np.isnan(self.rows.rt[rows])
        times = np.where(timed, self.rows.rt[rows], self._ends(values.is_plain)[rows])
        later, upper = lapse * np.exp(options.log_unheard(times)), np.full(len(rows), np.nan)
        for some, on_clock in ((timed, True), (~timed, options.deadline is not None)):
            if some.any():
                later[some] += (1 - lapse) * np.exp(
                    self._delayed(values, logs_of, rows[some], times[some], None, on_clock)
                )
        if timed.any() and not options.silent:
            choices = np.repeat([1, -1], timed.sum())
            logs = self._delayed(values, logs_of, np.tile(rows[timed], 2), np.tile(times[timed], 2), choices)
            guesses = lapse / 2 * np.exp(options.law.logpdf(times[timed]))
            densities = (1 - lapse) * np.exp(logs).reshape(2, -1) + guesses + 1e-300
            upper[timed] = densities[0] / densities.sum(0)
        return later, upper

    def _method(self, values: Parameters, key: Key, strict: bool) -> Logs:
        if not is_traced(values.noise) and not values.noise.all():
            raise ValueError(
                "noise is 0 at some node, whose times then have no density here. Give it a positive noise."
            )
        silent = self.options.silent_side
        if values.is_social:
            return partial(self._social, values, strict)
        if values.is_plain:
            return lambda times, _, trial, node, choice: exact(values, times, trial, node, choice, silent)
        logs_of: Logs = partial(self._simulated, values, key_words(key), strict)
        if serves(self.settings.conditions):
            assert self.settings.conditions is not None
            solved = Solved(values, self.rows, self.settings.conditions, self._latest)
            logs_of = partial(_solved_or_else, solved, logs_of)
        return partial(_with_silence, logs_of, silent) if silent else logs_of

    def _simulated(self, values: Parameters, key: Floats, strict: bool, *rows: Any) -> Floats:
        check_supported(values)
        self.is_noisy = True
        return Simulated(values, self.settings, key, strict)(*rows)

    @cached_property
    def _seen(self) -> Seen:
        seen = Seen(self._first, self.rows)
        for place, turn in seen.gaps[:1]:
            speaker = self._first.nodes[seen.speakers[self.rows.node[place], turn]]
            raise ValueError(
                f"The node at {where(self.table, place)} sees the choices of {speaker!r}, whose choice in that trial "
                "is not in the data. Give a row for every node, with no time if it was cut off, or drop the trial."
            )
        if self.options.silent:
            raise ValueError("In a SocialDDM every choice is seen, so none is silent. Leave out silent=.")
        return seen

    def _social(self, values: Parameters, strict: bool, times: Floats, _: np.ndarray, *rows: Any) -> Floats:
        """If `strict`, known values are found again with more points."""
        check_social(values)
        logs = social(values, self._seen, POINTS, times, *rows)
        if strict and not is_traced(logs):
            finer = social(values, self._seen, 2 * POINTS, times, *rows)
            if apart := int(((np.abs(finer - logs) > _SOCIAL_ERROR) | np.isnan(logs)).sum()):
                self.unresolved = (
                    f"The log likelihood of {apart:,} rows may be off by more than {_SOCIAL_ERROR}: they are all but "
                    "impossible at these values, or the drift is very strong. Check those rows, or allow for lapses."
                )
        return logs

    def _delayed(
        self,
        values: Parameters,
        logs_of: Logs,
        rows: np.ndarray,
        rt: np.ndarray,
        choice: np.ndarray | None,
        on_clock: bool = True,
    ) -> Floats:
        """Averaged over the non-decision time. A `max_time` is not `on_clock`, and does not count that."""
        node = self.rows.node[rows]
        trial = self.rows.trial[rows]
        latest = rt
        time = rt[:, None]
        weights = np.ones((1, 1))
        if on_clock:
            time = time - picked(values.delay, trial, node)[:, None]
            if values.delay_range is not None:
                time, weights = _over_delays(values, time, trial, node, choice)
        xp = namespace(time)
        begun = time > 1e-6 * rt[:, None]
        logs = logs_of(xp.where(begun, time, rt[:, None]), latest, trial, node, choice)
        return log_mean(namespace(logs, time).where(begun, logs, 0.0 if choice is None else NEVER), weights)


def _over_delays(
    values: Parameters, time: Floats, trial: np.ndarray, node: np.ndarray, choice: np.ndarray | None
) -> tuple[Floats, Floats]:
    """Decision times over the range of non-decision times around `time`, and their weights."""
    assert values.delay_range is not None
    places, weights = gauss_rule(_DELAYS[values.is_plain])
    distance = (values.room(trial, node, choice) / picked(values.noise, trial, node))[:, None]
    xp = namespace(time, values.delay_range, distance)
    width = xp.maximum(values.delay_range[node, None], 1e-9)
    if choice is None:
        return time + width * (places - 0.5), weights
    # From a start near a threshold, the density is a spike at the earliest times, and is smooth only in their log.
    # Before that it rises as exp(−distance²/2t). A drift brings it forward, to about distance/drift.
    speed = xp.abs(picked(values.drifts[0], trial, node) / picked(values.noise, trial, node))[:, None]
    distance = xp.maximum(distance, 1e-3 * width**0.5)
    last = xp.maximum(time + width / 2, 1e-6 * width)
    rising = 1 / (1 / last + 2 * _NEGLIGIBLE_SURPRISE / distance**2 + 2 * speed / distance)
    # A threshold that moves, or a neighbour, may bring passages sooner still.
    first = xp.maximum(time - width / 2, rising if values.is_plain else rising / 4)
    span = xp.log1p(xp.where(first > time - width / 2, last - first, width) / first)
    times = first * xp.exp(span * places)
    return xp.where(time + width / 2 > 0, times, 0), xp.maximum(weights * span * times / width, 1e-37)


def _solved_or_else(
    solved: Solved,
    simulated: Logs,
    times: Floats,
    latest: np.ndarray,
    trial: np.ndarray,
    node: np.ndarray,
    choice: np.ndarray | None,
) -> Floats:
    """A row that the solver does not serve is simulated, or under a trace is NaN."""
    logs, served = solved(times, trial, node, choice)
    if is_traced(logs):
        return logs + namespace(served).where(served, 0, np.nan)[:, None]
    logs = np.array(logs, float)
    if len(left := np.flatnonzero(~np.asarray(served))):
        logs[left] = simulated(
            times[left], latest[left], trial[left], node[left], None if choice is None else choice[left]
        )
    return logs


def _with_silence(
    logs_of: Logs,
    silent: int,
    times: Floats,
    latest: np.ndarray,
    trial: np.ndarray,
    node: np.ndarray,
    choice: np.ndarray | None,
) -> Floats:
    """Without a choice, the chance of the silent one by then is added: its density, summed in the root of the time."""
    logs = logs_of(times, latest, trial, node, choice)
    if choice is not None:
        return logs
    places, weights = gauss_rule(_CHANCE_POINTS)
    earlier = times[..., None] * places**2
    densities = logs_of(earlier.reshape(len(times), -1), latest, trial, node, np.full(len(node), silent))
    unseen = log_mean(densities.reshape(earlier.shape), 2 * times[..., None] * places * weights)
    return namespace(logs, unseen).logaddexp(logs, unseen)
