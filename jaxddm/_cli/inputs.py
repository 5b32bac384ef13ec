"""From the command line's text to graphs, values and models."""

import contextlib
import difflib
import inspect
import os
import re
import sys
import warnings
from collections.abc import Hashable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import networkx as nx

from .._base.decoding import decode, read_bytes
from .._base.inputs import list_nodes
from .._base.printing import label_text
from .._base.types import Nodes
from ..graphs._families import NAMES, builtin, is_builtin
from ..graphs._files.node_tables import read_node_values, with_node_table
from ..graphs._files.read import adjusted, read_graph
from .streams import hide_false_alarms

READING = tuple(inspect.signature(read_graph).parameters)[1:]


def use_cache() -> None:
    """Keep compiled kernels for this user, so that a second command starts at once."""
    if jax.config.jax_compilation_cache_dir is None:  # pyright: ignore[reportAttributeAccessIssue]
        with contextlib.suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxddm"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    hide_false_alarms()
    # A cache that is full or damaged costs only time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def open_graph(name: str, folder: Path = Path(), **options: Any) -> nx.Graph:
    """A file or a built-in graph. It says on stderr what was read."""
    weight = options.pop("weight", "auto")
    if options.get("node_table"):
        options["node_table"] = folder / options["node_table"]
    weight = None if str(weight).lower() == "none" else weight
    if (folder / name).exists() and not ((folder / name).is_dir() and is_builtin(name)):
        with warnings.catch_warnings():
            # The summary is printed below.
            warnings.filterwarnings("ignore", re.escape(f"{Path(name).name}: "))
            graph = read_graph(folder / name, weight=weight, **options)
    elif is_builtin(name):
        graph = builtin(name)
        if weight not in ("auto", None) and not nx.get_edge_attributes(graph, weight):
            raise ValueError(f"The graph {name!r} has no edge attribute {weight!r}. Leave out --weight.")
        for *_, data in graph.edges(data=True) if weight is None else ():
            data.clear()
        if options.get("layer") or options.get("columns"):
            raise ValueError(f"The graph {name!r} is built in, with no layers or columns. Leave those options out.")
        notes: list[str] = []
        graph = with_node_table(graph, options["node_table"], notes) if options.get("node_table") else graph
        graph = adjusted(graph, name, notes, False, options.get("largest_component", False))
    else:
        close = difflib.get_close_matches(name, NAMES, 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(
            f"There is no file or built-in graph {name!r}.{hint} The built-in ones are {', '.join(NAMES)}."
        )
    print(f"Read {label_text(graph.graph['summary'])}", file=sys.stderr)
    return graph


def graph_of(given: SimpleNamespace) -> nx.Graph:
    return open_graph(given.graph, **{name: getattr(given, name) for name in READING})


def one_given(given: SimpleNamespace, *names: str) -> str:
    chosen = [name for name in names if getattr(given, name) is not None]
    if len(chosen) != 1:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in names)
        raise ValueError(f"{len(chosen)} of {flags} are given. Pass exactly one.")
    return chosen[0]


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


def lines_of(text: str) -> list[str]:
    """Of the file in @FILE, but for blank ones."""
    return [line for line in decode(read_bytes(Path(text[1:])), None, []).splitlines() if line.strip()]


def chosen_nodes(texts: list[str] | None, nodes: Nodes, option: str = "nodes") -> list[Hashable] | None:
    """A text that is itself a label is never split, and is refused if its parts are labels too."""
    if not texts:
        return None
    labels = {str(node): node for node in nodes}
    names = []
    for text in texts:
        parts = [part if part in labels else part.strip() for part in text.split(",")]
        if text in labels and len(parts) > 1 and all(part in labels for part in parts):
            raise ValueError(
                f"--{option} {text!r} names one node, or {len(parts)}. List what you mean in a file, as @FILE."
            )
        if text in labels:
            parts = [text]
        elif text.startswith("@") and parts[0] not in labels:
            parts = [line if line in labels else line.strip() for line in lines_of(text)]
        names += parts
    for name in names:
        if name not in labels:
            close = difflib.get_close_matches(name, list(labels)[:20_000], 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Use the labels {list_nodes(nodes)}."
            raise ValueError(f"--{option} has {name!r}, which is not a node. {hint}")
    return [labels[name] for name in names]
