"""A sweep's folder: `study.nc`, and pieces named by the hash of their bytes. docs/files.md describes it."""

import hashlib
import json
import re
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import xarray

from ..._common.inputs import DoubtfulResultWarning
from ..._common.types import RouteName
from ..._results.files import NewerFormatError, netcdf_bytes, open_netcdf, write_atomically
from .tally import Part, Tally

_STUDY = "study.nc"
_PIECE = re.compile(r"piece-\d+-\d+-([0-9a-f]{16})\.nc")
_SECONDS_BETWEEN_PIECES = 3.0
_SCALARS = Part._fields[:-1]
_LAST_DIMS = {"choices": ("choice",), "mean": ("feature",), "scatter": ("feature", "other_feature")}
_LAST_DIMS |= {f"tilted_{name}": dims for name, dims in _LAST_DIMS.items()}


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _survey(folder: Path) -> tuple[list[Path], list[Path]]:
    """Sound pieces, and damaged ones. The hash finds damage without HDF5 having to parse it."""
    sound, damaged = [], []
    for path in sorted(folder.glob("piece-*.nc")):
        if match := _PIECE.fullmatch(path.name):
            (sound if _hash(path.read_bytes()) == match[1] else damaged).append(path)
    return sound, damaged


def _parts(path: Path, study: str) -> Iterator[Part]:
    piece = open_netcdf(path)
    if piece.attrs.get("study") != study:
        raise ValueError(f"{str(path)!r} is from a different study than the rest. Move it out, or use another folder.")
    arrays = {
        str(name): each.values for name, each in piece.data_vars.items() if each.dims[:3] == ("unit", "level", "node")
    }
    scalars = zip(*(piece[name].values.tolist() for name in (*_SCALARS, "nodes")), strict=True)
    for index, (*values, nodes) in enumerate(scalars):
        yield Part(*values, {name: array[index, :, :nodes] for name, array in arrays.items()})  # pyright: ignore


class Store:
    """Only the first host writes; every host must see the folder."""

    def __init__(self, folder: str | Path, tally: Tally) -> None:
        self.folder, self.description = Path(folder), tally.description
        self._writes, self._pending, self._last = jax.process_index() == 0, [], time.monotonic()
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"out is {str(folder)!r}, which is a file. Name a folder.")
        sound, damaged = _survey(self.folder)
        described = self._check_owner(bool(sound))
        if described or sound:
            self._keep_route(open_netcdf(self.folder / _STUDY if described else sound[0]))
        for path in sound:
            for part in _parts(path, self.description.attrs["study"]):
                tally.add(part)
        self.redone = len(damaged)
        if self._writes:
            self.folder.mkdir(parents=True, exist_ok=True)
            for path in [*damaged, *self.folder.glob(".*.partial")]:
                path.unlink(missing_ok=True)
            if not described:
                write_atomically(self.folder / _STUDY, netcdf_bytes(self.description))

    def _check_owner(self, has_pieces: bool) -> bool:
        """Refuse another study's folder. Returns whether this one's description is there and sound."""
        try:
            found = open_netcdf(self.folder / _STUDY)
        except NewerFormatError:
            raise
        except ValueError:
            # Sound pieces each name their study, so with them a damaged description can be rewritten.
            others = [path.name for path in self.folder.glob("*.nc") if not _PIECE.fullmatch(path.name)]
            if others and not has_pieces:
                raise ValueError(
                    f"{str(self.folder)!r} holds {others[0]!r}, which is not from this study, or is damaged. "
                    "Use another folder for out, or move that file."
                ) from None
            return False
        if found.attrs.get("study") != self.description.attrs["study"]:
            raise ValueError(
                f"{str(self.folder)!r} holds a different study: {_difference(found, self.description)}. "
                "Nothing was changed. Use another folder for out, or restore the settings to resume."
            )
        return True

    @property
    def route(self) -> RouteName | None:
        return None if self.description.attrs["route"] == "cheaper" else self.description.attrs["route"]

    def _keep_route(self, saved: xarray.Dataset) -> None:
        """A study goes on as it began. Format 1 knew only the joint route."""
        begun = saved.attrs.get("route", "joint")
        if self.route not in (None, begun):
            raise ValueError(
                f"{str(self.folder)!r} holds a different study: it began on the {begun} route, not the {self.route}. "
                "Nothing was changed. Leave out route= to resume it, or use another folder for out."
            )
        self.description.attrs["route"] = begun

    def add(self, part: Part) -> None:
        self._pending.append(part)
        if time.monotonic() - self._last > _SECONDS_BETWEEN_PIECES:
            self.flush()

    def flush(self) -> None:
        parts, self._pending, self._last = self._pending, [], time.monotonic()
        if parts and self._writes:
            content = netcdf_bytes(self._piece(parts))
            write_atomically(self.folder / f"piece-{parts[0].cell:06}-{parts[0].part}-{_hash(content)}.nc", content)

    def _piece(self, parts: list[Part]) -> xarray.Dataset:
        nodes = [next(iter(part.arrays.values())).shape[1] for part in parts]
        variables: dict[str, object] = {name: ("unit", [getattr(part, name) for part in parts]) for name in _SCALARS}
        variables["nodes"] = ("unit", nodes)
        for name, first in parts[0].arrays.items():
            table = np.zeros((len(parts), len(first), max(nodes), *first.shape[2:]), first.dtype)
            for row, part, size in zip(table, parts, nodes, strict=True):
                row[:, :size] = part.arrays[name]
            variables[name] = (("unit", "level", "node", *_LAST_DIMS.get(name, ())), table)
        source = self.description
        cells_per_graph = np.prod(
            [size for name, size in source.sizes.items() if name not in ("graph", "node", "edge", "threshold")]
        )
        used = np.isin(source["edge_graph"].values, [part.cell // int(cells_per_graph) for part in parts])
        variables |= {
            str(name): ("edge", each.values[used]) for name, each in source.data_vars.items() if each.dims == ("edge",)
        }
        return xarray.Dataset(variables, attrs={name: source.attrs[name] for name in ("study", "settings", "route")})


def _difference(found: xarray.Dataset, wanted: xarray.Dataset) -> str:
    old, new = (json.loads(each.attrs.get("settings", "{}")) for each in (found, wanted))
    for name, value in new.items():
        if old.get(name) != value:
            return f"its {name} is {str(old.get(name))[:120]}, not {str(value)[:120]}"
    return "its graphs or its model differ"


def load(path: str | Path) -> xarray.Dataset:
    """Open a sweep's folder, finished or not, or a result saved as .nc.

    Cells that a sweep has not finished are NaN, and False in the variable `finished`.

    Examples:
        >>> jd.simulate(model, 3.0).save("result.nc")
        >>> jd.load("result.nc").sizes["node"]
        9
    """
    path = Path(path)
    if not path.is_dir():
        return open_netcdf(path)
    if not (path / _STUDY).exists():
        raise ValueError(
            f"{str(path)!r} has no {_STUDY}. Name a sweep's folder, or run the sweep again to restore that file."
        )
    tally = Tally(open_netcdf(path / _STUDY))
    sound, damaged = _survey(path)
    for piece in sound:
        for part in _parts(piece, tally.description.attrs["study"]):
            tally.add(part)
    if not tally.finished.all():
        cause = f", and {len(damaged)} pieces are damaged" if damaged else ""
        text = f"Only {tally.finished.sum():,} of {tally.cells:,} cells are finished{cause}; the rest are NaN. "
        text += "Run the sweep again to resume."
        warnings.warn(text, DoubtfulResultWarning, stacklevel=2)
    return tally.dataset()
