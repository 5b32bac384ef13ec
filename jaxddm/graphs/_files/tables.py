"""Tells a table's kind from the evidence in it."""

import io
import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._base.sheets import Row, Sheet, commented_headers, from_text, is_number, tidy_text, usual_width
from .._network import check_size
from . import matrix
from .headers import end_columns, named_header
from .lists import (
    TWO_WAY,
    Layout,
    edge_layout,
    from_adjacency,
    from_edge_list,
    from_multiline,
    from_nominations,
    is_adjacency,
    is_konect,
    stated_direction,
)
from .raw import EdgeTable, Raw, Stated, count_pairs


def from_table(sheet: Sheet, kind: str | None, choices: Stated) -> Raw:
    found = classify(sheet, kind, choices)
    return found if isinstance(found, Raw) else from_edge_list(sheet, found)


def classify(sheet: Sheet, kind: str | None, choices: Stated) -> Raw | Layout:
    """`kind` is "edgelist", "matrix", "adjlist", or None to judge from the cells. An edge list is not yet read."""
    rows = sheet.rows
    if not rows:
        raise ValueError("it is empty. Add at least one edge.")
    stated = stated_direction(sheet.comments)
    if kind == "edgelist" or choices.columns or kind is None and is_konect(sheet):
        return edge_layout(sheet, choices)
    if kind != "matrix":
        headed = choices.header is not False and from_nominations(rows, kind == "adjlist")
        if raw := from_multiline(rows, choices.weight) or headed:
            return raw
        if any(row.cells[1:] and re.fullmatch(r"\{(|'.*':.*)\}", row.cells[1]) for row in rows[:50]):
            raise ValueError("it is like a multiline adjacency list, but its counts do not match its lines. Mend them.")
        if kind == "adjlist" or is_adjacency(sheet):
            return from_adjacency(rows[bool(choices.header) :], stated)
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


# A long edge list: its first lines show the layout, and pandas reads the rest.

_HEAD = 5_000


def from_long_text(text: str, kind: str | None, choices: Stated, directed: bool | None) -> Raw | None:
    """None unless it is a long and plain edge list. One that is too large is refused, plain or not."""
    if text.count("\n") < 4 * _HEAD or text.find("\n", 0, 2_000) < 0:
        return None
    head = re.match(rf"(.*\n){{{_HEAD}}}", text)
    try:
        sheet = from_text(head[0] if head else "")
        layout = classify(sheet, kind, choices)
    except ValueError:  # the whole file may settle it
        return None
    if not isinstance(layout, Layout):
        return None
    body = text.split("\n", layout.rows[0].line - 1)[-1].rstrip().encode()
    try:
        table = _table(body, sheet.delimiter, layout)
    except ValueError:
        table = None
    try:
        names, ends = _ends(_table(body, sheet.delimiter, layout, True) if table is None else table, layout)
    except ValueError:
        return None
    check_size(len(names), count_pairs(ends, bool(layout.blank.directed if directed is None else directed)))
    if table is None or not _is_plain(table, names, layout) or len(table) != body.count(b"\n") + 1:
        return None
    kinds = [""] if layout.kind is None else [each.casefold() for each in table[layout.kind].cat.categories]
    two_way = np.isin(kinds, TWO_WAY)[np.zeros(len(ends), int) if layout.kind is None else table[layout.kind].cat.codes]
    edges = EdgeTable(
        names=names,
        ends=ends,
        weight=np.ones(len(ends)) if layout.weight is None else table[layout.weight].to_numpy(),
        has_weight=np.full(len(ends), layout.weight is not None),
        two_way=two_way,
        line=layout.rows[0].line + np.arange(len(ends)),
    )
    # Names that never recur in the head may well do so later.
    layout.blank.warnings[:] = [
        warning for warning in layout.blank.warnings if "--header" not in warning or (ends[1:] > 1).all()
    ]
    return layout.raw(edges, set(kinds))


def _table(body: bytes, delimiter: str, layout: Layout, ends_only: bool = False) -> Any:
    import pandas

    ends = [layout.source, layout.target]
    types = dict.fromkeys(range(layout.width), "object") | ({} if ends_only else {layout.weight: "float64"})
    options: dict[str, Any] = {"usecols": ends if ends_only else None}
    # From version 3 on, pandas rounds as Python does by default.
    options |= {"float_precision": "round_trip"} if pandas.__version__.startswith("2.") else {}
    table = pandas.read_csv(
        io.BytesIO(body),
        sep=r"\s+" if delimiter == " " else delimiter,
        header=None,
        dtype={column: kind for column, kind in types.items() if column is not None},
        na_filter=False,
        skipinitialspace=True,
        low_memory=False,
        **options,
    )
    # Asked for as categories at once, names such as 007 would become numbers.
    return table.astype({column: "category" for column in table if table[column].dtype == object})


def _ends(table: Any, layout: Layout) -> tuple[list[Hashable], np.ndarray]:
    """The names in the order in which they first stand, and each edge's places among them."""
    import pandas

    places: dict[Hashable, int] = {}
    columns = []
    for side, index in (("left ", layout.source), ("right ", layout.target)):
        if index not in table:
            raise ValueError
        names = [side * layout.bipartite + tidy_text(name) for name in table[index].cat.categories]
        columns.append(np.array([places.setdefault(name, len(places)) for name in names])[table[index].cat.codes])
    ends, order = pandas.factorize(np.stack(columns, 1).ravel())
    names = list(places)
    return [names[index] for index in order], ends.reshape(-1, 2)


def _is_plain(table: Any, names: list[Hashable], layout: Layout) -> bool:
    """Whether reading it line by line would give the same."""
    if any(not name or re.match(r"[#%'`]|//", str(name)) or name in (layout.header or ()) for name in names):
        return False
    if len(table.columns) > layout.width or any(index not in table for index in (layout.weight, layout.kind) if index):
        return False
    rows = table.head(len(layout.rows)).to_numpy()
    used = [index for index in (layout.source, layout.target, layout.kind) if index is not None]
    pairs = list(zip(rows, layout.rows, strict=False))
    same = all([tidy_text(row[index])] == own.cells[index : index + 1] for row, own in pairs for index in used)
    return same and len(table.columns) <= max(len(layout.header or ()), *(len(row.cells) for row in layout.rows))
