"""Choices and times, as labs save them."""

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas

from .._base.decoding import naming
from .._base.inputs import warn
from .._base.sheets import simplified
from .._results.samples import Samples
from . import columns
from .columns import SIGN, check_times, column_for, columns_for, is_in_ms, kept_by, responses_of, texts_of
from .screens import SCORES, keyless, of_a_clock, of_errors, of_rows, of_signs, places, screens, timed_screens
from .sheets import from_file

Data = pandas.DataFrame | Mapping[str, Any] | Samples | str | Path
"""A table with a row for each trial and node, or its file."""

_JSPSYCH_KEYS = ("keypress", "buttonpressed")
# A row without a key whose time is within this share of the longest more likely timed out than was another screen.
_TIMED_OUT = 0.05


def read_trials(
    data: Data,
    *,
    rt: str | None = None,
    response: str | None = None,
    upper: Hashable | None = None,
    unit: Literal["s", "ms"] | None = None,
    layer: str | None = None,
    where: str | None = None,
    header: bool = True,
) -> pandas.DataFrame:
    """Observed choices and times, from a file or a table, in the form that `fit` uses.

    `rt` is in seconds, and NaN where there was no response. `response` is +1 for the upper choice, −1 for the lower
    and 0 where it is missing. Other columns are kept, and `.attrs["summary"]` says how the data were read.

    Args:
        rt: the column of times, if it has no usual name. So too `response`. For times on a clock, "A - B" takes the
            column of onsets B from A. The response "sign" is the sign of the time.
        upper: the response that is the upper choice. It is known for 0/1, ±1, 1/2 (2, as in rtdists), upper/lower,
            true/false, yes/no and correct/error.
        unit: "ms" divides the times by 1,000, and "s" takes them as they are, however large.
        layer: which sheet of a workbook.
        where: keeps the rows for which this pandas expression holds, before any is checked. In it, `rt` and
            `response` are as they are returned.
        header: if False, the columns are named by their numbers from 1.

    Warns:
        DoubtfulResultWarning: if the data may mean something else. It names the option that settles that.

    Examples:
        >>> jd.read_trials({"RT": [0.4, 0.7], "Choice": ["left", "right"]}, upper="right")["response"].tolist()
        [-1, 1]
    """
    rt, response = (None if each is None else str(each) for each in (rt, response))
    asked = _Asked(rt, response, upper, unit, where)
    if not isinstance(data, str | Path):
        return _tidied(_as_frame(data), "the table", asked)
    with naming(path := Path(data)):
        table = _tidied(from_file(path, layer, asked.rt, header), path.name, asked)
    # A table built in Python may well be a grid of times.
    for text in of_a_clock(table):
        table.attrs["doubts"].append(text)
        warn(text)
    return table


def as_trials(data: Data, strict: bool) -> pandas.DataFrame:
    """Unless `strict`, timed responses that are nothing but ones are in our own coding."""
    if isinstance(data, Samples):
        return read_trials(data, upper=1, unit="s")
    if isinstance(data, str | Path):
        return read_trials(data)
    table = _as_frame(data)
    responses = set(table["response"]) if "response" in table else set()
    if "summary" in table.attrs and "rt" in table and responses and responses <= {1, -1, 0}:
        # Ones and zeros alone may be a coding that was put there since.
        timed = set(table.dropna(subset="rt")["response"])
        if -1 in timed or 0 not in timed:
            marked = table.assign(response=table["response"].replace(0, np.nan))
            return read_trials(marked, rt="rt", response="response", upper=1, unit="s")
    timed = table.dropna(subset="rt") if "rt" in table else table
    is_lone = "response" in table and set(timed["response"].dropna()) == {1}
    return read_trials(table, upper=1 if is_lone and not strict else None)


def _as_frame(data: Data) -> pandas.DataFrame:
    if isinstance(data, Samples):
        if data.choices != (1, -1):
            raise ValueError("These samples are from a race. Pass data with two choices.")
        data = data._rows()
    if not isinstance(data, pandas.DataFrame | Mapping):
        raise ValueError(f"data is a {type(data).__name__}. Pass a DataFrame, a dict of columns, or a file's name.")
    table = data if isinstance(data, pandas.DataFrame) else pandas.DataFrame(dict(data))
    return table.reset_index() if {"trial", "node"} & set(table.index.names) - set(table) else table


class _Asked(NamedTuple):
    """As `read_trials` takes them."""

    rt: str | None
    response: str | None
    upper: Hashable | None
    unit: str | None
    where: str | None


class _Columns(NamedTuple):
    table: pandas.DataFrame
    """With `rt` in seconds and `response` as it was written, both unchecked."""
    written: pandas.Series
    """The times."""
    choosing: Hashable | None
    """None if the sign is the choice."""
    in_ms: bool
    has_hddm_code: bool


def _written_times(table: pandas.DataFrame, stated: str | None) -> pandas.Series:
    if stated is None or stated in table or len(terms := columns.terms_of(stated)) == 1:
        return pandas.Series(table[column_for(table, "rt", stated)])
    later, onset = (pandas.Series(pandas.to_numeric(table[column_for(table, "rt", each)], "coerce")) for each in terms)
    return pandas.Series(later - onset, name=stated)


