"""Puts sound GraphML and GEXF into the narrower form that networkx reads, and finds what it would lose in silence."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable
from xml.etree.ElementTree import Element

from ..._base.sheets import simplified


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
