"""Gathers finished parts into a sweep's Dataset."""

import json
import math
from typing import Any, NamedTuple

import numpy as np
import xarray

from .._engine.estimators import Summary, choice_values
from .._results import result
from .._results.assess import figures_of
from .._results.moments import merge


class Part(NamedTuple):
    """Share `part`, of `parts`, of one cell's trials. Every array's first axes are thresholds and nodes."""

    cell: int
    part: int
    parts: int
    dt: float
    tolerance: float
    arrays: dict[str, np.ndarray]
    """A `Summary`'s fields with `correct` and `posterior`; or, from `optimize`, its figures."""


class Tally:
    def __init__(self, description: xarray.Dataset) -> None:
        self.description, self.settings = description, json.loads(description.attrs["settings"])
        grid = self.settings["grid"]
        self.axes = ("graph", *(name for name in grid if name != "threshold"))
        self.cells = math.prod(description.sizes[axis] for axis in self.axes)
        self.finished = np.zeros(self.cells, bool)
        self._steps = np.full((2, self.cells), np.nan)
        self._fields: dict[str, np.ndarray] = {}
        # Parts are only ever merged with those that had the same step and the same split.
        self._waiting: dict[tuple[int, int, float], dict[int, Part]] = {}
        if self.settings["criterion"] is None:
            for name in (*result.FIGURES, "doubtful"):
                self._field(name, ())
        else:
            self._field("threshold", ())

    def _field(self, name: str, extra: tuple[int, ...]) -> np.ndarray:
        if name not in self._fields:
            levels = len(self.settings["grid"].get("threshold", [0]))
            self._fields[name] = np.full((self.cells, levels, self.description.sizes["node"], *extra), np.nan)
        return self._fields[name]

    def has(self, cell: int, part: int, parts: int, dt: float) -> bool:
        return part in self._waiting.get((cell, parts, dt), ())

    def add(self, part: Part) -> None:
        if self.finished[part.cell]:
            return
        group = self._waiting.setdefault((part.cell, part.parts, part.dt), {})
        group[part.part] = part
        if len(group) == part.parts:
            del self._waiting[part.cell, part.parts, part.dt]
            figures = part.arrays if self.settings["criterion"] else self._figures([group[i] for i in sorted(group)])
            for name, values in figures.items():
                self._field(name, values.shape[2:])[part.cell, :, : values.shape[1]] = values
            self.finished[part.cell], self._steps[:, part.cell] = True, (part.dt, part.tolerance)

    def _figures(self, parts: list[Part]) -> dict[str, np.ndarray]:
        stack: Any = [np.stack([part.arrays[name] for part in parts]) for name in Summary._fields]
        total, first = merge(None, Summary(*stack)), parts[0]
        roles = (
            first.arrays["correct"][0],
            first.arrays["posterior"] > 0,
            self.description.attrs["channels"] > 1,
        )
        figures, counts = figures_of(total, self.settings["trials"], first.dt, *roles)
        upper = counts.bounds(figures["error_rate"], figures["error_rate_se"], first.tolerance).high
        return figures | {"error_rate_upper": upper, "doubtful": counts.doubtful | (figures["undecided"] > 0)}

    def dataset(self) -> xarray.Dataset:
        grid, source = self.settings["grid"], self.description
        shape = [source.sizes[axis] for axis in self.axes]
        variables = {}
        for name, values in self._fields.items():
            dims = (*self.axes, "threshold", "node", "choice")[: len(shape) + values.ndim - 1]
            field = xarray.Variable(dims, values.reshape(*shape, *values.shape[1:]))
            variables[name] = (field if "threshold" in grid else field.isel(threshold=0)).transpose("graph", *grid, ...)
        per_cell = {"finished": self.finished} | (
            {} if self.settings["criterion"] else dict(zip(("dt", "tolerance"), self._steps, strict=True))
        )
        variables |= {name: xarray.Variable(self.axes, values.reshape(shape)) for name, values in per_cell.items()}
        variables |= {name: source[name].variable for name in ("degree", "certainty")}
        coordinates = {name: source[name].values for name in ("graph", *grid, "node")} | {
            "label": source["label"].variable
        }
        if "choice_probability" in variables:
            coordinates["choice"] = np.array(choice_values(source.attrs["channels"]))
        return xarray.Dataset(variables, coordinates, {"settings": source.attrs["settings"]})
