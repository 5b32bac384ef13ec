"""Edge lists, with or without a header, KONECT's and SNAP's among them."""

import ast
import re
from collections.abc import Iterable

from .cells import Row, Sheet, is_number, number_reader, usual_width, words
from .raw import AUTO, Edge, Raw, simplified, weight_name

_SOURCE = re.compile(
    r"(node)?(source|src|from)(node|vertex)?(id|name|label)?|ego|sender|actor|listener|origin|tail|start|quelle|von"
)
_TARGET = re.compile(
    r"(node)?(target|tgt|trg|dst|dest|destination|to)(node|vertex)?(id|name|label)?|alter|receiver|recipient|speaker|head|end|ziel|nach"
)
_SHORT_PAIRS = ({"u", "v"}, {"i", "j"}, {"v1", "v2"})
_NOT_WEIGHTS = re.compile(r"|unnamed\d*|.*(id|index|key|type|label|time|timestamp|date|year)|no|nr|row|book")


def _end_columns(header: list[str]) -> tuple[int, int] | None:
    names = [simplified(cell) for cell in header]
    source, target = ([i for i, name in enumerate(names) if end.fullmatch(name)] for end in (_SOURCE, _TARGET))
    if source and target:
        # "start" and "end" may be times, so the plainest names win.
        return min(source, key=lambda i: names[i] == "start"), min(target, key=lambda i: names[i] == "end")
    for first, second in (("1", "2"), ("a", "b")):
        for index, name in enumerate(names):
            if re.fullmatch(rf"[^\W\d]{{2,}}{first}", name) and name[:-1] + second in names:
                return index, names.index(name[:-1] + second)
    pair = [index for index, name in enumerate(names) if any(name in p and p <= set(names) for p in _SHORT_PAIRS)]
    return (pair[0], pair[1]) if len(pair) == 2 else None


def named_header(rows: list[Row]) -> int | None:
    """Which of the first rows names the two ends of an edge, and is not itself one."""
    for index, row in enumerate(rows[:10]):
        if (ends := _end_columns(row.cells)) is None:
            continue
        first = simplified(row.cells[ends[0]])
        others = {simplified(cell) for other in rows[:200] if other.cells != row.cells for cell in other.cells}
        # "node1 node2" is an edge if there is a node3 too.
        like = re.compile(
            re.escape(first[:-1]) + (r"\d+" if first[-1] == "1" else r"\w") if len(first) > 1 else "[a-z]"
        )
        one_of_many = not _SOURCE.fullmatch(first) and any(map(like.fullmatch, others))
        recurs = first not in ("source", "from") and others & {simplified(row.cells[end]) for end in ends}
        if not (one_of_many or recurs or any(map(is_number, row.cells))):
            return index
    return None


