"""Delimited text and workbooks as people save them: the one reader under graphs, node tables and trials."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .decoding import decode, read_bytes

# The names of columns and of sheets.


def simplified(name: object) -> str:
    """A column's name, less case, punctuation and any unit in brackets."""
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[].*[)\]]", "", str(name))).casefold()


def pick_layer(names: Sequence[str], wanted: str | None, what: str = "networks", flag: str = "layer") -> int:
    """Which of a file's networks to read, by its name or by its number from 1."""
    if wanted is not None and wanted in names:
        return list(names).index(wanted)
    if wanted is None and len(names) == 1:
        return 0
    if wanted is not None and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    listed = ", ".join(f"{number}: {name!r}" for number, name in enumerate(names[:30], 1))
    cause = f"it holds {len(names)} {what}" if wanted is None else f"it has no {flag} {wanted!r}"
    raise ValueError(f"{cause} ({listed}). Pick one with --{flag}, by name or number.")


# From delimited text or a workbook to rows of cells, and from cells to numbers.

_GROUPING = "[ \u00a0\u202f'’]"
_NUMBER = re.compile(rf"[-+−]?(?=[.,]?\d)(\d|[.,]|{_GROUPING}(?=\d{{3}}))+([eE][-+]?\d+)?|(?i:[-+]?(nan|inf))")
_RECORD = re.compile(r'((?:(?<![^,;\t|\n])[ ]*"(?:[^"]|"")*+"(?=[ ]*[,;\t|\n])|[^\n])*+)\n')
_WORD = re.compile(r""""((?:[^"]|"")*)"(?!\S)|'([^']*)'(?!\S)|(\{.*\}|\S+)""")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    rows: list[Row]
    comments: list[str]
    delimiter: str
    """A space stands for any white space."""


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def tidy_text(text: str) -> str:
    """One spelling for text that looks the same: accents composed, and odd spaces made plain."""
    return (
        text.strip()
        if text.isascii()
        else unicodedata.normalize("NFC", text).replace("\u00a0", " ").strip("\u200b\ufeff").strip()
    )


def words(line: str) -> list[str]:
    """Split at white space, keeping quoted names and networkx's {...} whole."""
    return [double.replace('""', '"') or single or bare for double, single, bare in _WORD.findall(line)]


def usual_width(rows: Iterable[Row]) -> int:
    """The commonest number of cells; of several, the one seen first."""
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def _records(text: str) -> list[str]:
    """Lines, except that a quoted cell keeps its line breaks. The lines that it took are left blank."""
    lines = text.split("\n")
    if '"' not in text or not any(line.count('"') % 2 for line in lines):
        return lines
    records = _RECORD.findall(text + "\n")
    return [line for record in records for line in (record, *[""] * record.count("\n"))]


def from_text(text: str) -> Sheet:
    lines = _records(text)
    stated = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    if stated:
        lines[0] = ""
    body = [line for line in lines[:500] if line.strip() and not line.lstrip().startswith(("#", "%", "//", "```"))]
    delimiter = stated[1] if stated else _delimiter(body)
    rows = []
    comments = []
    for number, line in enumerate(lines, 1):
        # In a table that has begun, "#7" and "%change" are names.
        mark = r"\s*```|\s*(#|%|//)" + (
            rf"(\s|[#%]|[^{re.escape(delimiter)}]*$)" if rows and delimiter in ",;|\t" else ""
        )
        if re.match(mark, line):
            comments.append(line.strip())
            lines[number - 1] = ""
        elif line.strip():
            rows.append(Row(number, words(re.sub(r"\s#\s.*", "", line)) if delimiter == " " else []))
    if delimiter != " ":
        rows = _delimited(lines, delimiter)
    return Sheet(_trimmed(rows), comments, delimiter)


def _delimited(lines: list[str], delimiter: str) -> list[Row]:
    rows = []
    for number, line in enumerate(lines, 1):
        try:
            rows.append(Row(number, next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True), [])))
        except csv.Error as error:
            raise ValueError(f"line {number} is broken ({error}). Close its quotation marks.") from None
        if rows[-1].cells and rows[-1].cells[-1].endswith("\n") and line.count('"') % 2:
            raise ValueError(f"line {number} opens a quotation that never ends. Close its quotation marks.")
    return rows


