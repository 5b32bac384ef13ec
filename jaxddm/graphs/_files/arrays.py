"""Adjacency matrices in the files of MatrixMarket, NumPy and MATLAB."""

import io
import re
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..._base.decoding import variables_in
from ..._base.sheets import pick_layer
from .._network import check_size
from .matrix import from_matrix
from .raw import Edge, Raw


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
