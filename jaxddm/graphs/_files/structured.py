"""The formats that a library parses: GraphML, GEXF, GML, node-link JSON and DOT."""

import contextlib
import copy
import io
import itertools
import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import networkx as nx
from networkx.readwrite.graphml import GraphMLReader

from ..._base.sheets import is_number, pick_layer, simplified
from .raw import AUTO, Edge, Raw, Stated, weight_name

# Puts sound GraphML and GEXF into the narrower form that networkx reads, and finds what it would lose in silence.


def _truth(text: str) -> bool:
    return {"true": True, "True": True, "1": True, "false": False, "False": False, "0": False}[text]


_TYPES: dict[str, Callable[[str], object]] = {"boolean": _truth, "float": float, "double": float}
_TYPES |= dict.fromkeys(("int", "integer", "long"), int) | dict.fromkeys(("string", "liststring", "anyURI"), str)
# GEXF's other numbers, as the types that networkx knows.
_NUMBERS = {"short": "integer", "byte": "integer", "biginteger": "long", "bigdecimal": "double"}


def _readable(kind: str, values: Iterable[str | None]) -> str:
    """An attribute's type; or "string", if that is unknown or some value is not of it."""
    kind = _NUMBERS.get(kind, kind)
    try:
        for value in filter(None, values):
            _TYPES[kind](value)
    except (KeyError, ValueError):
        return "string"
    return kind if kind in _TYPES else "string"


def refuse_repeated(nodes: Iterable[tuple[object, object]]) -> None:
    """Each is an id and all that is said of it. networkx would merge two nodes with one id."""
    seen = {}
    for name, contents in nodes:
        if seen.setdefault(name, contents) != contents:
            raise ValueError(f"two different nodes have the id {name!r}. Give each an id of its own.")


def _refuse_repeated_nodes(graph: Element) -> None:
    refuse_repeated(
        (node.get("id"), [(each.attrib, (each.text or "").strip()) for each in node.iter()])
        for node in graph.iterfind(".//{*}node")
    )


def _both_ways(parent: Element, edges: list[Element]) -> None:
    """Among directed edges, an undirected one is one each way."""
    for edge in edges:
        back = copy.deepcopy(edge)
        back.attrib |= {"source": edge.get("target", ""), "target": edge.get("source", "")}
        back.attrib.pop("id", None)
        parent.append(back)


def mend_graphml(root: Element) -> None:
    values = defaultdict(list)
    for data in root.iterfind(".//{*}data"):
        values[data.get("key")].append(None if len(data) else data.text)
    for key in root.iterfind("{*}key[@attr.type]"):
        given = [*values[key.get("id")], key.findtext("{*}default")]
        key.set("attr.type", _readable(key.attrib["attr.type"], given))
    declared = {None, *(key.get("id") for key in root.iterfind("{*}key"))}
    for graph in root.iterfind("{*}graph"):
        _refuse_repeated_nodes(graph)
        for node in graph.iterfind(".//{*}node"):
            node[:] = [each for each in node if each.get("key") in declared]
        usual = "true" if graph.get("edgedefault") == "directed" else "false"
        edges = graph.findall("{*}edge")
        undirected = [edge for edge in edges if edge.attrib.pop("directed", usual) not in ("true", "1")]
        if edges:
            graph.set("edgedefault", "undirected" if len(undirected) == len(edges) else "directed")
        _both_ways(graph, undirected if len(undirected) < len(edges) else [])


def mend_gexf(root: Element) -> set[str]:
    """Returns the simplified titles of the edges' attributes that change in time, of which only the last is kept."""
    changing = set()
    for graph in root.iterfind("{*}graph"):
        _refuse_repeated_nodes(graph)
        for kind in ("node", "edge"):
            changed = _mend_attributes(graph, kind)
            changing |= changed if kind == "edge" else set()
        usual = graph.get("defaultedgetype", "undirected")
        for parent in graph.findall("{*}edges"):
            undirected = [edge for edge in parent if edge.attrib.pop("type", usual) != "directed"]
            if len(parent):
                graph.set("defaultedgetype", "undirected" if len(undirected) == len(parent) else "directed")
            _both_ways(parent, undirected if len(undirected) < len(parent) else [])
    return changing


def _mend_attributes(graph: Element, kind: str) -> set[str]:
    """Times and looks are dropped: nothing here uses them, and networkx fails on many that are sound."""
    declared = {}
    for group in graph.iterfind(f"{{*}}attributes[@class='{kind}']"):
        group.attrib.pop("mode", None)
        declared |= {each.get("id"): each for each in group}
    # An edge's weight needs no declaring.
    known = {*declared, "weight"} if kind == "edge" else declared
    values = defaultdict(list)
    changing = set()
    for owner in graph.findall(f".//{{*}}{kind}"):
        owner.attrib = {name: value for name, value in owner.attrib.items() if name not in ("start", "end")}
        owner[:] = [each for each in owner if each.tag.rpartition("}")[2] in ("attvalues", "nodes")]
        for group in owner.iterfind("{*}attvalues"):
            group[:] = [each for each in group if each.get("value") and each.get("for") in known]
            own = {}
            for each in group:
                name, value = each.get("for"), each.get("value")
                values[name].append(value)
                if own.setdefault(name, value) != value:
                    changing.add(simplified(declared[name].get("title") if name in declared else name))
    for name, each in declared.items():
        each.set("type", _readable(each.get("type", "string"), [*values[name], each.findtext("{*}default")]))
    return changing


# GraphML, GEXF, GML and node-link JSON, through networkx.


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
        raw.warnings.append(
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


# Graphviz's DOT, parsed by pydot.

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
