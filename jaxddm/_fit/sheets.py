"""From a file of trials to a table, whose cells are numbers where they can be."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas

from .._tables import cells
from .._tables.decode import decode, read_bytes
from .._tables.names import simplified
from .._tables.read import read_sheet
from .columns import MISSING, NAMES

# A header is sought in so many rows.
_FIRST_ROWS = 30


def from_file(path: Path, layer: str | None, stated: str | None) -> pandas.DataFrame:
    """`stated` names the times. `.attrs` has what a `row` is called, and any `faults` of single columns."""
    content = read_bytes(path)
    if not cells.is_workbook(content) and re.match(r"\s*(\[\s*\{|\{\s*\")", text := decode(content, None, [])):
        return _from_json(text)
    return _from_sheet(read_sheet(path, None, layer), stated)


def _from_json(text: str) -> pandas.DataFrame:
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


def _from_sheet(sheet: cells.Sheet, stated: str | None) -> pandas.DataFrame:
    """Indexed by line."""
    names, rows = _under_header(sheet, stated)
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
    if 2 * sum(cells.is_number(text) for _, text in given) <= len(given):
        return None
    read = cells.number_reader(given, delimiter)
    numbers = {line: read(line, text) if cells.is_number(text) else text for line, text in given}
    return [numbers.get(line, np.nan) for line, _ in texts]


def _under_header(sheet: cells.Sheet, stated: str | None) -> tuple[list[str], list[cells.Row]]:
    """The header is the first row that names the times."""
    wanted = re.escape(simplified(stated)) if stated else "|".join(NAMES["rt"])
    commented = [cells.Row(0, names) for names in cells.commented_headers(sheet)]
    # Above a table of several columns, a lone word is a title.
    is_single = bool(sheet.rows) and cells.usual_width(sheet.rows) == 1
    named = [
        row
        for row in [*sheet.rows[:_FIRST_ROWS], *commented]
        if any(re.fullmatch(wanted, simplified(cell)) for cell in row.cells)
    ]
    header = next((row for row in named if row.cells[1:]), named[0] if named and is_single else None)
    if header is None:
        first = sheet.rows[0].cells[:8] if sheet.rows else "nothing"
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
