"""Adjacency matrices, in tables and in binary files."""

import io
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..._base.decoding import variables_in
from ..._base.sheets import Row, Sheet, is_number, number_reader, pick_layer, simplified
from .._network import check_size
from .raw import Edge, Raw

# Adjacency matrices, and the ways in which a table lays one out.


def from_matrix(matrix: Any, labels: Sequence[Any] | None = None, lines: Sequence[int] | None = None) -> Raw:
    """Row u, column v is the edge u → v. A symmetric matrix is undirected."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise ValueError(f"its matrix is {matrix.dtype} of shape {matrix.shape}. Save a square, real one.")
    check_size(matrix.shape[0], 0)
    labels = range(matrix.shape[0]) if labels is None else labels
    table = sp.csr_array(matrix.astype(np.float64))
    table.eliminate_zeros()
    directed = bool((abs(table - table.T) > 1e-12 * abs(table)).sum())
    finite = np.isfinite(table.data).all()
    entries: Any = sp.coo_array(table if directed or not finite else sp.triu(table))
    check_size(len(labels), entries.nnz)
    weighted = (entries.data != 1).any()
    edges = [
        Edge(labels[u], labels[v], weight if weighted else None, line=lines[u] if lines else None)
        for u, v, weight in zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True)
    ]
    return Raw(edges, directed, {label: {} for label in labels}, form="an adjacency matrix")


def labelled_layout(rows: list[Row]) -> tuple[list[str], list[Row]] | None:
    """Labels and rows of numbers, if a header's labels also head the rows below it."""
    for index, header in enumerate(rows[:10]):
        body = rows[index + 1 :]
        labels = header.cells[-len(body) :] if len(header.cells) - len(body) in (0, 1) and body else []
        firsts = [row.cells[0] for row in body]
        if not labels or len(set(firsts)) < len(firsts):
            continue
        # R writes the column of a row named 7 as X7, and that of "a b" as a.b.
        keys = [[re.sub(r"^x(?=\d)", "", simplified(name)) for name in names] for names in (labels, firsts)]
        keys = [labels, firsts] if set(labels) == set(firsts) else keys
        corner = header.cells[0] if len(header.cells) > len(body) else ""
        entries = [is_number(cell) or not cell for row in body[:3] for cell in row.cells[1:]]
        numeric = sum(entries) >= 0.75 * len(entries)
        if is_number(corner) or any(all(map(is_number, row.cells)) for row in rows[:index]):
            # The first row of any symmetric matrix repeats its first column.
            if index == 0 and len(body) > 3 and labels == firsts == [str(n + 1) for n in range(len(body))]:
                raise ValueError(
                    "its first row counts from 1, and may be labels or weights. Blank its first cell if labels."
                )
            continue
        wide = len(body) > 2 or not corner and any(len(row.cells) > len(body) for row in body)
        if sorted(keys[0]) == sorted(keys[1]) and len(set(keys[0])) == len(body) and numeric and wide:
            by_key = dict(zip(keys[1], body, strict=True))
            ordered = [by_key[key] for key in keys[0]]
            return [row.cells[0] for row in ordered], [Row(row.line, row.cells[1:]) for row in ordered]
    return None


def r_layout(rows: list[Row]) -> tuple[list[str], list[Row]] | None:
    """R heads the columns of a matrix that has no names V1, V2, ..., and numbers its rows."""
    body = rows[1:]
    size = len(rows) - 1
    if not any([cell.upper() for cell in rows[0].cells if cell] == [f"{v}{n + 1}" for n in range(size)] for v in "VX"):
        return None
    if any(len(row.cells) != size + 1 or not is_number(row.cells[-1]) for row in body):
        return None
    return [row.cells[0] for row in body], [Row(row.line, row.cells[1:]) for row in body]


def refuse_mislabelled(rows: list[Row]) -> None:
    """A block of numbers whose columns' labels also head half of its rows is a matrix, whatever is wrong with it."""
    for index, (line, header) in enumerate(rows[:10]):
        body = rows[index + 1 :]
        heads = {row.cells[0]: row.line for row in body}
        cells = [cell for row in body[:20] for cell in row.cells[1:] if cell]
        labels = header[1:] if len(header) == max((len(row.cells) for row in body), default=0) else header
        matched = set(labels) & set(heads)
        numbered = is_number(header[0])
        # A row of numbers and names, below a title or not, is an edge.
        edge = 0 < sum(map(is_number, labels)) < len(labels) - 1 or index > 0 and len(body) < 3
        if numbered or edge or len(labels) < 2 or 2 * len(matched) < max(len(labels), len(body)) or not cells:
            continue
        if sum(map(is_number, cells)) < 0.9 * len(cells) or len(labels) == 2 and any(map(is_number, labels)):
            continue
        causes = [
            f"line {at} is headed {name!r}, which heads no column" for name, at in heads.items() if name not in matched
        ]
        causes = causes[:3] + [f"the column {name!r} heads no row" for name in labels if name not in matched][:3]
        cause = ", and ".join(causes) or "a label is used twice"
        raise ValueError(
            f"it is a matrix under the labels of line {line}, but {cause}. "
            "Give rows and columns the same labels and no totals, or pass --format edgelist."
        )


