"""From the command line's text to graphs, values and models."""

import contextlib
import difflib
import os
import runpy
import sys
import warnings
from collections.abc import Hashable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import networkx as nx

from .._inputs import Nodes, list_nodes, one_of
from .._models.base import Model
from .._models.confidence import BoundedConfidence
from .._models.coupled import CoupledDDM, CoupledOU
from .._models.custom import CustomModel
from .._models.gossip import Gossip
from .._models.race import CoupledRace
from .._models.schedule import Schedule
from .._models.variability import Variability
from .._results.table import label_text
from ..graphs import _builtin
from ..graphs._files.decode import decode, read_bytes
from ..graphs._files.read import adjusted, read_graph, read_node_values

MODELS: dict[str, Any] = {
    "ddm": CoupledDDM,
    "ou": CoupledOU,
    "race": CoupledRace,
    "gossip": Gossip,
    "bounded-confidence": BoundedConfidence,
}
FORMS = tuple(f"{form}-{name}" for form in ("reduced", "centralized") for name in ("ddm", "ou", "race"))
_OWN_OPTIONS = {"leak": "ou", "confidence": "bounded-confidence", "rate": "gossip", "share": "gossip"}


def use_cache() -> None:
    """Keep compiled kernels for this user, so that a second command starts at once."""
    if jax.config.jax_compilation_cache_dir is None:  # pyright: ignore[reportAttributeAccessIssue]
        with contextlib.suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxddm"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    # A cache that is full or damaged costs only time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def open_graph(name: str, folder: Path = Path(), **options: Any) -> nx.Graph:
    """A file or a built-in graph. It says on stderr what was read."""
    weight = options.pop("weight", "auto")
    weight = None if str(weight).lower() == "none" else weight
    if (folder / name).exists() and not ((folder / name).is_dir() and _builtin.is_builtin(name)):
        with warnings.catch_warnings():
            # The summary below says all that the reader would warn of.
            warnings.simplefilter("ignore")
            graph = read_graph(folder / name, weight=weight, **options)
    elif _builtin.is_builtin(name):
        graph = _builtin.builtin(name)
        if weight not in ("auto", None) and not nx.get_edge_attributes(graph, weight):
            raise ValueError(f"The graph {name!r} has no edge attribute {weight!r}. Leave out --weight.")
        for *_, data in graph.edges(data=True) if weight is None else ():
            data.clear()
        graph = adjusted(graph, name, [], False, options.get("largest_component", False))
    else:
        close = difflib.get_close_matches(name, _builtin.NAMES, 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(
            f"There is no file or built-in graph {name!r}.{hint} The built-in ones are {', '.join(_builtin.NAMES)}."
        )
    print(f"Read {label_text(graph.graph['summary'])}", file=sys.stderr)
    return graph


def graph_of(given: SimpleNamespace) -> nx.Graph:
    names = ("directed", "weight", "format", "reverse", "largest_component", "encoding")
    return open_graph(given.graph, **{name: getattr(given, name) for name in names})


def numbers(text: str, option: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"--{option} is {text!r}. Give numbers with commas between them.") from None


def node_values(text: str | None, graph: nx.Graph, option: str) -> Any:
    """A number, a list, a node attribute, or a table keyed by label."""
    if text is None:
        return None
    with contextlib.suppress(ValueError):
        values = numbers(text, option)
        return values if len(values) > 1 else values[0]
    path, _, column = text.rpartition(":")
    if Path(text).is_file():
        return read_node_values(text, graph, option)
    if path and Path(path).is_file():
        return read_node_values(path, graph, column)
    values = nx.get_node_attributes(graph, text.removeprefix("attr:"))
    if not values:
        known = sorted({str(key) for _, data in graph.nodes(data=True) for key in data})
        raise ValueError(
            f"--{option} is {text!r}, which is no number, file or node attribute. Give a number, a comma-separated "
            f"list, a table keyed by label, or attr:NAME; the nodes have {known or 'no attributes'}."
        )
    return values


def chosen_nodes(texts: list[str] | None, nodes: Nodes) -> list[Hashable] | None:
    """A text that is itself a label is never split, and is refused if its parts are labels too."""
    if not texts:
        return None
    labels, names = {str(node): node for node in nodes}, []
    for text in texts:
        parts = [part if part in labels else part.strip() for part in text.split(",")]
        if text in labels and len(parts) > 1 and all(part in labels for part in parts):
            raise ValueError(
                f"--nodes {text!r} names one node, or {len(parts)}. List what you mean in a file, as @FILE."
            )
        if text in labels:
            parts = [text]
        elif text.startswith("@") and parts[0] not in labels:
            lines = decode(read_bytes(Path(text[1:])), None, []).splitlines()
            parts = [line if line in labels else line.strip() for line in lines if line.strip()]
        names += parts
    for name in names:
        if name not in labels:
            close = difflib.get_close_matches(name, list(labels)[:20_000], 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Use the labels {list_nodes(nodes)}."
            raise ValueError(f"--nodes has {name!r}, which is not a node. {hint}")
    return [labels[name] for name in names]


def model_of(given: SimpleNamespace, graph: nx.Graph) -> Model:
    options = {name: value for name, value in vars(given).items() if value is not None}
    arguments = {
        name: node_values(str(options[name]), graph, name.replace("_", "-"))
        for name in ("drift", "noise", "start", "non_decision", *_OWN_OPTIONS)
        if name in options
    }
    if sizes := {
        name: options[name] for name in ("drift_sd", "start_range", "non_decision_range") if options.get(name)
    }:
        arguments["variability"] = Variability(**sizes, shared_drift=given.shared_drift)
    if "schedule" in options:
        arguments["drift"] = _schedule(options["schedule"], arguments.get("drift"), graph)
    name = options.get("model", "ddm")
    is_custom = ".py:" in name
    form, _, kind = name.partition("-") if name in FORMS else ("", "", name)
    if not is_custom:
        one_of(name, "--model", [*MODELS, *FORMS])
    for option, owner in _OWN_OPTIONS.items():
        if option in arguments and kind != owner:
            raise ValueError(f"--{option} does not apply to --model {name}. Leave it out, or pass --model {owner}.")
        if option not in arguments and kind == owner != "gossip":
            raise ValueError(f"--model {name} needs --{option}. Pass it.")
    if is_custom:
        return _custom(name, graph, arguments, numbers(options["jumps"], "jumps") if "jumps" in options else [])
    if "jumps" in options:
        raise ValueError(f"--jumps does not apply to --model {name}. Leave it out, or use --schedule.")
    if "drift" not in arguments:
        raise ValueError("The drift is missing. Pass it, as in --drift 0.1.")
    model = MODELS[kind](graph, arguments.pop("drift"), **arguments)
    return getattr(model, form)() if form else model


def _schedule(entries: list[str], first: Any, graph: nx.Graph) -> Schedule:
    """`first` is the value of --drift, which holds from time 0."""
    pairs = [] if first is None else [(0.0, first)]
    for entry in entries:
        time, equals, value = entry.partition("=")
        if not equals or "," in time or "=" in value and not Path(value.rpartition(":")[0] or value).is_file():
            raise ValueError(
                f"--schedule is {entry!r}. Give one TIME=DRIFT, as in --schedule 0.3=2, and repeat the option."
            )
        pairs.append((numbers(time, "schedule")[0], node_values(value, graph, "drift")))
    return Schedule([time for time, _ in pairs], [value for _, value in pairs])


def _custom(name: str, graph: nx.Graph, arguments: dict[str, Any], jumps: list[float]) -> Model:
    """The named function of a user's file is a drift(x, t)."""
    path, _, function = name.rpartition(":")
    if "drift" in arguments:
        raise ValueError(f"--model {name} gives the whole drift. Leave out --drift and --schedule.")
    found = runpy.run_path(path)
    if function not in found:
        raise ValueError(f"{path!r} defines no {function!r}. Name a function drift(x, t) in it.")
    return CustomModel(found[function], graph, **arguments, jumps=jumps)
