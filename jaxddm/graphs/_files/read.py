"""`read_graph`, and the values that go with a graph's nodes."""

import math
import re
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path

import networkx as nx

from ..._common.inputs import list_nodes, one_of
from . import cells, matrix, structured
from .decode import decode, read_bytes
from .pajek import from_pajek
from .raw import AUTO, Raw, simplified, to_graph
from .tables import from_table

_BINARY: dict[str, Callable[[bytes], Raw]] = {
    "npy": matrix.from_numpy,
    "npz": matrix.from_numpy,
    "mat": matrix.from_matlab,
}
_TEXT: dict[str, Callable[[str, str | None], Raw]] = {
    "graphml": structured.from_graphml,
    "gexf": structured.from_gexf,
    "gml": structured.from_gml,
    "json": structured.from_json,
    "pajek": lambda text, _: from_pajek(text),
    "mtx": lambda text, _: matrix.from_matrix_market(text),
}
_SIGNS = {
    "graphml": r"(?s)\s*(?=<).*?<graphml",
    "gexf": r"(?s)\s*(?=<).*?<gexf",
    "mtx": r"\s*%+\s*matrixmarket",
    "json": r'\s*\{\s*"',
    "pajek": r"(.*\n)*?\s*\*vertices\s",
    "gml": r"(.*\n)*?\s*graph\s*\[",
}
FORMATS = ("edgelist", "matrix", "konect", "snap", "csv", "tsv", "xlsx", *_TEXT, *_BINARY)


def read_graph(
    path: str | Path,
    *,
    directed: bool | None = None,
    weight: str | int | None = AUTO,
    format: str | None = None,
    reverse: bool = False,
    largest_component: bool = False,
    encoding: str | None = None,
) -> nx.Graph:
    """Open a graph file of any common kind, gzipped or not, as a networkx graph.

    Self-loops are dropped and repeated edges merged. `graph.graph["summary"]` says in one line what
    was read and what was changed. Nothing is ever unpickled.

    Args:
        directed: overrides the file. One that does not say is undirected, unless it is an
            asymmetric matrix.
        weight: the column or attribute of weights, by name or by number from 1; None to ignore
            weights. By default, one with a usual name, or the third column.
        format: "edgelist", "matrix", "graphml", "gexf", "gml", "json", "pajek", "mtx", "npy", "npz"
            or "mat". By default the content decides.
        reverse: turn every edge round. In jaxddm, u → v means that u listens to v.
        largest_component: keep only the largest (weakly) connected component.
        encoding: of a text file that is neither Unicode nor Windows-1252.

    Examples:
        >>> import networkx as nx
        >>> nx.write_gml(graph, "nine.gml")
        >>> len(jd.read_graph("nine.gml"))
        9
    """
    path, weight = Path(path), None if weight is None else str(weight)
    kind = None if format is None else one_of(format.lower(), "format", FORMATS)
    with _naming(path):
        raw = _parse(read_bytes(path), kind, weight, encoding, path.name.lower().removesuffix(".gz"))
        graph, surprising = to_graph(raw, directed, weight is not None)
    graph = adjusted(graph, path.name, raw.notes, reverse, largest_component)
    if surprising:
        warnings.warn(graph.graph["summary"], stacklevel=2)
    return graph


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        text = str(error)
        raise ValueError(f"Cannot read {str(path)!r}: {text[0].lower()}{text[1:]}") from error.__cause__


def _is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04") and b"xl/" in content


