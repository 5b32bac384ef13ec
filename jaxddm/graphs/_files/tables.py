"""Tells an edge list from an adjacency matrix."""

import re

from . import matrix
from .cells import Row, Sheet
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
    if kind == "matrix" or (
        len(sheet.rows[-1].cells) > 8 and all(re.match(r"[\d.]", c) for c in sheet.rows[-1].cells[1:])
    ):
        raise ValueError(
            f"it has {len(sheet.rows)} rows, the last of {len(sheet.rows[-1].cells)} cells, which is no square matrix "
            "with matching labels. Mend it, or pass --format edgelist."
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
