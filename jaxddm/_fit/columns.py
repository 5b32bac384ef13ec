"""Which columns hold the times and the choices, and what their cells mean."""

import ast
import re
from collections.abc import Hashable, Iterator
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
# A time that is all nines, and this many times the median, is more likely a code.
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


# Keeps the rows for which a pandas expression holds, and refuses a comparison that cannot mean what it says.

_QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""
# A bound this many times the usual time is no bound, in the times' own unit.
_FAR_BEYOND = 10


def _comparisons(expression: str) -> Iterator[tuple[str, Any]]:
    """Each column's name, with each constant to which it is compared."""
    names = {}

    def plain(match: re.Match[str]) -> str:
        """To pandas, & and | bind as loosely as `and` and `or`, and a name may be in backticks."""
        if match[0][0] == "`":
            names[f"_{len(names)}_"] = match[0][1:-1]
            return list(names)[-1]
        return {"&": " and ", "|": " or "}.get(match[0], match[0])

    for node in ast.walk(ast.parse(re.sub(rf"{_QUOTED}|[&|]", plain, expression).strip(), mode="eval")):
        terms = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
        for column, other in [*zip(terms, terms[1:], strict=False), *zip(terms[1:], terms, strict=False)]:
            for each in getattr(other, "elts", [other]):
                if isinstance(column, ast.Name) and isinstance(each, ast.Constant):
                    yield names.get(column.id, column.id), each.value


def _with_backticks(expression: str, table: pandas.DataFrame) -> str:
    """pandas needs them round a name with a dot or a space in it, such as PsychoPy's trials.thisN."""
    odd = [name for name in map(str, table) if re.fullmatch(r"[^\W\d]\w*([. ]\w+)+", name)]
    names = "|".join(map(re.escape, sorted(odd, key=len, reverse=True))) or "(?!)"
    return re.sub(rf"{_QUOTED}|(?<![\w.])({names})(?!\w)", lambda m: f"`{m[1]}`" if m[1] else m[0], expression)


def _holds(table: pandas.DataFrame, expression: str) -> np.ndarray:
    found: Any = table.eval(expression, local_dict={}, global_dict={})
    if not isinstance(found, pandas.Series) or not pandas.api.types.is_bool_dtype(found):
        raise TypeError("it is not true or false for each row")
    return found.fillna(False).to_numpy(bool)


def _with_flags(table: pandas.DataFrame, compared: list[tuple[str, Any]]) -> pandas.DataFrame:
    """Columns of TRUE and FALSE become truth values, unless they are compared with text."""
    table = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        texts = texts_of(table[name])
        is_spelt = any(column == name and isinstance(value, str) for column, value in compared)
        if not is_spelt and any(texts) and set(texts) <= {"true", "false", ""}:
            table[name] = texts == "true" if all(texts) else np.where(texts == "", np.nan, texts == "true")
    return table


def _check_kinds(table: pandas.DataFrame, compared: list[tuple[str, Any]]) -> None:
    """Text never equals a number, so `!=` would keep every row."""
    for name, value in compared:
        if name not in table or len(held := table[name].dropna().unique().tolist()) == 0 or value in held:
            continue
        texts = [each for each in held if isinstance(each, str)]
        is_other_kind = not texts if isinstance(value, str) else len(texts) == len(held)
        if is_other_kind or str(value).casefold() in map(str.casefold, texts):
            raise ValueError(
                f"The filter compares {name!r} with {value!r}, but that column holds {held[:4]}. "
                "Write the value as it is there."
            )


def _check_unit(table: pandas.DataFrame, expression: str, compared: list[tuple[str, Any]], kept: np.ndarray) -> None:
    """For times that were read in milliseconds."""
    far = _FAR_BEYOND * np.nanmedian(np.abs(np.asarray(table["rt"], float)))
    times = {value for name, value in compared if name == "rt" and isinstance(value, int | float)}
    bounds = {value for value in times if value > far}
    if max(bounds, default=0) < MOST_SECONDS:
        return
    meant = _holds(table.assign(rt=table["rt"] * 1_000), expression)
    if meant.any() and (meant != kept).any():

        def converted(match: re.Match[str]) -> str:
            return f"{float(match[1]) / 1_000:g}" if match[1] and float(match[1]) in bounds else match[0]

        offer = re.sub(rf"{_QUOTED}|(?<![\w.])(\d[\d_]*\.?\d*(?:e\d+)?)", converted, expression)
        raise ValueError(
            f'In a filter rt is in seconds, so {expression!r} has a bound of {max(bounds):g} s. Write "{offer}".'
        )


def kept_by(expression: str, table: pandas.DataFrame, from_ms: bool) -> np.ndarray:
    """The table's `rt` is in seconds."""
    expression = _with_backticks(expression, table)
    try:
        compared = list(_comparisons(expression))
        table = _with_flags(table, compared)
        kept = _holds(table, expression)
    except Exception as error:  # pandas passes on whatever the expression raises
        raise ValueError(f"The filter {expression!r} fails: {error}. Compare the columns {list(table)}.") from None
    for name, fault in table.attrs.get("faults", {}).items():
        if name in dict(compared):
            raise ValueError(f"The filter needs {name!r}, but {fault}")
    _check_kinds(table, compared)
    if from_ms:
        _check_unit(table, expression, compared, kept)
    if not kept.any():
        raise ValueError(
            f"The filter {expression!r} keeps none of the {len(table):,} rows. In it rt is in seconds, and response is "
            "1 for the upper choice and -1 for the lower."
        )
    return kept
