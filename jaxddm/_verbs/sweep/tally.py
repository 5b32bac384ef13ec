"""Gathers finished parts into a sweep's Dataset."""

import itertools
import json
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
import xarray

from ..._engine.estimators import Summary, choice_values
from ..._plan.routes import Route
from ..._plan.work import blank_sums
from ..._results import result
from ..._results.agreement import StepCheck, Verdict, compare_sums
from ..._results.estimates import Sums, estimates_of
from ..._results.frames import label_array
from ..._results.moments import merge
from ..._results.order import order_estimates
from ..._run.checking import begins_again
from ..._search import optimum
from .identity import Growth
from .study import Failure

CALL = ("model", "seed", "run")
"""The attributes that say what was run."""


Split = tuple[int, int, float, int, int, int]


class Part(NamedTuple):
    """Share `part`, of `parts`, of one cell's trials. Every array's first axes are thresholds and nodes."""

    cell: int
    part: int
    parts: int
    dt: float
    tolerance: float
    arrays: dict[str, np.ndarray]
    """As from `arrays_of`; or, from `optimize`, its estimates."""
    reused: int = 0
    """How many trials of a smaller study part 0 includes, over all jobs. No part repeats them."""
    shortenings: int = 0
    """How many times the step was shortened from its first guess."""
    checking: int = 0
    """1 if the arrays include a share of the trials that check the step. Formats 1 and 2 have none."""
    verdict: int = Verdict.UNCHECKED
    """Of a cell that chose its own trials, and so checked its own step."""

    @property
    def split(self) -> Split:
        """Parts are only ever merged with those that share this."""
        return self.cell, self.parts, self.dt, self.reused, self.shortenings, self.checking


class Prior(NamedTuple):
    """A cell's sums from a smaller study, at the present thresholds."""

    sums: Sums
    jobs: np.ndarray | None
    """[2, thresholds, nodes]: the fingerprints of the plain and the tilted jobs. Format 1 has none."""


CHECK = "check_"
"""Begins the names of the check's sums."""
_ROLES = {name: "node_dt" if name == "dt" else name for name in Sums._fields[2:]}


def _named(sums: Sums) -> dict[str, np.ndarray]:
    arrays = sums.plain._asdict() | {f"tilted_{name}": values for name, values in sums.tilted._asdict().items()}
    return arrays | {saved: getattr(sums, name) for name, saved in _ROLES.items()}


def arrays_of(sums: Sums, route: Route, check: Sums | None = None) -> dict[str, np.ndarray]:
    arrays = _named(sums) | dict(zip(("job", "tilted_job"), fingerprints(route), strict=True))
    arrays |= {} if check is None else {CHECK + name: values for name, values in _named(check).items()}
    arrays["per_node"] = np.full(sums.dt.shape, route.name == "per-node")
    return {name: values.astype(np.int32) if values.dtype == bool else values for name, values in arrays.items()}


def fingerprints(route: Route) -> np.ndarray:
    return np.array([runs.spread([work.fingerprint for work in runs.works]) for runs in (route.plain, route.tilted)])


def added(sums: list[Sums]) -> Sums:
    stack = jax.tree.map(lambda *values: np.array(values), *sums)
    return sums[0]._replace(plain=merge([stack.plain]), tilted=merge([stack.tilted]), trials=stack.trials.sum(0))


def sums_in(part: Part, trials: int) -> Sums:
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


def _check_sums(part: Part) -> Sums:
    own = {name.removeprefix(CHECK): values for name, values in part.arrays.items() if name.startswith(CHECK)}
    return sums_in(part._replace(arrays=own), 0)


def _prior(parts: list[Part], growth: Growth) -> Prior | None:
    sums, arrays = added([sums_in(part, growth.earlier_trials) for part in parts]), parts[0].arrays
    if "job" not in arrays:
        return Prior(sums, None) if growth.same_thresholds else None
    jobs = np.array([arrays["job"], arrays["tilted_job"]])[:, growth.levels] * (growth.levels >= 0)[:, None]
    return Prior(jax.tree.map(lambda values: values[growth.levels], sums), jobs)