def _parse(content: bytes, kind: str | None, weight: str | None, encoding: str | None, name: str) -> Raw:
    table = {"edgelist": "edgelist", "konect": "edgelist", "snap": "edgelist", "matrix": "matrix"}.get(kind or "")
    if _is_workbook(content):
        return from_table(cells.from_workbook(content), table, weight)
    if re.match(rb"\x80[\x02-\x05]", content):
        raise ValueError("it is a pickle, which could run code and is never loaded. Save the graph as GraphML.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or a password-protected workbook. Save it as plain xlsx, or as CSV.")
    if kind is None and content.startswith((b"\x93NUMPY", b"PK\x03\x04", b"MATLAB ")):
        kind = "mat" if content.startswith(b"MATLAB ") else "npy"
    if kind in _BINARY:
        return _BINARY[kind](content)
    notes: list[str] = []
    text = decode(content, encoding, notes)
    if kind is None:
        by_name = name.rpartition(".")[2]
        signed = (each for each, sign in _SIGNS.items() if re.match(sign, text[:20_000], re.IGNORECASE))
        kind = next(signed, by_name if by_name in ("graphml", "gexf", "gml", "json") else None)
        if kind is None and re.match(r"\s*<[?!a-z]", text, re.IGNORECASE):
            raise ValueError("it is XML or HTML, but neither GraphML nor GEXF. Fetch the raw graph file.")
    raw = _TEXT[kind](text, weight) if kind in _TEXT else from_table(cells.from_text(text), table, weight)
    raw.notes += notes
    return raw


def adjusted(graph: nx.Graph, name: str, notes: list[str], reverse: bool, largest_component: bool) -> nx.Graph:
    """Apply the options that any graph takes, and write its summary."""
    if reverse and isinstance(graph, nx.DiGraph):
        graph, notes = graph.reverse(), [*notes, "edges reversed"]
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


def read_node_values(path: str | Path, graph: nx.Graph, column: str | None = None) -> dict[Hashable, float]:
    """One number for each node, from a table (CSV, text or xlsx) whose first column holds the labels.

    The result can be passed as `drift`, `threshold` and the like. A table with several columns of
    values needs a header, and `column` to name one. Rows for nodes not in the graph are ignored.

    Examples:
        >>> import pandas
        >>> pandas.Series([0.1, 0.4], name="drift").rename_axis("node").to_csv("drifts.csv")
        >>> jd.graphs.read_node_values("drifts.csv", jd.graphs.builtin("path:2"))
        {0: 0.1, 1: 0.4}
    """
    path, nodes = Path(path), {str(node): node for node in graph}
    with _naming(path):
        content = read_bytes(path)
        sheet = cells.from_workbook(content) if _is_workbook(content) else cells.from_text(decode(content, None, []))
        places = range(max((len(row.cells) for row in sheet.rows), default=1))
        key = max(places, key=lambda i: len({row.cells[i] for row in sheet.rows if i < len(row.cells)} & set(nodes)))
        rows = [row for row in sheet.rows if key < len(row.cells) and row.cells[key] in nodes]
        above = [row.cells for row in sheet.rows if rows and row.line < rows[0].line and len(row.cells) > 1]
        header = next((row for row in above if not any(map(cells.is_number, row))), [])
        others = [i for i in places if i != key and any(cells.is_number("".join(row.cells[i : i + 1])) for row in rows)]
        named = [i for i in others if column and i < len(header) and simplified(header[i]) == simplified(column)]
        given = {row.cells[key] for row in rows}
        if missing := [node for text, node in nodes.items() if text not in given]:
            raise ValueError(f"it has no row for the nodes {list_nodes(missing)}. Give one for every node.")
        if not named and len(others) != 1:
            raise ValueError(f"it has {len(others)} columns of numbers, headed {header}. Name one, as in FILE:COLUMN.")
        index = (named or others)[0]
        texts = [(row.line, "".join(row.cells[index : index + 1])) for row in rows]
        read, values = cells.number_reader(texts, sheet.delimiter), {}
        for row, text in zip(rows, texts, strict=True):
            if not math.isfinite(value := read(*text)):
                raise ValueError(f"line {row.line} has {text[1]!r}. Give a finite number.")
            if values.setdefault(nodes[row.cells[key]], value) != value:
                raise ValueError(f"line {row.line} gives node {row.cells[key]!r} a second value. Remove one.")
    return values
