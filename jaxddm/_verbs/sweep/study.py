"""What a sweep is to run, and the description by which a folder is known to belong to it."""

import hashlib
import inspect
import json
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import networkx as nx
import numpy as np
import xarray

from ..._common import limits
from ..._common.inputs import as_list, count, key_words, known_keys
from ..._common.types import Graph, Key, RouteName, Values
from ..._models.base import Model, check_model
from ..._models.coupled import CoupledDDM, CoupledOU
from ..._models.race import CoupledRace, ReducedRace
from ..._models.reduced import ReducedDDM, ReducedOU
from ..._plan.request import Plan
from ..._plan.step import Accuracy
from ..._results.frames import Variables, label_array
from ..._search.criteria import Loss
from ...graphs._centrality import error_variance
from ...graphs._network import Network, as_network

T = TypeVar("T")
Graphs = Graph | Iterable[Graph] | Mapping[Any, Graph]
"""One graph, a list of them, or a dict of them by name."""
_COUPLED: dict[Callable[..., Model], Callable[..., Model]] = {
    ReducedDDM: CoupledDDM,
    ReducedOU: CoupledOU,
    ReducedRace: CoupledRace,
}
_RUN_KEYS = ("threshold", "lower", "correct")
_RESERVED = ("graph", "node", "choice", "label", "degree", "dt", "tolerance", "finished", "route")


class Study:
    """A cell is one graph with one value of each parameter; its thresholds share paths."""

    def __init__(
        self,
        model: Callable[..., Model],
        graphs: Graphs,
        grid: Mapping[str, Values],
        fixed: Mapping[str, Values],
        trials: int,
        key: Key,
        accuracy: Accuracy,
        criterion: Loss | None,
        route: RouteName | None = None,
    ) -> None:
        if not callable(model):
            raise ValueError(
                f"model is a {type(model).__name__}. Pass a class such as jaxddm.CoupledDDM, or a function of a graph."
            )
        if not isinstance(grid, Mapping) or not isinstance(fixed, Mapping):
            raise ValueError('grid and fixed must be dicts, as in grid={"drift": [0.1, 0.2], "threshold": [1, 2]}.')
        self.model, self.accuracy, self.criterion = model, accuracy, criterion
        self.route: RouteName | None = route
        self.trials, self.key = count(trials, "trials", 2, limits.TRIALS), key_words(key)
        self.grid = {name: as_list(values, f"grid[{name!r}]") for name, values in grid.items() if _is_list(values)}
        self.fixed = dict(fixed) | {name: value for name, value in grid.items() if name not in self.grid}
        if both := set(fixed) & set(grid):
            raise ValueError(f"{both.pop()!r} is in both grid and fixed. Keep one.")
        self._check_keys()
        given: Values = [graphs] if isinstance(graphs, nx.Graph) or getattr(graphs, "ndim", None) == 2 else graphs
        self.graphs = list(given.values() if isinstance(given, Mapping) else given)
        self.names = list(given) if isinstance(given, Mapping) else list(range(len(self.graphs)))
        if not self.graphs:
            raise ValueError("graphs is empty. Give at least one graph.")
        self.axes = {name: values for name, values in self.grid.items() if name != "threshold"}
        self.shape = (len(self.graphs), *map(len, self.axes.values()))
        self.cells = math.prod(self.shape)
        self.thresholds = self.grid.get("threshold", [self.fixed.get("threshold")])
        widest = max(graph.shape[0] if hasattr(graph, "shape") else len(graph) for graph in self.graphs)
        if (values := 16 * self.cells * len(self.thresholds) * widest) > limits.KEPT_VALUES:
            raise ValueError(
                f"The results would hold {values:,} values, past the limit of {limits.KEPT_VALUES:,}. Split the study."
            )

    def _check_keys(self) -> None:
        given = [*self.grid, *self.fixed]
        builder = _COUPLED.get(self.model, self.model)
        is_class = isinstance(builder, type)
        parameters = list(inspect.signature(builder.__init__ if is_class else builder).parameters.values())[is_class:]
        named = [each for each in parameters[1:] if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
        run_keys = _RUN_KEYS if self.criterion is None else ("correct",)
        if not any(each.kind == each.VAR_KEYWORD for each in parameters):
            known_keys(given, [*(each.name for each in named), *run_keys], "The sweep")
        for name in [*(each.name for each in named if each.default is each.empty), *run_keys[:-2]]:
            if name not in given:
                raise ValueError(f"The sweep has no {name}. Add {name!r} to the grid.")
        for name in set(self.grid) & {*_RESERVED, "certainty"}:
            raise ValueError(f"The grid key {name!r} is also the name of a result. Rename that argument.")

    def build(self, cell: int) -> tuple[Model, dict[str, Values]]:
        """The cell's model, and its arguments for the run."""
        graph, *index = np.unravel_index(cell, self.shape)
        values = self.fixed | {name: self.axes[name][i] for name, i in zip(self.axes, index, strict=True)}
        run = {name: values.pop(name, None) for name in _RUN_KEYS}
        model = _COUPLED.get(self.model, self.model)(self.graphs[graph], **values)
        return check_model(
            model.reduced()
            if self.model in _COUPLED and isinstance(model, CoupledDDM | CoupledOU | CoupledRace)
            else model
        ), run

    def naming(self, cell: int, action: Callable[[Model, dict[str, Values]], T]) -> T:
        """Act on a cell; an error says which."""
        try:
            return action(*self.build(cell))
        except ValueError as error:
            graph, *index = np.unravel_index(cell, self.shape)
            values = "".join(f", {name}={self.axes[name][i]!r}" for name, i in zip(self.axes, index, strict=True))
            raise ValueError(f"At graph {self.names[graph]!r}{values}: {error}") from error.__cause__

    def with_plan(self, cell: int, action: Callable[[Plan], T]) -> T:
        return self.naming(
            cell, lambda model, run: action(Plan(model, self.thresholds, run["lower"], self.accuracy, run["correct"]))
        )

    def description(self) -> xarray.Dataset:
        """Coordinates, graphs and settings: all that `load` needs, with a digest of what decides the numbers."""
        networks = [as_network(graph, self.fixed.get("weight", "weight")) for graph in self.graphs]
        first = self.naming(0, lambda model, _: model)
        width = max(len(first.nodes), *(len(network.nodes) for network in networks))
        settings = {
            "model": _describe(self.model),
            "grid": _describe(self.grid),
            "fixed": _describe(dict(sorted(self.fixed.items()))),
            "criterion": _describe(self.criterion),
            "trials": self.trials,
            "key": self.key.tolist(),
            "accuracy": self.accuracy._asdict(),
        }

        def per_node(rows: list[Values], fill: str | float) -> tuple[tuple[str, str], np.ndarray]:
            table = np.full((len(rows), width), fill, object if fill == "" else float)
            for target, row in zip(table, rows, strict=True):
                target[: len(row)] = row
            return ("graph", "node"), table

        edges = [
            (np.full(len(n.weights), i), n.topology.listeners, n.topology.speakers, n.weights)
            for i, n in enumerate(networks)
        ]
        variables: Variables = {
            "label": per_node([list(map(str, network.nodes)) for network in networks], ""),
            "degree": per_node([network.adjacency().sparse().sum(1) for network in networks], np.nan),
            "certainty": per_node(list(map(_certainty, networks)), np.nan),
            "directed": ("graph", np.array([network.topology.directed for network in networks])),
        }
        for name, parts in zip(("graph", "source", "target", "weight"), zip(*edges, strict=True), strict=True):
            variables[f"edge_{name}"] = ("edge", np.concatenate(parts))
        coordinates = {name: _coordinate(values) for name, values in self.grid.items()}
        channels = first._sde().drift.shape[1]
        coordinates |= {"graph": _coordinate(self.names), "node": np.arange(width)}
        dataset = xarray.Dataset(variables, coordinates, {"settings": json.dumps(settings), "channels": channels})
        # A function is known by its source, the numbers that it refers to, and by the first model that it builds.
        identity = [
            settings,
            _describe(self.names),
            dataset["label"].values.tolist(),
            dataset["directed"].values.tolist(),
        ]
        identity.append(None if isinstance(self.model, type) else _describe(first))
        digest = hashlib.sha256(json.dumps(identity).encode())
        for name in ("graph", "source", "target", "weight"):
            digest.update(dataset[f"edge_{name}"].values.astype("<f8").tobytes())
        return dataset.assign_attrs(study=digest.hexdigest(), route=self.route or "cheaper")


def _is_list(values: object) -> bool:
    return isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) > 0


