"""Edge lists and adjacency lists."""

import ast
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from ..._base.sheets import Row, Sheet, is_number, number_reader, simplified, usual_width
from .headers import against_columns, end_columns, is_mutual, lists_neighbours, of_a_header, refuse_times, split_header
from .raw import AUTO, Edge, EdgeTable, Raw, Stated, weight_name

# Lists of each node's neighbours: networkx's two kinds, and surveys in which people name others.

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
    if max(widths) < 3 or not lists_neighbours(sheet.rows):
        return False
    names = any(not is_number(cell) for row in sheet.rows for cell in row.cells[2:])
    return 1 in widths or names or len(widths) > 1 and is_mutual(sheet.rows)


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


# Edge lists, with or without a header, KONECT's and SNAP's among them.

TWO_WAY = ("undirected", "mutual")
_NOT_WEIGHTS = re.compile(r"|unnamed\d*|.*(id|index|key|type|label|time|timestamp|date|year)|no|nr|row|book")


def _all_numbers(rows: Iterable[Row], column: int) -> bool:
    cells = [row.cells[column] for row in rows if len(row.cells) > column and row.cells[column]]
    return bool(cells) and all(map(is_number, cells))


def _stated_columns(header: list[str] | None, width: int, names: tuple[str, ...]) -> list[int]:
    simple = list(map(simplified, header or ()))
    for name in names:
        if simplified(name) not in simple and not (name.isdecimal() and 1 <= int(name) <= width):
            raise ValueError(
                f"it has no column {name!r}. In --columns, use {f'{header} or ' if header else ''}1 to {width}."
            )
    places = [simple.index(simplified(name)) if simplified(name) in simple else int(name) - 1 for name in names]
    if len(set(places)) < len(places):
        raise ValueError(f"--columns names one column twice, in {list(names)}. Name the two ends of an edge.")
    return places


def _columns(header: list[str] | None, rows: list[Row], choices: Stated, konect: bool) -> tuple[int, int, int | None]:
    """The source's, the target's and the weight's."""
    weight = choices.weight
    stated = _stated_columns(header, len(header or max((row.cells for row in rows), key=len)), choices.columns)
    if stated[2:] and weight == AUTO:
        return stated[0], stated[1], stated[2]
    width = len(header) if header else max(len(row.cells) for row in rows) if weight != AUTO else usual_width(rows)
    chosen = None
    if weight is not None and weight.isdecimal() and weight not in (header or ()):
        chosen = int(weight) - 1
        if not 0 <= chosen < width:
            raise ValueError(f"it has {width} columns, so none is number {weight}. Count from 1 in --weight.")
    elif header is not None:
        name = weight_name(header, weight)
        chosen = None if name is None else header.index(name)
    elif weight not in (None, AUTO):
        raise ValueError(f"it has no header, so no column is named {weight!r}. Give --weight a column's number.")
    if stated:
        return stated[0], stated[1], None if chosen in stated[:2] else chosen
    numeric = [column for column in range(width) if _all_numbers(rows, column)]
    if header is None and weight == AUTO and width == 3 and numeric in ([0], [1]):
        chosen = numeric[0]
    free = [c for c in range(max(width, 2)) if c != chosen and (header is None or c >= width or header[c])]
    ends = end_columns(header or []) or tuple(free[:2])
    if len(ends) < 2:
        raise ValueError("it has no two columns for the ends of an edge. Head them 'source' and 'target'.")
    if header is None and len(rows) == 1 and width > 3 and not numeric:
        raise ValueError("it has a row of labels and nothing below. Add the edges.")
    if chosen is not None or weight is None:
        return ends[0], ends[1], chosen
    if header is None and (width <= 3 or konect):
        return 0, 1, 2
    spare = [c for c in numeric if c not in ends and not (header and _NOT_WEIGHTS.fullmatch(simplified(header[c])))]
    if spare:
        names = [header[c] if header else c + 1 for c in spare]
        raise ValueError(
            f"it is unclear if any of the columns {names} is a weight. Name one with --weight, or --weight none. "
            "If each row lists a node's neighbours, pass --format adjlist."
        )
    return ends[0], ends[1], None


def stated_direction(comments: list[str]) -> bool | None:
    for comment in comments:
        if stated := re.match(r"%\s*(asym|sym|bip)\b|[#%]\s*(directed|undirected)\b", comment, re.IGNORECASE):
            return (stated[1] or stated[2]).lower() in ("asym", "directed")
    return None