def _columns(given: pandas.DataFrame, asked: _Asked) -> _Columns:
    written = _written_times(given, asked.rt)
    in_ms = is_in_ms(written.name, asked.unit)
    times, has_code = columns.seconds_of(written, in_ms)
    # A key's code beside signed times was never the choice unless it was named.
    unnamed = asked.response is None and set(map(simplified, columns_for(given, "response"))) <= set(_JSPSYCH_KEYS)
    if asked.response == SIGN and SIGN not in given or unnamed and columns.is_signed(times, in_ms):
        return _Columns(given.assign(rt=np.abs(times), response=np.sign(times)), written, None, in_ms, has_code)
    choosing = column_for(given, "response", asked.response)
    no_key = np.zeros(len(given), bool)
    if "summary" not in given.attrs:
        coded = _coded_omissions(written, given[choosing], in_ms)
        no_key = coded | keyless(given, times > 0, choosing)
        times[coded | no_key & (times == 0)] = np.nan
    return _Columns(given.assign(rt=times, response=given[choosing].where(~no_key)), written, choosing, in_ms, has_code)


def _coded_omissions(written: pandas.Series, responses: Any, in_ms: bool) -> np.ndarray:
    """Without a response, E-Prime gives 0 for the time and the score. Older jsPsych gives −1 for the time and key."""
    times, texts = texts_of(written), texts_of(responses)
    found = np.zeros(len(times), bool)
    for code in ("0", "-1"):
        seen = set(texts[times == code]) - {""}
        scored = seen <= {"0", "false"} and re.fullmatch(SCORES, simplified(responses.name))
        keyed = seen == {"-1"} and (in_ms or simplified(responses.name) in _JSPSYCH_KEYS)
        found |= (times == code) & ((texts == "") | bool(scored or keyed))
    return found


def _tidied(given: pandas.DataFrame, source: str, asked: _Asked) -> pandas.DataFrame:
    if given.empty:
        raise ValueError("The data have no rows. Give at least one trial.")
    row = given.attrs.get("row", "row")
    read = _columns(given, asked)
    table, timing, choosing = read.table, read.written.name, read.choosing
    written = pandas.Series(table["response"], name=choosing or timing)
    times = table["rt"].to_numpy()
    timed, has_key = ~np.isnan(times), texts_of(written) != ""

    def coded(rows: np.ndarray) -> tuple[np.ndarray, str]:
        upper = asked.upper if choosing or asked.upper else 1
        answered = rows & (times > 0)
        # If only one choice has times, the scores of omissions show the coding, as do HDDM's no-go rows.
        is_telling = read.has_hddm_code or re.fullmatch(SCORES, simplified(choosing))
        if is_telling and upper is None and len(set(texts_of(written)[answered])) == 1:
            upper = responses_of(given[choosing], rows, row, None)[1]
        return responses_of(written, answered, row, upper)

    # Rows are dropped before any is checked. The coding comes from them all if it can, so a filter may keep one choice.
    others, unsure = screens(given, timed, texts_of(written))
    named, apart = timed_screens(given, timed & ~has_key & ("summary" not in given.attrs), timed & has_key)
    others = others | named
    coding = None
    with suppress(ValueError):
        coding = coded(~others)
    kept = ~others
    if asked.where is not None:
        seen = table if coding is None else table.assign(response=coding[0])
        kept &= kept_by(asked.where, seen, read.in_ms)
    check_times(read.written[kept], times[kept], row, asked.unit is not None or read.in_ms)
    choices, top = coding or coded(kept)

    # Only a network needs these two, and it says so if they are missing.
    labels = {role: given[names[0]] for role in ("trial", "node") if len(names := columns_for(given, role)) == 1}
    found = table.assign(response=choices, **labels).loc[kept]
    scored = kept & ~has_key & (texts_of(given[choosing]) != "") if choosing else np.zeros(len(given), bool)
    summary = f"{source}: {len(given):,} rows; times from {timing!r}" + ", converted from milliseconds" * read.in_ms
    summary += ", with HDDM's 999 as no response" * read.has_hddm_code + "; choices from "
    summary += f"{choosing!r}, with {top!r} as the upper" if choosing else "their signs"
    summary += f"; left out as no trials: {places(given, others)}" if others.any() else ""
    summary += f"; no key was pressed at {places(given, scored)}" if scored.any() else ""
    summary += f"; {len(found):,} kept" if asked.where is not None else ""
    summary += f"; {gaps:,} without a time" if (gaps := int(found["rt"].isna().sum())) else ""

    early = kept & (times < (1 - _TIMED_OUT) * np.nanmax(times[kept]))
    warnings = of_rows(given, unsure & kept, early & (apart | scored))
    if choosing is None and asked.response is None:
        warnings += of_signs(given.loc[kept].drop(columns=timing, errors="ignore"), timing, choices[kept])
    elif choosing is not None and asked.upper is None:
        warnings += of_errors(choosing, top)
    for text in warnings:
        warn(text)
    found.attrs = {"summary": summary, "row": row, "faults": given.attrs.get("faults", {}), "rows": len(found)}
    # A table that was read before keeps what was learnt then, unless rows have been dropped since.
    earlier = given.attrs if given.attrs.get("rows") == len(found) else {}
    found.attrs |= {"doubts": [*earlier.get("doubts", ()), *warnings]}
    found.attrs |= {name: getattr(read, name) or given.attrs.get(name, False) for name in ("in_ms", "has_hddm_code")}
    return found