def _coordinate(values: list[Values]) -> np.ndarray:
    if all(np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf" for value in values):
        return np.array(values)
    return label_array([value if isinstance(value, str) else json.dumps(_describe(value)) for value in values])


def _certainty(network: Network) -> np.ndarray:
    if len(network.nodes) <= limits.DENSE_STATES // (4 if network.topology.directed else 2):
        try:
            with np.errstate(divide="ignore"):
                return 1 / error_variance(network)
        except ValueError:  # the graph has no common root
            pass
    return np.full(len(network.nodes), np.nan)


def _describe(value: Any) -> Any:
    """A form for JSON that is the same in every process, and for 1 as for 1.0."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Mapping):
        return {str(name): _describe(each) for name, each in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_describe, value))
    if isinstance(value, int | float) or eqx.is_array(value):
        return np.asarray(value, float).tolist()
    if isinstance(value, Network):
        return _describe(value.weights)
    if isinstance(value, eqx.Module):
        # An option that is not used is left out, so that adding one does not disown older folders.
        fields = {name: _describe(each) for name, each in sorted(vars(value).items())}
        return {type(value).__name__: {name: each for name, each in fields.items() if (name, each) != ("jumps", [])}}
    if hasattr(value, "func"):
        return _describe([value.func, value.args, value.keywords])
    if isinstance(value, type) or not hasattr(value, "__code__"):
        return getattr(value, "__name__", type(value).__name__)
    closed = [cell.cell_contents for cell in value.__closure__ or ()]
    closed += [value.__globals__.get(name) for name in value.__code__.co_names]
    numbers = [each for each in jax.tree.leaves([closed, value.__defaults__]) if isinstance(each, int | float)]
    try:
        source = inspect.getsource(value)
    except OSError:  # typed at a prompt
        source = value.__code__.co_code.hex() + repr([c for c in value.__code__.co_consts if not inspect.iscode(c)])
    return [value.__name__, hashlib.sha256(source.encode()).hexdigest()[:16], _describe(numbers)]
