"""Lists of each node's neighbours: networkx's two kinds, and surveys in which people name others."""

import ast
import re

from ..._base.sheets import Row, Sheet, is_number, simplified
from . import evidence
from .raw import Edge, Raw, weight_name

_NOMINEE = re.compile(r".*(friend|nom|choice|alter|advi|peer|like|neighbo).*")


def from_adjacency(rows: list[Row], directed: bool | None, columns: list[int] | None = None) -> Raw:
    """`columns` are the row's own, and then its neighbours'."""
    edges = []
    nodes = {}
    for line, cells in rows:
        own, *others = cells if columns is None else ["".join(cells[index : index + 1]) for index in columns]
        if not own:
            raise ValueError(f"line {line} has no node of its own: {cells[:6]}. Name one, or remove the line.")
        nodes[own] = {}
        edges += [Edge(own, other, line=line) for other in others if other and (columns is None or other != "NA")]
    return Raw(edges, directed, nodes, form="an adjacency list (each row's first name, then its neighbours)")


def from_nominations(rows: list[Row], stated: bool = False) -> Raw | None:
    """If a header has a numbered run of columns, beside one that holds the same names."""
    for index, (_, header) in enumerate(rows[:10]):
        stems = [re.fullmatch(r"(\D+)\d+", simplified(name)) for name in header]
        stem = next((each[1] for each in stems if each), None)
        run = [place for place, each in enumerate(stems) if each and each[1] == stem]
        body = rows[index + 1 :]
        if (
            len(run) < 2
            or len(run) == len(header)
            or not body
            or {*header} & {cell for row in body for cell in row.cells} - {""}
        ):
            continue
        named = {cell for row in body for place in run for cell in row.cells[place : place + 1] if cell}
        others = [place for place in range(len(header)) if place not in run]
        shared = {place: len(named & {"".join(row.cells[place : place + 1]) for row in body}) for place in others}
        own = max(others, key=shared.__getitem__)
        likely = _NOMINEE.fullmatch(stem or "") or not any(map(is_number, named))
        if stated or 2 * shared[own] >= len(named) > 0 and header[own] and likely:
            raw = from_adjacency(body, True, [own, *run])
            raw.form = f"nominations ({header[own]!r} listens to {header[run[0]]!r} to {header[run[-1]]!r})"
            return raw
        if len(run) > 2 and 2 * shared[own] >= len(named) and header[own]:
            raise ValueError(
                f"its columns {header[:6]} may be a node and its neighbours. Pass --format adjlist, or --columns."
            )
    return None


def is_adjacency(sheet: Sheet) -> bool:
    """networkx stamps its own. Any other has a row for each node, and rows that no edge list could have."""
    if any(re.fullmatch(r"# GMT \w{3} \w{3} +\d+ [\d:]{8} \d{4}", comment) for comment in sheet.comments):
        return True
    widths = {len(row.cells) for row in sheet.rows}
    if max(widths) < 3 or not evidence.lists_neighbours(sheet.rows):
        return False
    names = any(not is_number(cell) for row in sheet.rows for cell in row.cells[2:])
    return 1 in widths or names or len(widths) > 1 and evidence.is_mutual(sheet.rows)


def from_multiline(rows: list[Row], weight: str | None) -> Raw | None:
    """If each node's line counts the lines after it, which are its neighbours with their attributes."""
    nodes = {}
    links = []
    index = 0
    while index < len(rows):
        cells = rows[index].cells
        if len(cells) != 2 or not cells[1].isdecimal():
            return None
        listed = rows[index + 1 : index + 1 + int(cells[1])]
        if len(listed) < int(cells[1]) or not all(row.cells[1:] and row.cells[1].startswith("{") for row in listed):
            return None
        nodes[cells[0]] = {}
        index = index + 1 + len(listed)
        links += [Row(row.line, [cells[0], *row.cells]) for row in listed]
    if not links:
        return None
    edges = [
        Edge(cells[0], cells[1], float(cells[2]) if cells[2:] else None, line=line)
        for line, cells in with_weights(links, weight)
    ]
    return Raw(edges, None, nodes, form="a multiline adjacency list")


def with_weights(rows: list[Row], weight: str | None) -> list[Row]:
    """Replace the dict that networkx writes after an edge by its weight."""
    attributes = []
    for line, cells in rows:
        try:
            text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", ",".join(cells[2:]))
            attributes.append(dict(ast.literal_eval(text or "{}")))
        except (ValueError, SyntaxError, TypeError):
            raise ValueError(f"line {line} has attributes that cannot be read. Mend or remove that line.") from None
    name = weight_name(dict.fromkeys(key for each in attributes for key in each), weight)
    weights = ([str(each[name])] if name in each else [] for each in attributes)
    return [Row(row.line, row.cells[:2] + value) for row, value in zip(rows, weights, strict=True)]