def _delimiter(lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"|\{.*\}|\s#\s.*', "x", line) for line in lines]
    commas = {line.count(",") for line in bare}
    for delimiter in "\t;|,":
        holding = [line for line in bare if delimiter in line.strip(" ")]
        # In a table with as many commas on every line, any other mark is part of a name.
        in_names = len(commas) == 1 and 0 not in commas and len(bare) - len(holding) > (commas == {1})
        if len(holding) < len(bare) / 2 or in_names:
            continue
        tokens = [line.split() for line in holding]
        # "a b 0,5" has a decimal comma, and "a<tab>b c" mixes its white space.
        if delimiter == "," and all(len(row) > 2 and all(is_number(t) for t in row if "," in t) for row in tokens):
            decimal = not any(re.search(r",\s", line) for line in holding)
            return " " if decimal else ","
        if delimiter == "\t" and all(is_number(token) for row in tokens[-20:] for token in row):
            return (
                " " if 2 * sum(" " in line.strip() for line in bare) > len(bare) or len(holding) < len(bare) else "\t"
            )
        return delimiter
    return " "


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04") and b"xl/" in content


def from_workbook(content: bytes, layer: str | None = None, flag: str = "layer") -> Sheet:
    """`flag` is the option that picks a sheet."""
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        tables = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
            values = enumerate(sheet.iter_rows(values_only=True), 1)
            rows = _trimmed([Row(line, ["" if v is None else str(v) for v in row]) for line, row in values])
            if rows and sheet.sheet_state == "visible" and max(len(row.cells) for row in rows) > 1:
                tables[sheet.title] = rows
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise ValueError(f"it is not a sound xlsx workbook ({error}). Save it again, or as CSV.") from error
    named = [title for title in tables if re.search("edge|link|adjacen|matrix", title, re.IGNORECASE)]
    titles = named if layer is None and len(named) == 1 else list(tables)
    return Sheet(tables[titles[pick_layer(titles, layer, "sheets", flag)]] if tables else [], [], "")


def commented_headers(sheet: Sheet) -> Iterator[list[str]]:
    """Each comment as a row, the last first."""
    for comment in sheet.comments[::-1]:
        names = comment.lstrip("#% ").rstrip(sheet.delimiter + " ")
        yield words(names) if sheet.delimiter in " \t" else [cell.strip() for cell in names.split(sheet.delimiter)]


def _trimmed(rows: list[Row]) -> list[Row]:
    """Without blank rows, blank columns, and blanks around cells or after a row's last."""
    rows = [Row(row.line, list(map(tidy_text, row.cells))) for row in rows]
    used = sorted({index for row in rows for index, cell in enumerate(row.cells) if cell})
    trimmed = []
    for line, cells in rows:
        cells = [cells[index] for index in used if index < len(cells)]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            trimmed.append(Row(line, cells))
    return trimmed


def number_reader(cells: Iterable[tuple[int, str]], delimiter: str) -> Callable[[int, str], float]:
    """Decides once, from all of a table's numbers, whether its commas are decimal marks."""
    numeric = [(line, cell) for line, cell in cells if is_number(cell)]
    commas = [(line, cell) for line, cell in numeric if "," in cell]
    thousands = re.compile(r"[-+−]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
    decimal = any(not thousands.fullmatch(cell) for _, cell in commas)
    if commas and not decimal and not any("." in cell or cell.count(",") > 1 for _, cell in numeric):
        if delimiter != ";":
            raise ValueError(
                f"line {commas[0][0]} has {commas[0][1]!r}, whose comma may mark decimals or thousands. "
                "Write the numbers with a decimal point and no grouping."
            )
        decimal = True

    def read(line: int, cell: str) -> float:
        plain = re.sub(_GROUPING, "", cell).replace("−", "-")
        if decimal and re.fullmatch(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?", plain):
            plain = plain.replace(".", "")
        try:
            if not is_number(cell):
                raise ValueError
            return float(plain.replace(",", "." if decimal else ""))
        except ValueError:
            found = f"has {cell!r}" if cell else "has nothing"
            raise ValueError(f"line {line} {found} where a number should be. Mend or remove that line.") from None

    return read


# From a table's file to its cells.


def read_sheet(path: Path) -> Sheet:
    content = read_bytes(path)
    return from_workbook(content) if is_workbook(content) else from_text(decode(content, None, []))