def plain_layout(rows: list[Row]) -> tuple[list[str] | None, list[Row]] | None:
    """Labels, if any, and rows of numbers, if the table ends in a square block with labels on at most one side."""
    size = len(rows[-1].cells)
    if len(rows) == size - 1 > 2 and not any(is_number(row.cells[0]) for row in rows):
        return [row.cells[0] for row in rows], [Row(row.line, row.cells[1:]) for row in rows]
    above = rows[:-size]
    body = rows[-size:]
    if len(body) < size or sum(all(map(is_number, row.cells)) for row in body) <= size / 2:
        return None
    if size == 3 and any(len(row.cells) == 3 and is_number(row.cells[2]) for row in above):
        return None
    if not above or not any(is_number(row.cells[0]) for row in above):
        header = above[-1].cells if above else []
        return (header if len(set(header)) == len(header) == size else None), body
    numbered = len(above) == 1 and size > 4 and len(set(above[0].cells)) == size
    return (above[0].cells, body) if numbered else None


def from_rows(sheet: Sheet, labels: list[str] | None, rows: list[Row]) -> Raw:
    """A blank cell is 0, as is a dash or NA on the diagonal."""
    read = number_reader(((row.line, cell) for row in rows for cell in row.cells), sheet.delimiter)
    matrix = np.zeros((len(rows), len(rows)))
    # Where zeros are written out, a short row has lost a cell.
    mostly_full = sum(len(row.cells) == len(rows) and all(row.cells) for row in rows) > len(rows) / 2
    for index, (line, cells) in enumerate(rows):
        if len(cells) > len(rows) or (len(cells) < len(rows) - (index == len(rows) - 1) and mostly_full):
            raise ValueError(
                f"line {line} has {len(cells)} numbers, but the matrix has {len(rows)} rows. Mend that line."
            )
        for column, cell in enumerate(cells):
            if cell and not (column == index and cell.casefold() in ("-", "na", "nan", "x")):
                matrix[index, column] = read(line, cell)
    raw = from_matrix(matrix, labels, [row.line for row in rows])
    rest = matrix[:-1]
    name = "" if labels is None else labels[-1]
    totals = np.allclose(rest.sum(0), matrix[-1]) and np.allclose(rest[:, :-1].sum(1), rest[:, -1])
    if len(rest) > 1 and totals and matrix[-1, -1] > 0:
        raise ValueError(f"line {rows[-1].line}, {name!r}, and the last column are the others' totals. Remove them.")
    return raw


# Adjacency matrices in the files of MatrixMarket, NumPy and MATLAB.


def from_matrix_market(text: str) -> Raw:
    text = re.sub(r"^%+\s*matrixmarket(.*)", lambda m: "%%MatrixMarket" + m[1].lower(), text.lstrip(), flags=re.I)
    content = (text.replace("\u00a0", " ") + "\n").encode()
    try:
        rows, columns, entries = scipy.io.mminfo(io.BytesIO(content))[:3]
        check_size(max(rows, columns), entries // 2)
        matrix = scipy.io.mmread(io.BytesIO(content))
    except (ValueError, OverflowError, RuntimeError) as error:
        raise ValueError(f"it is not sound MatrixMarket: {str(error).rstrip('.')}. Mend the file.") from error
    return from_matrix(matrix, range(1, rows + 1))


def _one_square(arrays: dict[str, Any], layer: str | None) -> Any:
    square = {
        name: array
        for name, array in arrays.items()
        if getattr(array, "ndim", 0) == 2 and array.shape[0] == array.shape[1] > 1 and array.dtype.kind in "biuf"
    }
    usual = [name for name in square if re.fullmatch(r"(.*\.)?(a|w|adj.*)", name, re.IGNORECASE)]
    if not square:
        raise ValueError("it holds no square matrix. Save the adjacency matrix in it.")
    names = usual if layer is None and len(usual) == 1 else list(square)
    return square[names[pick_layer(names, layer, "square matrices")]]


def from_numpy(content: bytes, layer: str | None) -> Raw:
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        if not isinstance(loaded, np.ndarray):
            loaded = sp.load_npz(io.BytesIO(content)) if {"format", "shape"} <= set(loaded) else dict(loaded)
    except Exception as error:  # NumPy passes on whatever its zip and header readers raise
        cause = "holds pickled objects, which are never loaded" if "pickle" in str(error) else f"is damaged ({error})"
        raise ValueError(f"it {cause}. Save a plain numeric array.") from error
    if isinstance(loaded, dict) and not any(isinstance(each, np.ndarray) for each in loaded.values()):
        raise ValueError(f"it is a zip archive, of {list(loaded)[:5]}. Unpack it, and name the graph file inside.")
    array = _one_square(loaded, layer) if isinstance(loaded, dict) else loaded
    if isinstance(array, np.ndarray) and array.ndim == 2 and array.shape[1] in (2, 3) and len(array) != array.shape[1]:
        return Raw([Edge(*row[:2], *map(float, row[2:])) for row in array.tolist()], None, form="rows of edges")
    return replace(from_matrix(array), layered=isinstance(loaded, dict))


def from_matlab(content: bytes, layer: str | None) -> Raw:
    matrix = _one_square(variables_in(content), layer)
    return replace(from_matrix(matrix, range(1, matrix.shape[0] + 1)), layered=True)
