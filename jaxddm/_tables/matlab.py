"""The variables of a MATLAB file."""

import io
from typing import Any

import scipy.io


def variables_in(content: bytes) -> dict[str, Any]:
    """By name, with each field of a struct as "struct.field"."""
    try:
        variables = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
    except Exception as error:  # SciPy reports damage through many types of error
        raise ValueError(f"SciPy cannot read it ({error}). Save it from MATLAB with the option -v7.") from error
    for name, value in list(variables.items()):
        if isinstance(value, dict):
            variables |= {f"{name}.{field}": inner for field, inner in value.items()}
    return variables
