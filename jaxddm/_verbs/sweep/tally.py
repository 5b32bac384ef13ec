"""Gathers finished parts into a sweep's Dataset."""

import json
import math
from typing import NamedTuple

import jax
import numpy as np
import xarray

from ..._engine.estimators import Summary, choice_values
from ..._plan.work import blank_sums
from ..._results import result
from ..._results.estimates import Sums, estimates_of
from ..._results.moments import merge


class Part(NamedTuple):
    """Share `part`, of `parts`, of one cell's trials. Every array's first axes are thresholds and nodes."""

    cell: int
    part: int
    parts: int
    dt: float
    tolerance: float
    arrays: dict[str, np.ndarray]
    """As from `arrays_of`; or, from `optimize`, its estimates."""


_ROLES = {name: "node_dt" if name == "dt" else name for name in Sums._fields[2:]}


def arrays_of(sums: Sums, route: str) -> dict[str, np.ndarray]:
    arrays = sums.plain._asdict() | {f"tilted_{name}": values for name, values in sums.tilted._asdict().items()}
    arrays |= {saved: getattr(sums, name) for name, saved in _ROLES.items()}
    arrays["per_node"] = np.full(sums.dt.shape, route == "per-node")
    return {name: values.astype(np.int32) if values.dtype == bool else values for name, values in arrays.items()}


def _sums(part: Part, trials: int) -> Sums:
    """Format 1 has only the joint route's plain trials, and does not count them."""
    arrays, shape = part.arrays, part.arrays["decided"].shape
    plain = Summary(*(arrays[name] for name in Summary._fields))
    if "trials" not in arrays:
        own = trials * (part.part + 1) // part.parts - trials * part.part // part.parts
        own, dt, none = (np.full(shape, value) for value in (own, part.dt, 0.0))
        blank = blank_sums(shape, plain.choices.shape[-1])
        return Sums(plain, blank, own, dt, none, arrays["posterior"] > 0, none + np.inf, arrays["correct"])
    tilted = Summary(*(arrays[f"tilted_{name}"] for name in Summary._fields))
    sums = Sums(plain, tilted, *(arrays[saved] for saved in _ROLES.values()))
    return sums._replace(posterior=sums.posterior > 0)


class Tally:
    def __init__(self, description: xarray.Dataset) -> None:
        self.description, self.settings = description, json.loads(description.attrs["settings"])
        grid = self.settings["grid"]
        self.axes = ("graph", *(name for name in grid if name != "threshold"))
        self.cells = math.prod(description.sizes[axis] for axis in self.axes)
        self.finished = np.zeros(self.cells, bool)
        self._steps = np.full((2, self.cells), np.nan)
        self._routes = np.full(self.cells, "", object)
        self._fields: dict[str, np.ndarray] = {}
        # Parts are only ever merged with those that had the same step and the same split.
        self._waiting: dict[tuple[int, int, float], dict[int, Part]] = {}
        if self.settings["criterion"] is None:
            for name in (*result.ESTIMATES, "doubtful"):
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
            estimates = (
                part.arrays if self.settings["criterion"] else self._estimates([group[i] for i in sorted(group)])
            )
            for name, values in estimates.items():
                self._field(name, values.shape[2:])[part.cell, :, : values.shape[1]] = values
            self.finished[part.cell], self._steps[:, part.cell] = True, (part.dt, part.tolerance)
            self._routes[part.cell] = "per-node" if np.any(part.arrays.get("per_node")) else "joint"

    def _estimates(self, parts: list[Part]) -> dict[str, np.ndarray]:
        stack, first = (
            jax.tree.map(lambda *v: np.array(v), *(_sums(p, self.settings["trials"]) for p in parts)),
            parts[0],
        )
        total = jax.tree.map(lambda values: values[0], stack)
        total = total._replace(plain=merge([stack.plain]), tilted=merge([stack.tilted]), trials=stack.trials.sum(0))
        estimates, counts = estimates_of(total, self.description.attrs["channels"] > 1)
        upper = counts.bounds(estimates["error_rate"], estimates["error_rate_se"], first.tolerance).high
        return estimates | {"error_rate_upper": upper, "doubtful": counts.doubtful | (estimates["undecided"] > 0)}

    def dataset(self) -> xarray.Dataset:
        grid, source = self.settings["grid"], self.description
        shape = [source.sizes[axis] for axis in self.axes]
        variables = {}
        for name, values in self._fields.items():
            dims = (*self.axes, "threshold", "node", "choice")[: len(shape) + values.ndim - 1]
            field = xarray.Variable(dims, values.reshape(*shape, *values.shape[1:]))
            variables[name] = (field if "threshold" in grid else field.isel(threshold=0)).transpose("graph", *grid, ...)
        per_cell = {"finished": self.finished}
        if not self.settings["criterion"]:
            per_cell |= {"dt": self._steps[0], "tolerance": self._steps[1], "route": self._routes}
        variables |= {name: xarray.Variable(self.axes, values.reshape(shape)) for name, values in per_cell.items()}
        variables |= {name: source[name].variable for name in ("degree", "certainty")}
        coordinates = {name: source[name].values for name in ("graph", *grid, "node")} | {
            "label": source["label"].variable
        }
        if "choice_probability" in variables:
            coordinates["choice"] = np.array(choice_values(source.attrs["channels"]))
        return xarray.Dataset(variables, coordinates, {"settings": source.attrs["settings"]})
