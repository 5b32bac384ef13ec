"""GraphML, GEXF, GML and node-link JSON, through networkx."""

import io
import json
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import networkx as nx
from networkx.readwrite.graphml import GraphMLReader

from ..._base.sheets import is_number, pick_layer, simplified
from .markup import mend_gexf, mend_graphml, refuse_repeated
from .options import AUTO, Stated
from .raw import Edge, Raw, weight_name


def _parsed(kind: str, parse: Callable[[], Any]) -> Any:
    try:
        return parse()
    except Exception as error:  # networkx passes on whatever goes wrong inside a malformed file
        place = re.sub(r"at \((\d+), (\d+)\)", r"at line \1, column \2", str(error)).rstrip(".")
        detail = f"{place} is missing" if isinstance(error, KeyError) else place
        raise ValueError(f"it is not sound {kind}: {detail}. Mend it, or name its format with --format.") from error


def _xml(kind: str, text: str) -> ElementTree.Element:
    """The text is decoded already, so its declaration must no longer name an encoding."""
    return _parsed(kind, lambda: ElementTree.fromstring(re.sub(r"^(\s*)<\?xml.*?\?>", r"\1", text, flags=re.DOTALL)))


def from_graphml(text: str, choices: Stated) -> Raw:
    # networkx too adds the namespace to a file that lacks it.
    root = _xml("GraphML", text.replace("<graphml>", '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">', 1))
    mend_graphml(root)
    reader = GraphMLReader(force_multigraph=True)
    graphs = _parsed("GraphML", lambda: list(reader(path=io.BytesIO(ElementTree.tostring(root)))))
    if not graphs:
        raise ValueError("it is not sound GraphML: it holds no graph. Mend it, or name its format with --format.")
    names = [each.get("id", "") for each in reader.xml.findall(f"{{{reader.NS_GRAPHML}}}graph")]
    graph = graphs[pick_layer(names, choices.layer)]
    for _, data in graph.nodes(data=True):
        data |= graph.graph.get("node_default", {}) | data
    for *_, data in graph.edges(data=True):
        data |= graph.graph.get("edge_default", {}) | data
    # igraph and yEd number the ids and keep the names apart.
    numbered = all(re.fullmatch(r"n\d+", node) for node in graph)
    return replace(from_networkx(graph, choices.weight, ("name", "label") if numbered else ()), layered=True)


def from_gexf(text: str, choices: Stated) -> Raw:
    text = re.sub(r'xmlns="[^"]*gexf\.net[^"]*"', 'xmlns="http://www.gexf.net/1.2draft"', text, count=1)
    changing = mend_gexf(root := _xml("GEXF", text))
    graph = _parsed("GEXF", lambda: nx.read_gexf(io.BytesIO(ElementTree.tostring(root))))
    raw = from_networkx(graph, choices.weight, ("label",))
    attributes = {name for *_, data in graph.edges(data=True) for name in data}
    if changing and not raw.counted and simplified(weight_name(attributes, choices.weight)) in changing:
        raw.doubts.append(
            "the weights change in time, and each edge's last was taken. Export one time from Gephi, or ignore the "
            "weights with --weight none"
        )
    return raw


def _gml_number(match: re.Match[str]) -> str:
    quoted, key, whole, exponent, sign, nan = match.groups()
    return quoted or key + (f"{whole}.0{exponent}" if whole else "NAN" if nan else f"{sign or '+'}INF")


