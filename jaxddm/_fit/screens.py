"""Rows that are no trials, and other signs that a table means something else than it was taken to."""

import re
from collections.abc import Hashable

import numpy as np
import pandas

from .._base.inputs import list_where
from .._base.sheets import simplified
from .columns import SIGN, texts_of

# Tells trials from the other screens that an experiment's program logs: instructions, pauses and fixations.

# Columns that count trials: PsychoPy's loops', E-Prime's and OpenSesame's.
_COUNTER = r".*this(trial)?n|trial(id|no|nr|number|index)?|count.*sequence"
# Columns that a trial without a response may well leave blank.
_OF_THE_RESPONSE = r".*(rt|time|resp|key|choice|corr|acc|conf|duration|latency).*"
# Columns in which jsPsych, or the custom of its users, names the kind of a screen.
_KINDS = ("trial_type", "task", "trial_id", "test_part", "phase", "screen")
# What programs call the screens around a trial.
_SCREENS = (
    r"fix(ation)?.*|feedback.*|instruct.*|continue.*|blank.*|pause|break|rest|i[st]i|mask|cue|welcome|.*advance.*"
)
# Columns of the key that was pressed, as against its score.
_KEYS = r".*resp(onse)?s?|.*keys?|keypress|keypressed|button(pressed)?|choice|answer"
SCORES = r".*(correct|corr|acc|accuracy|error|errors|err)|score|hit"
_TOTALS = ("total", "sum", "mean", "average", "median", "sd")
# A kind of screen that was answered with the trials' own keys fewer times than this was an instruction.
_FEWEST = 3


def _lacking(table: pandas.DataFrame, timed: np.ndarray, among: list[Hashable]) -> np.ndarray:
    """Rows that are blank in any of these columns that every timed row fills."""
    blanks = (texts_of(table[name]) == "" for name in among)
    return np.any([np.zeros(len(table), bool), *(blank for blank in blanks if not blank[timed].any())], 0)


def _is_jspsych(table: pandas.DataFrame) -> bool:
    return table.attrs.get("row") == "object" or {"trial_type", "time_elapsed"} <= set(table)


def _other_kinds(table: pandas.DataFrame, timed: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Every screen there has a time and a response. Trials are of the kinds that are often answered with two keys."""
    answered = timed & (responses != "")
    labels = [texts_of(table[name]) for name in _KINDS if name in table]
    kinds = pandas.factorize(pandas.Series(list(zip(np.zeros(len(table)), *labels, strict=True))))[0]
    # An id that is each screen's own tells no kinds apart.
    if kinds.max() + 1 == len(table):
        kinds = pandas.factorize(texts_of(table["trial_type"]))[0] if "trial_type" in table else 0 * kinds
    counts = np.bincount(kinds, answered)
    keys = pandas.Series(responses[answered]).value_counts().index[:2]
    with_keys = np.bincount(kinds, answered & np.isin(responses, keys))
    is_trial = (with_keys >= min(_FEWEST, with_keys.max())) & (2 * with_keys > counts)
    return ~is_trial[kinds] | timed & ~answered if is_trial.any() else np.zeros(len(table), bool)


def keyless(table: pandas.DataFrame, timed: np.ndarray, choosing: Hashable) -> np.ndarray:
    """The rows in which no key was pressed. Programs score those as errors, so a column of scores cannot tell."""
    responses = texts_of(table[choosing])
    found = responses == ""
    if re.fullmatch(SCORES, simplified(choosing)):
        keys = [texts_of(table[name]) == "" for name in table if re.fullmatch(_KEYS, simplified(name))]
        # The trials' own keys are the fullest: another screen may have a column too.
        blank = min(keys, key=lambda each: each[timed].sum(), default=found)
        scores = set(responses[blank & ~found])
        # They all have the one score, and every row with the other has a key.
        if len(scores) == 1 and set(responses[~blank]) - scores - {""}:
            found = found | blank
    return found


def timed_screens(
    table: pandas.DataFrame, unanswered: np.ndarray, answered: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of rows with a time and no key: those named as other screens, and those named as no answered row is."""
    named = apart = np.zeros(len(table), bool)
    for name in table.select_dtypes(exclude=["number", "bool"]) if unanswered.any() else ():
        codes, kinds = pandas.factorize(texts_of(table[name]))
        if len(kinds) <= len(table) / 2 and not re.fullmatch(_OF_THE_RESPONSE, simplified(name)):
            own = unanswered & ~np.isin(codes, codes[answered]) & (kinds != "")[codes]
            named = named | own & np.array([bool(re.fullmatch(_SCREENS, simplified(kind))) for kind in kinds])[codes]
            apart = apart | own
    return named, apart


def screens(table: pandas.DataFrame, timed: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are surely no trials, and those that may not be."""
    none = np.zeros(len(table), bool)
    # A table that has been read has trials alone.
    if "summary" in table.attrs:
        return none, none
    if _is_jspsych(table):
        return _other_kinds(table, timed, responses), none
    empty = ~timed & (responses == "")
    # A spreadsheet's last rows may sum up the rest.
    totals = timed & (responses == "") & (np.arange(len(table)) >= len(table) - len(_TOTALS))
    if totals.any():
        totals &= np.any([np.isin(texts_of(table[name]), _TOTALS) for name in table], 0)
    if not (empty.any() and timed.any()):
        return totals, none
    surely = empty & _lacking(table, timed, [name for name in table if re.fullmatch(_COUNTER, simplified(name))])
    others = [name for name in table if not re.fullmatch(_OF_THE_RESPONSE, simplified(name))]
    return surely | totals, empty & ~surely & _lacking(table, timed, others)


# Signs that a table of trials means something else than it was taken to. Each says what settles it.

# Of this many times or more, it is no accident if this share are later than the last: the chance is under 10⁻⁴.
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
