"""`read_graph`."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import networkx as nx

from ..._base.decoding import naming, read_bytes
from ..._base.inputs import doubt, one_of
from .formats import Format, parse
from .node_tables import with_node_table
from .options import AUTO, Stated
from .raw import Raw
from .simple import to_graph


def read_graph(
    path: str | Path,
    *,
    directed: bool | None = None,
    weight: str | int | None = AUTO,
    format: Format | None = None,
    reverse: bool = False,
    largest_component: bool = False,
    encoding: str | None = None,
    header: bool | None = None,
    columns: Sequence[str | int] | str | None = None,
    layer: str | int | None = None,
    positive_only: bool = False,
    node_table: str | Path | None = None,
) -> nx.Graph:
    """Open a graph file of any common kind, compressed or not, as a networkx graph.

    Self-loops are dropped and repeated edges merged. `graph.graph["summary"]` says in one line what
    was read and what was changed. Nothing is ever unpickled.

    Args:
        directed: overrides the file. One that does not say is undirected, unless it is an
            asymmetric matrix.
        weight: the column or attribute of weights, by name or by number from 1; None to ignore
            weights. By default, one with a usual name, or the third column. "count", unless a
            column has that name, is the number of times that an edge is listed.
        format: by default the content decides.
        reverse: turn every edge round. In jaxddm, u → v means that u listens to v.
        largest_component: keep only the largest (weakly) connected component.
        encoding: of a text file that is neither Unicode nor Windows-1252.
        header: whether a list's first row names its columns.
        columns: an edge list's two ends, and perhaps its weights, by name or by number from 1.
        layer: which of a file's networks, matrices or sheets, by name or by number from 1.
        positive_only: drop the edges of negative weight.
        node_table: a table with a row for each node. It adds those that have no edges, and its columns
            become attributes. A column headed name or label renames the nodes.

    Warns:
        DoubtfulResultWarning: if the file may mean something else. It names the option that settles that.

    Examples:
        >>> import networkx as nx
        >>> nx.write_gml(graph, "nine.gml")
        >>> len(jd.read_graph("nine.gml"))
        9
    """
    path = Path(path)
    kind = None if format is None else one_of(format.lower(), "format", get_args(Format))
    ends = tuple(str(each).strip() for each in (columns.split(",") if isinstance(columns, str) else columns or ()))
    if len(ends) not in (0, 2, 3):
        raise ValueError(f"columns is {columns!r}. Name an edge's two ends, and perhaps its weight, as in 2,3.")
    choices = Stated(None if weight is None else str(weight), header, ends, None if layer is None else str(layer))
    if positive_only and weight is None:
        choices = choices._replace(weight=AUTO)
    suffix = re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower()).rpartition(".")[2]
    with naming(path):
        raw = parse(read_bytes(path), kind, suffix, choices, encoding, directed)
        _check_used(raw, choices)
        graph, surprising = to_graph(raw, directed, weight is not None, positive_only)
    notes = [f"read as {raw.form}", *raw.notes]
    if node_table is not None:
        graph = with_node_table(graph, Path(node_table), notes)
    graph = adjusted(graph, path.name, notes, reverse, largest_component)
    if surprising:
        warnings.warn(graph.graph["summary"], stacklevel=2)
    for text in raw.doubts:
        doubt(f"In {path.name!r}, {text}.")
    return graph


def _check_used(raw: Raw, choices: Stated) -> None:
    if choices.layer not in (None, "1") and not raw.layered:
        raise ValueError(f"it holds one network, so it has no layer {choices.layer!r}. Leave out --layer.")
    if choices.columns and not raw.form.startswith("an edge list"):
        raise ValueError(f"it is {raw.form}, which has no columns to choose. Leave out --columns.")


def adjusted(graph: nx.Graph, name: str, notes: list[str], reverse: bool, largest_component: bool) -> nx.Graph:
    """Apply the options that any graph takes, and write its summary."""
    if reverse and isinstance(graph, nx.DiGraph):
        graph = graph.reverse()
        notes = [*notes, "edges reversed"]
    parts = list(
        nx.weakly_connected_components(graph) if isinstance(graph, nx.DiGraph) else nx.connected_components(graph)
    )
    if largest_component and len(parts) > 1:
        kept = max(parts, key=len)
        notes = [
            *notes,
            f"{len(graph) - len(kept):,} nodes outside the largest of {len(parts):,} components, dropped",
        ]
        graph.remove_nodes_from([node for node in graph if node not in kept])
        parts = [kept]
    weights = [weight for *_, weight in graph.edges(data="weight") if weight is not None]
    facts = [
        _counted(len(graph), "node"),
        _counted(graph.number_of_edges(), "edge"),
        "directed (u -> v: u listens to v)" if graph.is_directed() else "undirected",
        f"weighted (total {sum(weights):.10g})" if weights else "unweighted",
        _counted(len(parts), "component"),
    ]
    graph.graph["summary"] = "; ".join([f"{name}: {', '.join(facts)}", *notes])
    return graph


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