def _split_header(sheet: Sheet) -> tuple[list[str] | None, list[Row], list[Row]]:
    """The header, the rows above it, and the rows below."""
    rows = sheet.rows
    if (index := named_header(rows)) is not None:
        return (
            rows[index].cells,
            rows[:index],
            [row for row in rows[index + 1 :] if row.cells != rows[index].cells],
        )
    width, index = usual_width(rows[::-1]), 0
    numeric = [
        c for c in range(width) if all(is_number(row.cells[c]) for row in rows[len(rows) // 2 :] if len(row.cells) > c)
    ]
    while index < min(len(rows) - 1, 10):
        cells, later = rows[index].cells, {cell for row in rows[index + 1 :] for cell in row.cells}
        title = len(cells) == 1 and sheet.delimiter != " " and width > 1
        if later & set(cells) or not (title or numeric and not any(is_number(cell) for cell in cells[:width])):
            break
        index += 1
    if index and len(rows[index - 1].cells) == width:
        return rows[index - 1].cells, rows[: index - 1], rows[index:]
    for comment in sheet.comments[::-1]:
        names = comment.lstrip("#% ")
        cells = (
            words(names) if sheet.delimiter in " \t" else [cell.strip() for cell in names.split(sheet.delimiter or ",")]
        )
        if len(cells) == width and _end_columns(cells):
            return cells, rows[:index], rows[index:]
    return None, rows[:index], rows[index:]


def _all_numbers(rows: Iterable[Row], column: int) -> bool:
    cells = [row.cells[column] for row in rows if len(row.cells) > column and row.cells[column]]
    return bool(cells) and all(map(is_number, cells))


def _columns(
    header: list[str] | None, rows: list[Row], weight: str | None, konect: bool
) -> tuple[int, int, int | None]:
    """The source's, the target's and the weight's."""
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
    numeric = [column for column in range(width) if _all_numbers(rows, column)]
    if header is None and weight == AUTO and width == 3 and numeric in ([0], [1]):
        chosen = numeric[0]
    free = [c for c in range(max(width, 2)) if c != chosen and (header is None or c >= width or header[c])]
    ends = _end_columns(header or []) or tuple(free[:2])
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
            f"it is unclear if any of the columns {names} is a weight. Name one with --weight, or --weight none."
        )
    return ends[0], ends[1], None


def _stated_direction(comments: list[str]) -> bool | None:
    for comment in comments:
        if stated := re.match(r"%\s*(asym|sym|bip)\b|[#%]\s*(directed|undirected)\b", comment, re.IGNORECASE):
            return (stated[1] or stated[2]).lower() in ("asym", "directed")
    return None


def _from_attributes(rows: list[Row], weight: str | None) -> list[Row]:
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


def from_edge_list(sheet: Sheet, weight: str | None) -> Raw:
    directed = _stated_direction(sheet.comments)
    if sheet.rows[0].cells[2:] and sheet.rows[0].cells[2].startswith("{"):
        header, above, rows, weight = None, [], _from_attributes(sheet.rows, weight), AUTO
    else:
        header, above, rows = _split_header(sheet)
    if not rows:
        raise ValueError("it has a header and no edges. Add at least one.")
    konect = bool(sheet.comments) and sheet.comments[0].startswith("%") and directed is not None
    bipartite = konect and "bip" in sheet.comments[0].lower()
    source, target, column = _columns(header, rows, weight, konect)
    kinds = [i for i, name in enumerate(header or ()) if simplified(name) in ("type", "edgetype", "direction")]
    widest = len(header) if header else max(usual_width(rows), 3)

    def cell(row: Row, index: int | None) -> str:
        return row.cells[index] if index is not None and index < len(row.cells) else ""

    read, edges = number_reader(((row.line, cell(row, column)) for row in rows), sheet.delimiter), []
    for row in rows:
        u, v, value = (cell(row, index) for index in (source, target, column))
        if not u or not v or len(row.cells) > widest or "\n" in u + v:
            cause = (
                f"{len(row.cells)} fields, where {widest} at most fit"
                if len(row.cells) > widest
                else "no two node names"
            )
            cause = "a line break in a name" if "\n" in u + v else cause
            raise ValueError(f"line {row.line} has {cause}: {row.cells[:6]}. Mend or remove it, and quote odd names.")
        kind = cell(row, kinds[0]).casefold() if kinds else ""
        directed = True if kind == "directed" else directed
        u, v = (f"left {u}", f"right {v}") if bipartite else (u, v)
        edges.append(Edge(u, v, read(row.line, value) if value else None, kind in ("undirected", "mutual"), row.line))
    if header is None and weight == AUTO and all(edge.weight and edge.weight > 5e8 for edge in edges):
        raise ValueError("its third column looks like times. Pass --weight none, or --weight 3 if they are weights.")
    notes = [f"line {row.line} taken as a title" for row in above]
    if header and column is not None and simplified(header[column]) != "weight":
        notes.append(f"weights from {header[column]!r}")
    return Raw(edges, False if all(edge.two_way for edge in edges) else directed, notes=notes)
