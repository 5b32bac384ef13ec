"""Tables with a row for each node."""

import math
import warnings
from collections import Counter
from collections.abc import Collection, Hashable
from pathlib import Path
from typing import NamedTuple

import networkx as nx

from ..._base.decoding import naming
from ..._base.inputs import list_nodes
from ..._base.sheets import Row, commented_headers, is_number, number_reader, read_sheet, simplified
from .._network import check_size
from .raw import typed_labels


class NodeTable(NamedTuple):
    header: list[str]
    key: int
    """The column that holds the labels."""
    rows: list[tuple[str, Row]]
    """Each row below the header, with its label."""
    delimiter: str


def _cell(row: Row, index: int) -> str:
    return "".join(row.cells[index : index + 1])


def _node_table(path: Path, nodes: Collection[str]) -> NodeTable:
    sheet = read_sheet(path)

    def label(row: Row, index: int) -> str:
        """Our own CSV guards some labels with an apostrophe."""
        text = _cell(row, index)
        return text[1:] if text.startswith("'") and text[1:] in nodes and (guarded or text not in nodes) else text

    guarded = bool(sheet.rows) and "format_version" in sheet.rows[0].cells
    places = range(width := max((len(row.cells) for row in sheet.rows), default=1))
    key = max(places, key=lambda index: len({label(row, index) for row in sheet.rows} & set(nodes)))
    first = next((row.line for row in sheet.rows if label(row, key) in nodes), math.inf)
    above = [row for row in sheet.rows if row.line < first and not any(map(is_number, row.cells))]
    line, header = next((row for row in above if len(row.cells) >= min(width, 2)), Row(0, []))
    header = header or next((names for names in commented_headers(sheet) if len(names) == width), [])
    titles = {row.line for row in above if len(row.cells) < width}
    rows = [row for row in sheet.rows if row.line > line and row.line not in titles and row.cells != header]
    return NodeTable(header, key, [(label(row, key), row) for row in rows if _cell(row, key)], sheet.delimiter)


def read_node_values(path: str | Path, graph: nx.Graph, column: str | None = None) -> dict[Hashable, float]:
    """One number for each node, from a table (CSV, text or xlsx) with a column of labels.

    The result can be passed as `drift`, `threshold` and the like. A table with several columns of
    values needs a header, and `column` to name one. Rows for nodes not in the graph are left out, with a warning.

    Examples:
        >>> import pandas
        >>> pandas.Series([0.1, 0.4], name="drift").rename_axis("node").to_csv("drifts.csv")
        >>> jd.graphs.read_node_values("drifts.csv", jd.graphs.builtin("path:2"))
        {0: 0.1, 1: 0.4}
    """
    path = Path(path)
    nodes = {str(node): node for node in graph}
    with naming(path):
        header, key, listed, delimiter = _node_table(path, nodes)
        rows = [(name, row) for name, row in listed if name in nodes]
        places = range(max((len(row.cells) for _, row in rows), default=1))
        others = [i for i in places if i != key and any(is_number(_cell(row, i)) for _, row in rows)]
        named = [i for i in others if column and i < len(header) and simplified(header[i]) == simplified(column)]
        given = {name for name, _ in rows}
        if missing := [node for text, node in nodes.items() if text not in given]:
            raise ValueError(f"it has no row for the nodes {list_nodes(missing)}. Give one for every node.")
        if not named and len(others) != 1:
            raise ValueError(f"it has {len(others)} columns of numbers, headed {header}. Name one, as in FILE:COLUMN.")
        index = (named or others)[0]
        read = number_reader([(row.line, _cell(row, index)) for _, row in rows], delimiter)
        values = {}
        for name, row in rows:
            if not math.isfinite(value := read(row.line, _cell(row, index))):
                raise ValueError(f"line {row.line} has {_cell(row, index)!r}. Give a finite number.")
            if values.setdefault(nodes[name], value) != value:
                raise ValueError(f"line {row.line} gives node {name!r} a second value. Remove one.")
    if extra := [name for name, row in listed if name not in nodes and is_number(_cell(row, index))]:
        warnings.warn(
            f"{path.name!r} has rows for {list_nodes(extra)}, which the graph lacks, so they were left out. "
            "If they are nodes without edges, add them with --node-table.",
            stacklevel=2,
        )
    return values


def with_node_table(graph: nx.Graph, path: Path, notes: list[str]) -> nx.Graph:
    nodes = {str(node): node for node in graph}
    size = len(graph)
    with naming(path):
        header, key, rows, delimiter = _node_table(path, nodes)
        given = Counter(name for name, _ in rows)
        if missing := [node for text, node in nodes.items() if text not in given]:
            raise ValueError(f"it has no row for the nodes {list_nodes(missing)}. Give one for every node.")
        if twice := [name for name, times in given.items() if times > 1]:
            raise ValueError(f"it has several rows for {list_nodes(twice)}. Keep one for each node.")
        check_size(len(rows), 0)
        typed = typed_labels(list(given))
        labels = [nodes.get(name, typed[name]) for name in given]
        graph.add_nodes_from(labels)
        for index, title in enumerate(header):
            texts = {node: (row.line, _cell(row, index)) for node, (_, row) in zip(labels, rows, strict=True)}
            texts = {node: each for node, each in texts.items() if each[1]}
            numeric = all(is_number(text) for _, text in texts.values())
            read = number_reader(texts.values(), delimiter) if numeric else lambda _, text: text
            if index != key:
                nx.set_node_attributes(graph, {node: read(*each) for node, each in texts.items()}, title)
    notes.append(f"{len(graph) - size:,} more nodes from {path.name}")
    for index, title in enumerate(header):
        names = [_cell(row, index) for _, row in rows]
        if index != key and simplified(title) in ("name", "label") and all(names) and len(set(names)) == len(names):
            notes.append(f"names from its column {title!r}")
            return nx.relabel_nodes(graph, dict(zip(labels, names, strict=True)))
    return graph
