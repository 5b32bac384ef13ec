"""Trials in files that are no tables: jsPsych's JSON, E-Prime's text log, and MATLAB's vectors."""

import json
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas

from .._base.decoding import variables_in
from .._base.sheets import Row, Sheet, simplified

JSON = r"\s*(\[\s*\{|\{\s*\")"
EPRIME = r"\s*\*\*\* Header Start"
MATLAB = b"MATLAB "


def from_json(text: str) -> pandas.DataFrame:
    """As jsPsych saves it: a list of objects, perhaps under "trials"; or as JATOS does, with a list on each line."""
    decoder = json.JSONDecoder()
    screens: list[Any] = []
    place = 0
    try:
        while begin := re.compile(r"\S").search(text, place):
            value, place = decoder.raw_decode(text, begin.start())
            value = value.get("trials", [value]) if isinstance(value, dict) else value
            screens += value if isinstance(value, list) else [value]
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"its JSON is damaged ({error}). Save it again.") from None
    if not all(isinstance(screen, dict) for screen in screens):
        raise ValueError("its JSON is not a list of objects. Give one object for each screen, as jsPsych does.")
    flat = [
        {name: json.dumps(each) if isinstance(each, dict | list) else each for name, each in screen.items()}
        for screen in screens
    ]
    table = pandas.DataFrame(flat, index=pandas.RangeIndex(1, len(flat) + 1))
    table.attrs["row"] = "object"
    return table


def from_eprime(text: str, timing: str | None) -> Sheet:
    """A row for each frame, with the header's values. If the `timing` is named, frames without it are no trials."""
    frames: list[tuple[int, dict[str, str]]] = []
    is_open = False
    for number, line in enumerate(text.split("\n"), 1):
        name, colon, value = line.strip().partition(":")
        if name.startswith("***"):
            is_open = "Start" in name
            frames += [(number, {})] * is_open
        elif is_open and colon:
            frames[-1][1][name] = value.strip()
    (_, header), *frames = frames
    frames = [each for each in frames if simplified(timing) in map(simplified, each[1])] or frames
    names = list(dict.fromkeys([*(name for _, frame in frames for name in frame), *header]))
    rows = [Row(line, [(header | frame).get(name, "") for name in names]) for line, frame in frames]
    return Sheet([Row(0, names), *rows], [], "")


def from_matlab(content: bytes) -> pandas.DataFrame:
    """Its vectors of the commonest length, each under its own name; or the structs of its one array of them."""
    variables = {name: each for name, each in variables_in(content).items() if not name.startswith("__")}
    records = [each for each in variables.values() if isinstance(each, list) and isinstance(each[0], dict)]
    vectors = {name: each for name, each in variables.items() if isinstance(each, np.ndarray) and each.ndim == 1}
    if len(records) == 1 and not vectors:
        vectors = {name: [each[name] if np.size(each[name]) else None for each in records[0]] for name in records[0][0]}
    if not vectors:
        raise ValueError(
            "it is MATLAB's, and holds no vectors. Save one for the times and one for the choices; or save a table "
            "with writetable, or a matrix with writematrix, which --no-header then reads."
        )
    length = Counter(map(len, vectors.values())).most_common(1)[0][0]
    table = pandas.DataFrame({name: each for name, each in vectors.items() if len(each) == length})
    fields = [str(name).rpartition(".")[2] for name in table]
    return table.set_axis(fields if len(set(fields)) == len(fields) else table.columns, axis=1).set_axis(
        pandas.RangeIndex(1, length + 1)
    )
