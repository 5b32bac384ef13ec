"""Choices and times, as labs save them."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas

from .._common.inputs import doubt, list_where
from .._results.samples import Samples
from .._tables.decode import naming
from .columns import check_times, column_for, columns_for, is_in_ms, is_signed, responses_of, seconds_of, texts_of
from .filters import kept_by
from .screens import screens
from .sheets import from_file

Data = pandas.DataFrame | Mapping[str, Any] | Samples | str | Path
"""A table with a row for each trial and node, or its file."""


def read_trials(
    data: Data,
    *,
    rt: str | None = None,
    response: str | None = None,
    upper: Hashable | None = None,
    unit: Literal["s", "ms"] | None = None,
    layer: str | None = None,
    where: str | None = None,
) -> pandas.DataFrame:
    """Observed choices and times, from text, a workbook, JSON or a table, in the form that `fit` uses.

    `rt` is in seconds, and NaN where there was no response. `response` is +1 for the upper choice, −1 for the lower
    and 0 where it is missing. Other columns are kept, and `.attrs["summary"]` says how the data were read.

    Args:
        rt: the column of times, if it has no usual name. So too `response`.
        upper: the response that is the upper choice. It is known for 0/1, ±1, 1/2 (2, as in rtdists), upper/lower,
            true/false, yes/no and correct/error.
        unit: "ms" divides the times by 1,000, and "s" takes them as they are, however large.
        layer: which sheet of a workbook.
        where: keeps the rows for which this pandas expression holds, before any is checked. In it, `rt` and
            `response` are as they are returned.

    Examples:
        >>> jd.read_trials({"RT": [0.4, 0.7], "Choice": ["left", "right"]}, upper="right")["response"].tolist()
        [-1, 1]
    """
    asked = _Asked(rt, response, upper, unit, where)
    if not isinstance(data, str | Path):
        return _tidied(_as_frame(data), "the table", asked)
    with naming(path := Path(data)):
        return _tidied(from_file(path, layer, rt), path.name, asked)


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


def _places(table: pandas.DataFrame, mask: np.ndarray) -> str:
    return list_where(table.index.tolist(), mask, table.attrs.get("row", "row"))


def _times_and_choices(
    table: pandas.DataFrame, asked: _Asked
) -> tuple[pandas.DataFrame, Hashable, Hashable | None, str]:
    """The table with `rt` in seconds, unchecked; the two columns, or None if the sign is the choice; and a note."""
    timing = column_for(table, "rt", asked.rt)
    in_ms = is_in_ms(timing, asked.unit)
    times, note = seconds_of(table[timing], in_ms)
    note = ", converted from milliseconds" * in_ms + note
    if asked.response is None and not columns_for(table, "response") and is_signed(times):
        return table.assign(rt=np.abs(times), response=np.sign(times)), timing, None, note
    choosing = column_for(table, "response", asked.response)
    # E-Prime gives a trial without a response the time 0.
    times[(times == 0) & (texts_of(table[choosing]) == "")] = np.nan
    return table.assign(rt=times, response=table[choosing]), timing, choosing, note


def _tidied(given: pandas.DataFrame, source: str, asked: _Asked) -> pandas.DataFrame:
    if given.empty:
        raise ValueError("The data have no rows. Give at least one trial.")
    row = given.attrs.get("row", "row")
    table, timing, choosing, note = _times_and_choices(given, asked)
    written = pandas.Series(table["response"], name=choosing or timing)

    def coded(rows: np.ndarray) -> tuple[np.ndarray, str]:
        return responses_of(
            written, rows & (table["rt"] > 0).to_numpy(), row, asked.upper if choosing or asked.upper else 1
        )

    # Rows are dropped before any is checked. The coding comes from them all if it can, so a filter may keep one choice.
    others, unsure = screens(given, table["rt"].notna().to_numpy(), texts_of(written))
    coding = None
    with suppress(ValueError):
        coding = coded(~others)
    kept = ~others
    if asked.where is not None:
        seen = table if coding is None else table.assign(response=coding[0])
        kept &= kept_by(asked.where, seen, is_in_ms(timing, asked.unit))
    has_unit = asked.unit is not None or is_in_ms(timing, None)
    check_times(given.loc[kept, timing], table["rt"].to_numpy()[kept], row, has_unit)
    choices, top = coding or coded(kept)

    # Only a network needs these two, and it says so if they are missing.
    labels = {role: given[names[0]] for role in ("trial", "node") if len(names := columns_for(given, role)) == 1}
    found = table.assign(response=choices, **labels).loc[kept]
    summary = f"{source}: {len(given):,} rows; times from {timing!r}{note}; choices from "
    summary += f"{choosing!r}, with {top!r} as the upper" if choosing else "their signs"
    summary += f"; left out as no trials: {_places(given, others)}" if others.any() else ""
    summary += f"; {len(found):,} kept" if asked.where is not None else ""
    summary += f"; {gaps:,} without a time" if (gaps := int(found["rt"].isna().sum())) else ""
    if (unsure & kept).any():
        doubt(
            f"At {_places(given, unsure & kept)} there is no time, no response, and a blank where every other row has "
            "a value. They count as trials that were cut off. If they are other screens, drop them with --where."
        )
    found.attrs = {"summary": summary, "row": row, "faults": given.attrs.get("faults", {})}
    return found
