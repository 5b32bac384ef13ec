"""Graphviz's DOT, parsed by pydot."""

import contextlib
import io
import itertools
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import networkx as nx

from ..._base.sheets import pick_layer
from .options import Stated
from .raw import Raw
from .structured import from_networkx

# pydot parses some 20 kB a second.
_MOST_BYTES = 2_000_000


def _plain(text: object) -> str:
    """Without quotation marks, the brackets of an HTML string, or a port."""
    if str(text).startswith("<"):
        depths = itertools.accumulate((letter == "<") - (letter == ">") for letter in str(text))
        return str(text)[1 : next((place for place, depth in enumerate(depths) if not depth), None)]
    quoted = re.match(r'(?s)"((?:[^"\\]|\\.)*)"', str(text))
    return quoted[1].replace('\\"', '"') if quoted else str(text).partition(":")[0]


def from_dot(text: str, choices: Stated) -> Raw:
    import pydot

    if len(text) > _MOST_BYTES:
        raise ValueError(f"it is DOT, past the limit of {_MOST_BYTES // 10**6} MB. Convert it with Graphviz's gv2gml.")
    # An attribute called name, as igraph writes, clashes with an argument of pydot's own.
    text = re.sub(r'("(?:[^"\\]|\\.)*")|\bname(?=\s*=)', lambda match: match[1] or '"name"', text)
    # pydot prints its complaint, and returns nothing.
    with contextlib.redirect_stdout(io.StringIO()) as said:
        graphs = pydot.graph_from_dot_data(text)
    if not graphs:
        raise ValueError(f"it is not sound DOT: {said.getvalue().strip().rpartition(chr(10))[2]}. Mend that line.")
    chosen = graphs[pick_layer([_plain(graph.get_name()) for graph in graphs], choices.layer)]
    graph = nx.MultiDiGraph() if chosen.get_type() == "digraph" else nx.MultiGraph()
    graph.graph["strict"] = chosen.get_strict()
    _add(graph, chosen.obj_dict, {"node": {}, "edge": {}})
    del graph.graph["strict"]
    return replace(from_networkx(graph, choices.weight, ("name",)), layered=True)


def _add(graph: nx.MultiGraph, body: Any, defaults: dict[str, dict[str, str]]) -> list[str]:
    """Adds a graph's or a subgraph's statements in their order, and returns the nodes that they name."""
    named = []
    defaults = dict(defaults)
    statements = [
        (kind, each) for kind in ("nodes", "edges", "subgraphs") for same in body[kind].values() for each in same
    ]

    def nodes_of(end: Any) -> list[str]:
        if isinstance(end, Mapping):
            return _add(graph, end, defaults)
        if (name := _plain(end)) not in graph:
            graph.add_nodes_from([(name, defaults["node"])])
        return [name]

    for kind, each in sorted(statements, key=lambda statement: statement[1].get("sequence") or 0):
        attributes = {_plain(name): _plain(value) for name, value in each["attributes"].items()}
        if kind == "edges":
            sources, targets = map(nodes_of, each["points"])
            for ends in itertools.product(sources, targets):
                # A strict graph has one edge between two nodes, and naming it again only sets its attributes.
                if graph.graph["strict"] and graph.has_edge(*ends):
                    graph.edges[(*ends, 0)].update(attributes)
                else:
                    graph.add_edges_from([(*ends, defaults["edge"] | attributes)])
            named += sources + targets
        elif kind == "subgraphs":
            named += nodes_of(each)
        elif each["name"] in ("graph", *defaults):
            defaults[each["name"]] = defaults.get(each["name"], {}) | attributes
        else:
            named += nodes_of(each["name"])
            graph.nodes[named[-1]].update(attributes)
    return list(dict.fromkeys(named))