def _word(verdict: Verdict) -> str:
    return verdict.name.lower()


class Tally:
    def __init__(self, description: xarray.Dataset) -> None:
        self.description, self.settings = description, json.loads(description.attrs["settings"])
        grid = self.settings["grid"]
        self.axes = ("graph", *(name for name in grid if name != "threshold"))
        self.cells = math.prod(description.sizes[axis] for axis in self.axes)
        self.finished = np.zeros(self.cells, bool)
        self._steps = np.full((2, self.cells), np.nan)
        self._routes = np.full(self.cells, "", object)
        self._verdicts = np.full(self.cells, "", object)
        self._fields: dict[str, np.ndarray] = {}
        self._waiting: dict[int, dict[Split, dict[int, Part]]] = defaultdict(dict)
        self.shortenings = np.zeros(self.cells, int)
        """How many times each cell's step has failed its check, and is to be shortened."""
        self._rules: list[str] = self.settings.get("group", [])
        self.failures: dict[int, str] = {}
        self.priors: dict[int, dict[int, Prior]] = defaultdict(dict)
        """By cell, and then by the shortenings of its step."""
        self.outgrown: set[int] = set()
        """Cells that a smaller study finished, and that need more."""
        if self.settings["criterion"] is None:
            for name in (*result.ESTIMATES, "doubtful"):
                self._field(name, ())
        else:
            for name in (*optimum.ESTIMATES, "doubtful"):
                self._field(name, ())

    def _field(self, name: str, extra: tuple[int, ...]) -> np.ndarray:
        if name not in self._fields:
            levels = len(self.settings["grid"].get("threshold", [0]))
            columns = len(self._rules) if name.startswith("group_") else self.description.sizes["node"]
            self._fields[name] = np.full((self.cells, levels, columns, *extra), np.nan)
        return self._fields[name]

    def waiting(self, cell: int) -> list[Part]:
        """The parts that an unfinished cell has so far."""
        return [part for group in self._waiting.get(cell, {}).values() for part in group.values()]

    @property
    def unchecked(self) -> int:
        """How many cells were finished without a check of their step."""
        return int((self._verdicts == _word(Verdict.UNCHECKED)).sum())

    def add(self, part: Part | Failure) -> None:
        if self.finished[part.cell]:
            return
        if isinstance(part, Failure):
            self.failures[part.cell] = part.reason
            return
        group = self._waiting[part.cell].setdefault(part.split, {})
        group[part.part] = part
        if len(group) == part.parts:
            del self._waiting[part.cell][part.split]
            self._settle([group[index] for index in sorted(group)])

    def _settle(self, parts: list[Part]) -> None:
        """Finishes a cell, unless its step is to be shortened. That follows from the parts, so a folder resumes."""
        part, accuracy = parts[0], self.settings["accuracy"]
        estimates, check = part.arrays, StepCheck(Verdict(part.verdict), "")
        if not self.settings["criterion"]:
            total = added([sums_in(each, self.settings["trials"]) for each in parts])
            if part.checking:
                columns = self._nodes(total) + len(self._rules)
                check = compare_sums(total, added(list(map(_check_sums, parts))), columns, accuracy["tolerance"])
                if begins_again(check.verdict, accuracy["dt"], part.shortenings):
                    self.shortenings[part.cell] = max(self.shortenings[part.cell], part.shortenings + 1)
                    return
            part = part._replace(tolerance=max(part.tolerance, check.bias))
            estimates = self._estimates(total, part, check.verdict)
        for name, values in estimates.items():
            self._field(name, values.shape[2:])[part.cell, :, : values.shape[1]] = values
        self.finished[part.cell], self._steps[:, part.cell] = True, (part.dt, part.tolerance)
        self._routes[part.cell] = "per-node" if np.any(part.arrays.get("per_node")) else "joint"
        self._verdicts[part.cell] = _word(check.verdict)
        for kept in (self.failures, self.priors, self._waiting):
            kept.pop(part.cell, None)

    def inherit(self, parts: Iterable[Part], growth: Growth) -> None:
        """From a smaller study: whole parts if only cells were added, and otherwise sums to build on."""
        splits: dict[Split, dict[int, Part]] = defaultdict(dict)
        for part in parts:
            if growth.same_thresholds and growth.same_trials:
                for cell in growth.cells[part.cell]:
                    self.add(part._replace(cell=cell))
            else:
                splits[part.split][part.part] = part
        for (earlier, count, *_), group in splits.items():
            cells = [cell for cell in growth.cells[earlier] if not self.finished[cell]]
            self.outgrown.update(cells if len(group) == count else ())
            # The first trials, as far as there is no gap in them.
            first = [group[index] for index in itertools.takewhile(group.__contains__, range(count))]
            if self.settings["criterion"] or "target_se" in self.settings or not first:
                continue
            if (prior := _prior(first, growth)) is not None:
                for cell in cells:
                    known = self.priors[cell].setdefault(first[0].shortenings, prior)
                    if known.sums.trials.sum() < prior.sums.trials.sum():
                        self.priors[cell][first[0].shortenings] = prior

    def _nodes(self, sums: Sums) -> int:
        """After the nodes' columns come the groups', and then two more for each node if they are ordered."""
        return (sums.trials.shape[1] - len(self._rules)) // (3 if self.description.attrs.get("ordered") else 1)

    def _estimates(self, total: Sums, part: Part, verdict: Verdict) -> dict[str, np.ndarray]:
        estimates, counts = estimates_of(total, self.description.attrs["channels"] > 1)
        upper = counts.bounds(estimates["error_rate"], estimates["error_rate_se"], part.tolerance).high
        doubtful = counts.doubtful | (estimates["undecided"] > 0) | (part.arrays.get("short", 0) > 0)
        estimates |= {"error_rate_upper": upper, "doubtful": doubtful | (verdict == Verdict.DISAGREED)}
        ordered, rules, nodes = self.description.attrs.get("ordered"), len(self._rules), self._nodes(total)
        found = {name: values[:, :nodes] for name, values in estimates.items()}
        found |= {f"group_{name}": values[:, nodes : nodes + rules] for name, values in estimates.items() if rules}
        return found | (order_estimates(total, nodes)[0] if ordered else {})

    def dataset(self) -> xarray.Dataset:
        grid, source = self.settings["grid"], self.description
        shape = [source.sizes[axis] for axis in self.axes]
        variables = {}
        for name, values in self._fields.items():
            column = "rule" if name.startswith("group_") else result.ORDER_AXES.get(name, "node")
            dims = (*self.axes, "threshold", column, "choice")[: len(shape) + values.ndim - 1]
            field = xarray.Variable(dims, values.reshape(*shape, *values.shape[1:]))
            variables[name] = (field if "threshold" in grid else field.isel(threshold=0)).transpose("graph", *grid, ...)
        reasons = np.full(self.cells, "", object)
        reasons[list(self.failures)] = list(self.failures.values())
        per_cell = {"finished": self.finished, "failure": reasons, "step_check": self._verdicts}
        if not self.settings["criterion"]:
            per_cell |= {"dt": self._steps[0], "tolerance": self._steps[1], "route": self._routes}
        variables |= {name: xarray.Variable(self.axes, values.reshape(shape)) for name, values in per_cell.items()}
        variables |= {name: source[name].variable for name in ("degree", "certainty")}
        coordinates = {name: source[name].values for name in ("graph", *grid, "node")} | {
            "label": source["label"].variable
        }
        if "choice_probability" in variables:
            coordinates["choice"] = np.array(choice_values(source.attrs["channels"]))
        coordinates |= {"rule": label_array(self._rules)} if self._rules else {}
        if "time_by_rank" in variables:
            coordinates |= dict.fromkeys(("rank", "size"), source["node"].values + 1)
        attributes = {name: source.attrs[name] for name in ("settings", *CALL) if name in source.attrs}
        return xarray.Dataset(variables, coordinates, attributes)
