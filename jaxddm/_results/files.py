"""Saved results. docs/files.md describes the format."""

import io
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from .disk import FORMAT_VERSION, check_destination, check_version, write_atomically
from .spreadsheet import csv_bytes, from_csv


def versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in ("jaxddm", "jax", "jaxlib", "numpy", "scipy", "networkx")}


def netcdf_bytes(dataset: xarray.Dataset) -> bytes:
    """Built in memory, because HDF5 can crash the process when a disk fills under it."""
    dataset = dataset.copy()
    for name, variable in dict(dataset.variables).items():
        if variable.dtype == object:
            dataset[name] = (variable.dims, np.frompyfunc(str, 1, 1)(variable.values))
    dataset.attrs |= {"format_version": FORMAT_VERSION} | {f"{name}_version": v for name, v in versions().items()}
    buffer: Any = io.BytesIO()
    dataset.to_netcdf(buffer, engine="h5netcdf")
    return buffer.getvalue()


def save(dataset: xarray.Dataset, path: str | Path) -> None:
    path = check_destination(path)
    write_atomically(
        path, netcdf_bytes(dataset) if path.suffix.lower() == ".nc" else csv_bytes(dataset, FORMAT_VERSION)
    )


def open_netcdf(path: Path) -> xarray.Dataset:
    try:
        dataset = xarray.load_dataset(path, engine="h5netcdf", decode_timedelta=False)
    except Exception as error:  # HDF5 reports damage through many types of error
        cause = "it does not exist" if not path.exists() else "it is damaged or is not netCDF"
        raise ValueError(
            f"Cannot open {str(path)!r}: {cause}. Name a .nc or .csv file, or a sweep's folder."
        ) from error
    return _checked(dataset, path)


def open_file(path: Path) -> xarray.Dataset:
    return _checked(from_csv(path), path) if path.suffix.lower() == ".csv" else open_netcdf(path)


def _checked(dataset: xarray.Dataset, path: Path) -> xarray.Dataset:
    version = dataset.attrs.get("format_version")
    if version is None:
        raise ValueError(f"{str(path)!r} has no format_version, so jaxddm did not write it. Open it with xarray.")
    check_version(version, path)
    return dataset