def is_konect(sheet: Sheet) -> bool:
    return bool(sheet.comments) and sheet.comments[0].startswith("%") and stated_direction(sheet.comments) is not None


class Layout(NamedTuple):
    """Where an edge list keeps what. Columns count from 0."""

    header: list[str] | None
    rows: list[Row]
    source: int
    target: int
    weight: int | None
    kind: int | None
    """The column that says whether an edge is directed."""
    width: int
    bipartite: bool
    blank: Raw
    """All but the edges."""

    def raw(self, edges: list[Edge] | EdgeTable, kinds: set[str]) -> Raw:
        directed = True if "directed" in kinds else False if kinds <= set(TWO_WAY) else self.blank.directed
        return replace(self.blank, edges=edges, directed=directed)


def edge_layout(sheet: Sheet, choices: Stated) -> Layout:
    directed = stated_direction(sheet.comments)
    first = sheet.rows[0].cells
    counted = choices.weight == "count" and "count" not in {simplified(c) for row in sheet.rows[:10] for c in row.cells}
    if first[2:] and first[2].startswith("{"):
        counted = counted and "'count'" not in "".join(first[2:])
        header = None
        above = []
        rows = with_weights(sheet.rows, None if counted else choices.weight)
        choices = choices._replace(weight=AUTO, header=False)
    else:
        header, above, rows = split_header(sheet, choices.header)
    if not rows:
        raise ValueError("it has a header and no edges. Add at least one.")
    konect = is_konect(sheet)
    source, target, column = _columns(header, rows, choices._replace(weight=None) if counted else choices, konect)
    warnings = [] if konect or choices.columns else against_columns(header, rows, (source, target), column)
    if header is None and choices.header is None and directed is None:
        warnings += of_a_header(rows, (source, target))
    if header is None and choices.weight == AUTO and not choices.columns and not counted:
        refuse_times(rows, column)
    widest = max(len(row.cells) for row in rows)
    column = None if column is None or column >= widest and header is None else column

    def named(index: int) -> str:
        return repr(header[index]) if header and index < len(header) else str(index + 1)

    form = f"an edge list (columns {named(source)} and {named(target)}"
    form += ")" if column is None else f", weights from column {named(column)})"
    notes = [f"line {row.line} taken as a title" for row in above]
    kinds = [i for i, name in enumerate(header or ()) if simplified(name) in ("type", "edgetype", "direction")]
    return Layout(
        header=header,
        rows=rows,
        source=source,
        target=target,
        weight=column,
        kind=kinds[0] if kinds else None,
        width=len(header) if header else widest if choices.columns else max(usual_width(rows), 3),
        bipartite=konect and "bip" in sheet.comments[0].lower(),
        blank=Raw([], directed, notes=notes, form=form, warnings=warnings, counted=counted),
    )


def from_edge_list(sheet: Sheet, layout: Layout) -> Raw:
    def cell(row: Row, index: int | None) -> str:
        return row.cells[index] if index is not None and index < len(row.cells) else ""

    read = number_reader(((row.line, cell(row, layout.weight)) for row in layout.rows), sheet.delimiter)
    edges = []
    kinds = set()
    for row in layout.rows:
        u, v, value, kind = (cell(row, index) for index in (layout.source, layout.target, layout.weight, layout.kind))
        if not u or not v or len(row.cells) > layout.width:
            cause = f"{len(row.cells)} fields, where {layout.width} at most fit" if u and v else "no two node names"
            raise ValueError(
                f"line {row.line} has {cause}: {row.cells[:6]}. Mend or remove it, and quote odd names. "
                "If each row lists a node's neighbours, pass --format adjlist."
            )
        swallowed = sheet.delimiter and any("\n" in name and sheet.delimiter in name for name in (u, v))
        if swallowed and not layout.blank.warnings:
            layout.blank.warnings.append(f"a name on line {row.line} runs over a line's end; check its quotation marks")
        kinds.add(kind := kind.casefold())
        u, v = (f"left {u}", f"right {v}") if layout.bipartite else (u, v)
        try:
            edges.append(Edge(u, v, read(row.line, value) if value else None, kind in TWO_WAY, row.line))
        except ValueError as error:
            raise ValueError(f"{error} If that column holds no weights, pass --weight none.") from None
    return layout.raw(edges, kinds)
