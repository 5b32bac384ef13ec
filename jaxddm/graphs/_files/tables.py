"""Tells a table's kind from the evidence in it."""

import re

from ..._base.sheets import Row, Sheet, commented_headers, is_number, usual_width
from . import adjacency, matrix
from .edge_list import Layout, edge_layout, from_edge_list, is_konect, stated_direction
from .headers import end_columns, named_header
from .options import Stated
from .raw import Raw


def from_table(sheet: Sheet, kind: str | None, choices: Stated) -> Raw:
    found = judge(sheet, kind, choices)
    return found if isinstance(found, Raw) else from_edge_list(sheet, found)


def judge(sheet: Sheet, kind: str | None, choices: Stated) -> Raw | Layout:
    """`kind` is "edgelist", "matrix", "adjlist", or None to judge from the cells. An edge list is not yet read."""
    rows = sheet.rows
    if not rows:
        raise ValueError("it is empty. Add at least one edge.")
    stated = stated_direction(sheet.comments)
    if kind == "edgelist" or choices.columns or kind is None and is_konect(sheet):
        return edge_layout(sheet, choices)
    if kind != "matrix":
        headed = choices.header is not False and adjacency.from_nominations(rows, kind == "adjlist")
        if raw := adjacency.from_multiline(rows, choices.weight) or headed:
            return raw
        if any(row.cells[1:] and re.fullmatch(r"\{(|'.*':.*)\}", row.cells[1]) for row in rows[:50]):
            raise ValueError("it is like a multiline adjacency list, but its counts do not match its lines. Mend them.")
        if kind == "adjlist" or adjacency.is_adjacency(sheet):
            return adjacency.from_adjacency(rows[bool(choices.header) :], stated)
        from_r = matrix.r_layout(rows)
        named = [cell.upper() for cell in rows[0].cells if cell]
        binary = len(rows) > 3 and all(set(row.cells[1:]) <= {"0", "1"} for row in rows[2:])
        if not from_r and named[:2] == ["V1", "V2"] and binary and len(rows[-1].cells) > 2:
            raise ValueError("it is like a matrix from R, but is not square. Mend it, or pass --format edgelist.")
        if named_header(rows) is not None and not (from_r and _is_matrix(from_r[1])):
            return edge_layout(sheet, choices)
    if kind is None and _is_headed_as_edges(sheet, stated is not None):
        return edge_layout(sheet, choices)
    layout = matrix.labelled_layout(rows)
    unproved = layout is None and (layout := matrix.r_layout(rows) or matrix.plain_layout(rows))
    if layout is not None and (kind or not unproved or _is_matrix(layout[1])):
        return matrix.from_rows(sheet, *layout)
    matrix.refuse_mislabelled(rows)
    widest = max(rows[:10], key=lambda row: len(row.cells))
    width = len(widest.cells)
    middle = rows[len(rows) // 2].cells
    if kind or (not widest.cells[0] and width > 4) or (width > 5 and sum(map(is_number, middle)) >= width - 2):
        raise ValueError(
            f"it has {len(rows)} rows of {width} cells, so it is no square matrix with matching labels. Mend it, or "
            "pass --format edgelist or --format adjlist."
        )
    return edge_layout(sheet, choices)


def _is_headed_as_edges(sheet: Sheet, has_direction: bool) -> bool:
    """Whether a comment names the columns of an edge list. Unless it fits them, it may be prose about a matrix."""
    rows = sheet.rows
    for cells in commented_headers(sheet):
        if (ends := end_columns(cells)) and has_direction:
            return True
        if ends and len(cells) == usual_width(rows) and abs(ends[0] - ends[1]) == 1:
            diagonal = [cell for index, row in enumerate(rows) for cell in row.cells[index : index + 1]]
            if len(cells) == len(rows) > 3 and all(re.fullmatch(r"0([.,]0*)?", cell) for cell in diagonal):
                raise ValueError(
                    f"a comment heads it as edges, {cells}, but it is square with a diagonal of 0, as a matrix is. "
                    "Pass --format matrix or --format edgelist."
                )
            return True
    return False


def _is_matrix(rows: list[Row]) -> bool:
    """A square of two or three rows may just be as many edges."""
    size = len(rows)
    cells = [row.cells for row in rows]
    if size > 3 or any(len(row) != size for row in cells) or size == 1:
        return size > 3
    if not all(re.fullmatch(r"\d+", cell) for row in cells for cell in row[:2]):
        return True
    hollow = all(re.fullmatch(r"0([.,]0*)?", cells[index][index]) for index in range(size))
    symmetric = all(cells[i][j] == cells[j][i] for i in range(size) for j in range(i))
    odd_as_edges = any(row[0] == row[1] for row in cells) or len({frozenset(row[:2]) for row in cells}) < size
    if hollow and (size == 3 or odd_as_edges):
        return True
    if hollow or (symmetric and odd_as_edges):
        raise ValueError(
            f"its {size} rows of {size} numbers could be a matrix or {size} edges. "
            "Pass --format matrix or --format edgelist."
        )
    return False
