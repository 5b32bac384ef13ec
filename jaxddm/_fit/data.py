"""Choices and times, as labs save them."""

import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas

from .._common.inputs import one_of
from .._results.samples import Samples
from .._tables import cells
from .._tables.decode import naming
from .._tables.names import simplified
from .._tables.read import read_sheet

Data = pandas.DataFrame | Mapping[str, Any] | Samples | str | Path
"""A table with a row for each trial and node, or its file."""

# The usual names of each column, the surest first.
_NAMES = {
    "rt": ("rt", r"(rts|responsetime|reactiontime|latency|rt)(s|sec|secs|seconds|ms|msec)?", "time"),
    "response": ("response", "responses|resp", "choices?", "(is)?correct|acc|accuracy"),
    "trial": ("trial", "trial(id|no|nr|number|index)"),
    "node": ("node",),
}
_MISSING = ("", "na", "n/a", "nan", "null", "none", "-", ".", "#n/a", "missing", "timeout")
# Each coding's upper and lower choice.
_CODINGS = (
    *(("1", lower) for lower in ("0", "-1")),
    ("2", "1"),
    ("upper", "lower"),
    ("true", "false"),
    ("yes", "no"),
    ("right", "wrong"),
    *(("correct", lower) for lower in ("error", "incorrect", "wrong")),
)
_HSSM_MISSING = -999
_MOST_SECONDS = 100


def read_trials(
    data: Data,
    *,
    rt: str | None = None,
    response: str | None = None,
    upper: Hashable | None = None,
    unit: Literal["s", "ms"] | None = None,
    layer: str | None = None,
) -> pandas.DataFrame:
    """Observed choices and times, from a CSV, a spreadsheet or a table, in the form that `fit` uses.

    `rt` is in seconds, and NaN where there was no response. `response` is +1 for the upper choice, −1 for the lower
    and 0 where it is missing. Other columns are kept, and `.attrs["summary"]` says how the data were read.

    Args:
        rt: the column of times, if it has no usual name. So too `response`.
        upper: the response that is the upper choice. It is known for 0/1, ±1, 1/2 (2, as in rtdists), upper/lower,
            true/false, yes/no and correct/error.
        unit: "ms" divides the times by 1,000, and "s" takes them as they are, however large.
        layer: which sheet of a workbook.

    Examples:
        >>> jd.read_trials({"RT": [0.4, 0.7], "Choice": ["left", "right"]}, upper="right")["response"].tolist()
        [-1, 1]
    """
    if not isinstance(data, str | Path):
        return _tidied(_as_frame(data), "row", "the table", rt, response, upper, unit)
    with naming(path := Path(data)):
        return _tidied(_from_file(path, layer, rt), "line", path.name, rt, response, upper, unit)


def as_trials(data: Data, strict: bool) -> pandas.DataFrame:
    """Unless `strict`, a column `response` of nothing but ones is in our own coding."""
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
    return read_trials(table, upper=1 if responses == {1} and not strict else None)


def _as_frame(data: Data) -> pandas.DataFrame:
    if isinstance(data, Samples):
        if data.choices != (1, -1):
            raise ValueError("These samples are from a race. Pass data with two choices.")
        data = data._rows()
    if not isinstance(data, pandas.DataFrame | Mapping):
        raise ValueError(f"data is a {type(data).__name__}. Pass a DataFrame, a dict of columns, or a file's name.")
    table = data if isinstance(data, pandas.DataFrame) else pandas.DataFrame(dict(data))
    return table.reset_index() if {"trial", "node"} & set(table.index.names) - set(table) else table


def _from_file(path: Path, layer: str | None, stated: str | None) -> pandas.DataFrame:
    """Indexed by line. The header is the first row that names the times."""
    sheet = read_sheet(path, None, layer)
    wanted = re.escape(simplified(stated)) if stated else "|".join(_NAMES["rt"])
    commented = [cells.Row(0, names) for names in cells.commented_headers(sheet)]
    named = (
        row
        for row in [*sheet.rows[:30], *commented]
        if row.cells[1:] and any(re.fullmatch(wanted, simplified(cell)) for cell in row.cells)
    )
    if (header := next(named, None)) is None:
        first = sheet.rows[0].cells[:8] if sheet.rows else "nothing"
        raise ValueError(f"it begins with {first}, and has no column {stated or 'rt'!r}. Name the times with --rt.")
    rows = [row for row in sheet.rows if row.line > header.line and row.cells != header.cells]
    # A line of units, or a rule, may stand under the header.
    if rows and set(rows[0].cells) <= {"", "-", "s", "(s)", "[s]", "sec"}:
        rows = rows[1:]
    # R leaves the column of row names without a heading.
    names = [""] * (bool(rows) and all(len(row.cells) == len(header.cells) + 1 for row in rows)) + header.cells
    for row in rows:
        if len(row.cells) > len(names):
            raise ValueError(f"line {row.line} has {len(row.cells)} fields, under {len(names)} headings. Mend it.")
    own = "format_version" in names
    columns = {}
    for place, name in enumerate(names):
        texts = [(row.line, "".join(row.cells[place : place + 1])) for row in rows]
        given = [each for each in texts if each[1].casefold() not in _MISSING]
        if simplified(name) != "node" and 2 * sum(cells.is_number(text) for _, text in given) > len(given):
            read = cells.number_reader(given, sheet.delimiter)
            numbers = {line: read(line, text) if cells.is_number(text) else text for line, text in given}
            values = [numbers.get(line, np.nan) for line, _ in texts]
        else:
            values = [text.removeprefix("'") if own else text for _, text in texts]
        if name in columns:
            raise ValueError(f"it has two columns {name!r}. Rename one.")
        columns |= {name: values} if name else {}
    table = pandas.DataFrame(columns, index=pandas.Index([row.line for row in rows]))
    if own and "choice" in table:
        table = table.loc[table["node"] != ""]
        table = table.assign(choice=table["choice"].replace(0, np.nan))
    return table


