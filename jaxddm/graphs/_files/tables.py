"""Tells an edge list from an adjacency matrix."""

import re

from . import matrix
from .cells import Row, Sheet, is_number
from .edge_list import from_edge_list, named_header
from .raw import Raw


def from_table(sheet: Sheet, kind: str | None, weight: str | None) -> Raw:
    """`kind` is "edgelist", "matrix", or None to judge from the cells."""
    if not sheet.rows:
        raise ValueError("it is empty. Add at least one edge.")
    if kind == "edgelist" or (kind is None and named_header(sheet.rows) is not None):
        return from_edge_list(sheet, weight)
    layout = matrix.labelled_layout(sheet.rows)
    if layout is None and (layout := matrix.plain_layout(sheet.rows)) and kind is None and not _is_matrix(layout[1]):
        layout = None
    if layout is not None:
        return matrix.from_rows(sheet, *layout)
    widest = max(sheet.rows[:10], key=lambda row: len(row.cells))
    width, middle = len(widest.cells), sheet.rows[len(sheet.rows) // 2].cells
    blank_corner = not widest.cells[0] and width > 4
    if kind == "matrix" or blank_corner or (width > 5 and sum(map(is_number, middle)) >= width - 2):
        below = [row for row in sheet.rows if row.line > widest.line]
        odd = next((row for row in below if blank_corner and row.cells[0] not in widest.cells[1:]), None)
        cause = f"line {odd.line} is headed {odd.cells[0]!r}, which heads no column" if odd else ""
        cause = cause or f"it has {len(sheet.rows)} rows of {width} cells"
        raise ValueError(
            f"{cause}, so it is no square matrix with matching labels. Mend it, or pass --format edgelist."
        )
    return from_edge_list(sheet, weight)


def _is_matrix(rows: list[Row]) -> bool:
    """A square of two or three rows may just be as many edges."""
    size, cells = len(rows), [row.cells for row in rows]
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
