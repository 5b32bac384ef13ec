"""Which columns hold the times and the choices, and what their cells mean."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas

from .._base.inputs import one_of
from .._base.sheets import simplified

# The usual names of each column, the surest first.
NAMES = {
    "rt": ("rt", r"(rts|responsetime|reactiontime|latency|rt)(s|sec|secs|seconds|ms|msec)?", "time"),
    "response": ("response", "responses|resp", "choices?", "(is)?correct|acc|accuracy", "keypress|buttonpressed"),
    "trial": ("trial", "trial(id|no|nr|number|index)"),
    "node": ("node",),
}
SIGN = "sign"
"""As the column of responses, it stands for the signs of the times."""
MISSING = ("", "na", "n/a", "nan", "null", "none", "-", ".", "#n/a", "missing", "timeout")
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
_HDDM_MISSING = 999
MOST_SECONDS = 100
"""A usual time that is longer than this is more likely in milliseconds."""
# A time that is all nines, and so many times the median, is more likely a code.
_CODE_RATIO = 50


def columns_for(table: pandas.DataFrame, role: str, stated: str | None = None) -> list[Hashable]:
    """Those that could play this role."""
    if stated in list(table):
        return [stated]
    for pattern in [re.escape(simplified(stated))] if stated else NAMES[role]:
        if found := [name for name in table if re.fullmatch(pattern, simplified(name))]:
            return found
    return []


def terms_of(stated: str) -> list[str]:
    """Of "A - B", which takes one column's clock from another's."""
    return [each.strip() for each in stated.split(" - ", 1)]


def column_for(table: pandas.DataFrame, role: str, stated: str | None, flag: str | None = None) -> Hashable:
    """The one that does. `flag` is the option that names it, if that is not the role."""
    found = columns_for(table, role, stated) if stated != "" else []
    flag = flag or role
    if len(found) > 1:
        raise ValueError(f"Any of the columns {found} could be the {role}. Keep one, or name it with --{flag}.")
    if not found:
        python = f", or {role}= in read_trials" * (role in NAMES)
        raise ValueError(
            f"There is no column {role if stated is None else stated!r}, among {list(table)[:12]}. "
            f"Name it with --{flag}{python}."
        )
    # The reader passed over a fault in this column, in case that nobody asked for it.
    if fault := table.attrs.get("faults", {}).get(found[0]):
        raise ValueError(fault[0].upper() + fault[1:])
    return found[0]


def text_of(value: object) -> str:
    """One spelling for 1, 1.0 and "+1", and "" for all that is missing."""
    text = str(value).strip().casefold()
    if text in MISSING or value is pandas.NA:
        return ""
    return f"{float(text):g}" if re.fullmatch(r"[-+]?\d+(\.\d*)?", text) else text


def texts_of(column: Any) -> np.ndarray:
    codes, values = pandas.factorize(column, use_na_sentinel=False)
    return np.array(list(map(text_of, values)), object)[codes]


def is_in_ms(name: Hashable, unit: str | None) -> bool:
    if unit is None:
        return bool(re.search(r"(?i)(\b|_|rt|time)(ms|msec|milliseconds)\b", str(name)))
    return one_of(unit, "unit", ("s", "ms")) == "ms"


def seconds_of(column: Any, in_ms: bool) -> tuple[np.ndarray, bool]:
    """NaN for a code that means no time, and for anything else that is no number; and whether any is HDDM's code."""
    times = np.array(pandas.to_numeric(column, errors="coerce"), float)
    times[times == _HSSM_MISSING] = np.nan
    coded = times == _HDDM_MISSING
    if in_ms or not coded.any() or (np.abs(times[~coded]) > MOST_SECONDS).any():
        return times / (1_000 if in_ms else 1), False
    return np.where(coded, np.nan, times), True


def check_times(column: Any, times: np.ndarray, row: str, has_unit: bool) -> None:
    """`times` are the column's, in seconds."""

    def refuse(places: Any, fix: str) -> None:
        for place in places[:1]:
            raise ValueError(f"At {row} {column.index[place]}, {column.name!r} is {column.tolist()[place]!r}. {fix}")

    numbers = np.array(pandas.to_numeric(column, errors="coerce"), float)
    refuse(np.flatnonzero(~np.isfinite(numbers) & (texts_of(column) != "")), "Give a time or a blank.")
    refuse(
        np.flatnonzero(times <= 0),
        "A time must be positive. Leave it blank if there was no response; or if such rows are no trials, drop them "
        'with --where "~(rt<=0)".',
    )
    if np.isnan(times).all():
        raise ValueError(f"The column {column.name!r} holds no time. Give at least one.")
    median = np.nanmedian(times)
    if not has_unit and median > MOST_SECONDS:
        raise ValueError(
            f"The times in {column.name!r} look like milliseconds: their median is {median:g}. Pass --unit ms to "
            "convert them, or --unit s to keep them (in Python, unit= in read_trials)."
        )
    refuse(
        [place for place in np.flatnonzero(times > _CODE_RATIO * median) if set(f"{numbers[place]:g}") == {"9"}],
        "That looks like a code for no response. Leave it blank, or drop such rows with --where.",
    )


def is_signed(times: np.ndarray, in_ms: bool) -> bool:
    """Whether the sign of these seconds could be the choice. One whole number, such as −1, is more likely a code."""
    below, counts = np.unique(-times[times < 0] * (1_000 if in_ms else 1), return_counts=True)
    if len(below) != 1:
        return len(below) > 1
    text = f"{below[0]:g}"
    # In milliseconds every time is whole, so it takes more: it is repeated, too quick, or all nines.
    return not text.isdecimal() or in_ms and counts[0] == 1 and below[0] >= MOST_SECONDS and set(text) != {"9"}


def responses_of(column: Any, answered: np.ndarray, row: str, upper: Hashable | None) -> tuple[np.ndarray, str]:
    """+1, −1 or 0 for each row, and the text of the upper choice."""
    texts = np.where(answered, texts_of(column), "")
    counts = pandas.Series(texts[texts != ""]).value_counts()
    seen = set(counts.index)
    if len(seen) > 2:
        place = np.flatnonzero(texts == counts.index[-1])[0]
        raise ValueError(
            f"At {row} {column.index[place]}, {column.name!r} is {column.tolist()[place]!r}, "
            f"beside {list(counts.index[:2])}. There can be two choices: mend it, leave it blank, or use --where."
        )
    fitting = {top in seen if len(seen) == 1 else top for top, bottom in _CODINGS if seen <= {top, bottom}}
    if upper is not None:
        if (top := text_of(upper)) not in seen and len(seen) == 2:
            raise ValueError(f"upper is {upper!r}, but {column.name!r} holds {sorted(seen)}. Name one of those.")
    elif len(fitting) != 1 or seen == {"right"}:
        raise ValueError(
            f"The column {column.name!r} holds {sorted(seen)}, so it is unclear what the upper choice is. "
            "Name it with --upper, or upper= in read_trials; or name another column with --response."
        )
    else:
        top = next(top for top, bottom in _CODINGS if seen <= {top, bottom})
    return np.where(texts == "", 0, np.where(texts == top, 1, -1)), top
