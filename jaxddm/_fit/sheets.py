"""From a file of trials to a table, whose cells are numbers where they can be."""

import itertools
import json
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas

from .._base.decoding import decode, read_bytes, refuse_known, variables_in
from .._base.sheets import (
    Row,
    Sheet,
    commented_headers,
    from_text,
    from_workbook,
    is_number,
    is_workbook,
    number_reader,
    simplified,
    usual_width,
)
from .columns import MISSING, NAMES, terms_of

# Trials in files that are no tables: jsPsych's JSON, E-Prime's text log, and MATLAB's vectors.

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


# Any file of trials.

# A header is sought in this many rows.
_FIRST_ROWS = 30
# Among the formats that are known, for want of a table.
_UNREAD = (
    ("NumPy's format", rb"\x93NUMPY", "npz", "Save it with numpy.savetxt, which --no-header then reads"),
    ("a zip archive", rb"PK\x03\x04(?!(?s:.){26}mimetype)", "", "Unpack it, and name the file inside"),
)


def from_file(path: Path, layer: str | None, stated: str | None, header: bool) -> pandas.DataFrame:
    """`stated` names the times. `.attrs` has what a `row` is called, and any `faults` of single columns."""
    content = read_bytes(path)
    if is_workbook(content):
        return _from_sheet(from_workbook(content, layer, "sheet"), stated, header)
    if content.startswith(MATLAB):
        return from_matlab(content)
    refuse_known(content, path.suffix[1:].lower(), _UNREAD)
    try:
        text = decode(content, None, [])
    except ValueError:  # its advice is of a graph's options
        raise ValueError("it is not sound text, a workbook or a MATLAB file. Export it as CSV in UTF-8.") from None
    if re.match(JSON, text):
        return from_json(text)
    sheet = from_eprime(text, stated) if re.match(EPRIME, text) else from_text(text)
    return _from_sheet(sheet, stated, header)


def _from_sheet(sheet: Sheet, stated: str | None, header: bool) -> pandas.DataFrame:
    """Indexed by line. Without a `header`, the columns are named by their numbers from 1."""
    names, rows = _under_header(sheet, stated) if header else _numbered(sheet)
    own = "format_version" in names
    columns = {}
    faults = {}
    for place, name in enumerate(names):
        texts = [(row.line, "".join(row.cells[place : place + 1])) for row in rows]
        if name in columns:
            faults[name] = f"it has two columns {name!r}. Rename one."
        elif name:
            columns[name] = [text.removeprefix("'") if own else text for _, text in texts]
            try:
                columns[name] = simplified(name) != "node" and _numbers(texts, sheet.delimiter) or columns[name]
            except ValueError as error:
                faults[name] = str(error)
    table = pandas.DataFrame(columns, index=pandas.Index([row.line for row in rows]))
    if own and "choice" in table:
        table = table.loc[table["node"] != ""]
        table = table.assign(choice=table["choice"].replace(0, np.nan))
    table.attrs = {"row": "line", "faults": faults}
    return table


def _numbers(texts: list[tuple[int, str]], delimiter: str) -> list[float | str] | None:
    """None unless most of the cells are numbers."""
    given = [each for each in texts if each[1].casefold() not in MISSING]
    if 2 * sum(is_number(text) for _, text in given) <= len(given):
        return None
    read = number_reader(given, delimiter)
    numbers = {line: read(line, text) if is_number(text) else text for line, text in given}
    return [numbers.get(line, np.nan) for line, _ in texts]


def _numbered(sheet: Sheet) -> tuple[list[str], list[Row]]:
    width = max((len(row.cells) for row in sheet.rows), default=0)
    # Above a table of several columns, a lone word is a title.
    rows = itertools.dropwhile(lambda row: len(row.cells) == 1 < width and not is_number(row.cells[0]), sheet.rows)
    return [str(place + 1) for place in range(width)], list(rows)


def _under_header(sheet: Sheet, stated: str | None) -> tuple[list[str], list[Row]]:
    """The header is the first row that names the times."""
    wanted = "|".join(
        [re.escape(simplified(each)) for each in (stated, terms_of(stated)[0])] if stated else NAMES["rt"]
    )
    commented = [Row(0, names) for names in commented_headers(sheet)]
    # Above a table of several columns, a lone word is a title.
    is_single = bool(sheet.rows) and usual_width(sheet.rows) == 1
    named = [
        row
        for row in [*sheet.rows[:_FIRST_ROWS], *commented]
        if any(re.fullmatch(wanted, simplified(cell)) for cell in row.cells)
    ]
    header = next((row for row in named if row.cells[1:]), named[0] if named and is_single else None)
    first = header.cells if header else sheet.rows[0].cells if sheet.rows else []
    # No heading is a fraction, though pandas heads columns 0, 1, 2.
    is_data = any(is_number(cell) and not (header and cell.isdecimal()) for cell in first)
    if is_data and (header is None or (stated or "").isdecimal()):
        raise ValueError(
            f"it begins with {first[:8]}, which is no header that names the times. Pass --no-header, and number the "
            "columns from 1, as in --rt 3 --response 4 (in Python, header=False)."
        )
    if header is None:
        first = first[:30] or "nothing"
        raise ValueError(f"it begins with {first}, and has no column {stated or 'rt'!r}. Name the times with --rt.")
    # Alone on its line, a spreadsheet's error looks like a comment.
    for error in [each for each in sheet.comments if is_single and re.fullmatch(r"#[A-Z/0]+[!?]", each)][:1]:
        raise ValueError(f"it has {error!r} among its times. Mend or remove that line.")
    rows = [row for row in sheet.rows if row.line > header.line and row.cells != header.cells]
    # A line of units, or a rule, may stand under the header.
    if rows and set(rows[0].cells) <= {"", "-", "s", "(s)", "[s]", "sec"}:
        rows = rows[1:]
    # Tabs that only indent make no column.
    packed = [row._replace(cells=list(filter(None, row.cells))) for row in rows]
    if sheet.delimiter == "\t" and all(header.cells) and {len(row.cells) for row in packed} == {len(header.cells)}:
        rows = packed
    # R leaves the column of row names without a heading.
    names = [""] * (bool(rows) and all(len(row.cells) == len(header.cells) + 1 for row in rows)) + header.cells
    for row in rows:
        if len(row.cells) > len(names):
            raise ValueError(f"line {row.line} has {len(row.cells)} fields, under {len(names)} headings. Mend it.")
    return names, rows
