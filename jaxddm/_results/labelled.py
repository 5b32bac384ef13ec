"""Conversions to xarray and pandas. Both are slow to import, so they are imported on first use."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING

from .frames import tidy
from .provenance import Call

if TYPE_CHECKING:
    import pandas
    import xarray


class Labelled(ABC):
    """A result that converts to xarray and pandas, and saves."""

    _call: Call | None = None

    @abstractmethod
    def _dataset(self) -> "xarray.Dataset": ...

    def to_xarray(self) -> "xarray.Dataset":
        """Every field, with the nodes' labels as a coordinate, and the call that made it among the attributes."""
        return self._dataset().assign_attrs({} if self._call is None else self._call.attributes())

    def to_dataframe(self) -> "pandas.DataFrame":
        """The nodes' estimates, indexed by label."""
        return tidy(self._dataset())

    def save(self, path: str | Path) -> None:
        """Write netCDF (.nc), which `jaxddm.load` opens, or a table (.csv)."""
        from .files import save

        save(self.to_xarray(), path)