def from_gml(text: str, choices: Stated) -> Raw:
    keywords = r'("[^"]*")|\b(graph|node|edge|id|label|source|target|directed)\b'
    text = re.sub(keywords, lambda match: match[1] or match[2].lower(), text, flags=re.IGNORECASE)
    # networkx ends a number at an exponent that has no point before it, and knows only its own INF and NAN.
    odd = r'("[^"]*")|(\b[a-z_]\w*\s+)(?:([-+]?\d+)(e[-+]?\d+)|([-+]?)inf(?:inity)?|[-+]?(nan))(?=[\s\]])'
    text = re.sub(odd, _gml_number, text, flags=re.IGNORECASE)
    # networkx refuses a repeated edge unless the file calls itself a multigraph.
    text = re.sub(r"\bmultigraph[ \t]+\d", "", text)
    text = re.sub(r"(^[ \t]*graph\s*\[|\bgraph[ \t]*\[)", r"\1 multigraph 1 ", text, count=1, flags=re.MULTILINE)
    return from_networkx(_parsed("GML", lambda: nx.parse_gml(text, label="id")), choices.weight, ("label", "name"))


def from_json(text: str, choices: Stated) -> Raw:
    def parse() -> tuple[Any, Any]:
        data = _lowered(json.loads(text))
        if "elements" in data:
            raise ValueError("it is Cytoscape's own JSON, which Cytoscape can export as GraphML")
        if "adjacency" in data:
            return nx.adjacency_graph(data), data.get("directed")
        nodes = [_lowered(node) if isinstance(node, dict) else {"id": node} for node in data.get("nodes", [])]
        links = [_lowered(link) for link in data["links" if "links" in data else "edges"]]
        ids = [node.get("id", node.get("name", index)) for index, node in enumerate(nodes)]
        refuse_repeated(zip(map(repr, ids), nodes, strict=True))
        ends = [link[end] for link in links for end in ("source", "target")]
        # D3 links nodes by their place in the list.
        placed = all(isinstance(end, int) and 0 <= end < len(ids) for end in ends)
        if placed and not any(isinstance(name, int) or is_number(str(name)) for name in ids):
            links = [link | {end: ids[link[end]] for end in ("source", "target")} for link in links]
        nodes = [node | {"id": name} for node, name in zip(nodes, ids, strict=True)]
        # Read as directed, which keeps the order of each edge's ends for --directed.
        whole = {"directed": True, "multigraph": True, "nodes": nodes, "edges": links}
        return nx.node_link_graph(whole, edges="edges"), data.get("directed")

    graph, directed = _parsed("node-link JSON", parse)
    raw = from_networkx(graph, choices.weight, ())
    raw.directed = None if directed is None else str(directed).lower() in ("true", "1")
    return raw


def _lowered(data: dict[str, Any]) -> dict[str, Any]:
    known = ("nodes", "links", "edges", "directed", "id", "source", "target")
    return {key.lower() if key.lower() in known else key: value for key, value in data.items()}


def from_networkx(graph: Any, weight: str | None, label_attributes: tuple[str, ...]) -> Raw:
    label = {node: node for node in graph}
    for attribute in label_attributes:
        names = {node: data.get(attribute) for node, data in graph.nodes(data=True)}
        if all(isinstance(name, str | int) and name != "" for name in names.values()) and len(
            set(names.values())
        ) == len(names):
            label = names
            break
    attributes = {key: value for *_, data in graph.edges(data=True) for key, value in data.items()}
    counted = weight == "count" and "count" not in map(simplified, attributes)
    name = None if counted else weight_name(attributes, weight)
    edges = []
    for u, v, data in graph.edges(data=True):
        try:
            edges.append(Edge(label[u], label[v], None if data.get(name) is None else float(data[name])))
        except (TypeError, ValueError):
            raise ValueError(
                f"the edge {label[u]!r} - {label[v]!r} has {name} {data[name]!r}. "
                "Make it a number, or pass --weight none."
            ) from None
    unused = [key for key, value in attributes.items() if isinstance(value, int | float) and key not in ("id", "key")]
    notes = [] if name in (None, "weight") else [f"weights from {name!r}"]
    if name is None and weight == AUTO and unused:
        notes.append(f"edge attributes {unused} not used (--weight picks one)")
    return Raw(
        edges, graph.is_directed(), {label[node]: data for node, data in graph.nodes(data=True)}, notes, counted=counted
    )
