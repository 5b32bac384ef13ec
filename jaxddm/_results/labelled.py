"""Conversions to xarray and pandas. Both are slow to import, so they are imported on first use."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas
    import xarray


def label_array(labels: Sequence[Any]) -> np.ndarray:
    """One entry for each label, even if labels are tuples or of mixed types."""
    if all(isinstance(label, numbers.Integral) and abs(int(label)) < 2**63 for label in labels):
        return np.array(labels, np.int64)
    return np.fromiter(labels, object, len(labels))


def tidy(dataset: "xarray.Dataset") -> "pandas.DataFrame":
    """One row for each node and setting, and one column for each choice's figures."""
    for name, variable in dict(dataset.data_vars).items():
        if "choice" in variable.dims:
            columns = {
                f"{name}_{choice}": variable.sel(choice=choice, drop=True) for choice in dataset["choice"].values
            }
            dataset = dataset.drop_vars([name]).assign(columns)
    dataset = dataset.drop_dims(["choice", "rule", "step"], errors="ignore")
    widest = max(dataset.data_vars.values(), key=lambda variable: variable.ndim)
    table = dataset.to_dataframe(list(widest.dims))
    # In a sweep, a node without a degree is padding past its graph's last.
    return table.dropna(subset="degree") if "degree" in table else table


class Labelled(ABC):
    """A result that converts to xarray and pandas, and saves."""

    @abstractmethod
    def to_xarray(self) -> "xarray.Dataset":
        """Every field, with the nodes' labels as a coordinate."""

    def to_dataframe(self) -> "pandas.DataFrame":
        """The nodes' figures, indexed by label."""
        return tidy(self.to_xarray())

    def save(self, path: str | Path) -> None:
        """Write netCDF (.nc), which `jaxddm.load` opens, or a table (.csv)."""
        from .files import save

        save(self.to_xarray(), path)