def _column(table: pandas.DataFrame, role: str, stated: str | None) -> Hashable | None:
    if stated in list(table):
        return stated
    for pattern in [re.escape(simplified(stated))] if stated else _NAMES[role]:
        found = [name for name in table if re.fullmatch(pattern, simplified(name))]
        if len(found) > 1:
            raise ValueError(f"Any of the columns {found} could be the {role}. Keep one, or name it with --{role}.")
        if found:
            return found[0]
    if role in ("rt", "response"):
        raise ValueError(
            f"There is no column {stated or role!r}, among {list(table)[:12]}. "
            f"Name it with --{role}, or {role}= in read_trials."
        )
    return None


def _text(value: object) -> str:
    """One spelling for 1, 1.0 and "+1", and "" for all that is missing."""
    text = str(value).strip().casefold()
    if text in _MISSING or value is pandas.NA:
        return ""
    return f"{float(text):g}" if re.fullmatch(r"[-+]?\d+(\.\d*)?", text) else text


def _times(column: Any, row: str, unit: str | None) -> tuple[np.ndarray, str]:
    times = np.array(pandas.to_numeric(column, errors="coerce"), float)
    for place in [place for place in np.flatnonzero(~np.isfinite(times)) if _text(column.iloc[place])][:1]:
        raise ValueError(
            f"At {row} {column.index[place]}, {column.name!r} is {column.tolist()[place]!r}. Give a time or a blank."
        )
    times[times == _HSSM_MISSING] = np.nan
    for place in np.flatnonzero(times <= 0)[:1]:
        raise ValueError(
            f"At {row} {column.index[place]}, {column.name!r} is {times[place]:g}. A time must be positive: "
            "remove that row, leave it blank if there was no response, or move its sign to the response."
        )
    if np.isnan(times).all():
        raise ValueError(f"The column {column.name!r} holds no time. Give at least one.")
    if unit is None and re.search(r"(?i)(\b|_|rt|time)(ms|msec|milliseconds)\b", str(column.name)):
        unit = "ms"
    if unit is None and (median := np.nanmedian(times)) > _MOST_SECONDS:
        raise ValueError(
            f"The times in {column.name!r} look like milliseconds: their median is {median:g}. Pass --unit ms to "
            "convert them, or --unit s to keep them (in Python, unit= in read_trials)."
        )
    in_ms = unit is not None and one_of(unit, "unit", ("s", "ms")) == "ms"
    return (times / 1_000, ", converted from milliseconds") if in_ms else (times, "")


def _responses(column: Any, answered: np.ndarray, row: str, upper: Hashable | None) -> tuple[np.ndarray, str]:
    codes, values = pandas.factorize(column, use_na_sentinel=False)
    texts = np.where(answered, np.array(list(map(_text, values)), object)[codes], "")
    counts = pandas.Series(texts[texts != ""]).value_counts()
    seen = set(counts.index)
    if len(seen) > 2:
        place = np.flatnonzero(texts == counts.index[-1])[0]
        raise ValueError(
            f"At {row} {column.index[place]}, {column.name!r} is {column.tolist()[place]!r}, "
            f"beside {list(counts.index[:2])}. There can be two choices: mend it, or leave it blank."
        )
    fitting = {top in seen if len(seen) == 1 else top for top, bottom in _CODINGS if seen <= {top, bottom}}
    if upper is not None:
        if (top := _text(upper)) not in seen and len(seen) == 2:
            raise ValueError(f"upper is {upper!r}, but {column.name!r} holds {sorted(seen)}. Name one of those.")
    elif len(fitting) != 1 or seen == {"right"}:
        raise ValueError(
            f"The column {column.name!r} holds {sorted(seen)}, so it is unclear what the upper choice is. "
            "Name it with --upper, or upper= in read_trials."
        )
    else:
        top = next(top for top, bottom in _CODINGS if seen <= {top, bottom})
    return np.where(texts == "", 0, np.where(texts == top, 1, -1)), top


def _tidied(
    table: pandas.DataFrame,
    row: str,
    source: str,
    rt: str | None,
    response: str | None,
    upper: Hashable | None,
    unit: str | None,
) -> pandas.DataFrame:
    if table.empty:
        raise ValueError("The data have no rows. Give at least one trial.")
    names = {role: _column(table, role, {"rt": rt, "response": response}.get(role)) for role in _NAMES}
    times, note = _times(table[names["rt"]], row, unit)
    choices, top = _responses(table[names["response"]], ~np.isnan(times), row, upper)
    found = table.assign(
        rt=times,
        response=choices,
        **{role: table[names[role]] for role in ("trial", "node") if names[role] is not None},
    )
    missing = f"; {gaps:,} without a time" if (gaps := int(np.isnan(times).sum())) else ""
    found.attrs = {
        "summary": f"{source}: {len(table):,} rows; times from {names['rt']!r}{note}; choices from "
        f"{names['response']!r}, with {top!r} as the upper{missing}",
        "row": table.attrs.get("row", row),
    }
    return found
