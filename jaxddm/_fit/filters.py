"""Keeps the rows for which a pandas expression holds, and refuses a comparison that cannot mean what it says."""

import ast
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas

from .columns import MOST_SECONDS, texts_of

_QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""
# A bound so many times the usual time is no bound, in the times' own unit.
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
