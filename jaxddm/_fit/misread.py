"""Signs that a table of trials means something else than it was taken to. Each says what settles it."""

import re
from collections.abc import Hashable

import numpy as np
import pandas

from .._base.inputs import list_where
from .._base.sheets import simplified
from .columns import SIGN, texts_of

# Of so many times or more, it is no accident if this share are later than the last: the chance is under 10⁻⁴.
_FEWEST_RISING = 8
_RISING = 0.9
_ERRORS = r".*(incorrect|wrong|error|errors|err|mistake|miss)"
_OPPOSITES = {"1": "0", "true": "false", "yes": "no"}


def places(table: pandas.DataFrame, mask: np.ndarray) -> str:
    return list_where(table.index.tolist(), mask, table.attrs.get("row", "row"))


def of_rows(table: pandas.DataFrame, empty: np.ndarray, unanswered: np.ndarray) -> list[str]:
    kinds = (
        (empty, "no time, no response, and a blank where every other row has a value", "trials that were cut off"),
        (unanswered, "a time but no key", "either choice at that time, unless a deadline cut them off"),
    )
    return [
        f"At {places(table, rows)} there is {cause}. They count as {fate}. If they are other screens, drop them with "
        "--where."
        for rows, cause, fate in kinds
        if rows.any()
    ]


def of_signs(others: pandas.DataFrame, timing: Hashable, choices: np.ndarray) -> list[str]:
    """For choices that were taken from the signs of the times. A column that repeats them leaves no doubt."""
    columns = {name: texts_of(others[name])[choices != 0] for name in others}
    pairs = {name: texts for name, texts in columns.items() if len(set(texts) - {""}) == 2}
    rivals = [name for name, texts in pairs.items() if len(set(zip(texts, choices[choices != 0], strict=True))) > 2]
    return [
        f"The signs of {timing!r} were taken as the choices, but {rivals} hold two values too. If the choices are "
        f"there, name that column with --response; if they are the signs, pass --response {SIGN}."
    ] * bool(rivals)


def of_errors(choosing: Hashable, upper: str) -> list[str]:
    if upper not in _OPPOSITES or not re.fullmatch(_ERRORS, simplified(choosing)):
        return []
    return [
        f"{choosing!r} seems to mark errors, and {upper!r} was taken as the upper choice, so a drift towards the "
        f"correct one is negative. Pass --upper {_OPPOSITES[upper]} to turn that round, or --upper {upper} to keep it."
    ]


def of_a_clock(trials: pandas.DataFrame) -> list[str]:
    """A session's clock rises, but for where a block or a subject begins."""
    steps = np.diff(trials["rt"].dropna())
    if len(steps) + 1 < _FEWEST_RISING or (steps > 0).mean() < _RISING:
        return []
    return [
        f"The times only rise, from {trials['rt'].min():g} to {trials['rt'].max():g}, as a clock does. If they are "
        'one, take each onset from it, as in --rt "response_time - onset". If the rows are only sorted, all is well.'
    ]
