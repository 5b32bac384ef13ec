"""Finds an edge list's header, and the columns that it names."""

import re

from ..._base.sheets import Row, Sheet, commented_headers, is_number, simplified, usual_width

_SOURCE = re.compile(
    r"(node)?(source|src|from)(node|vertex)?(id|name|label)?|ego|sender|actor|listener|origin|tail|start|quelle|von"
)


_TARGET = re.compile(
    r"(node)?(target|tgt|trg|dst|dest|destination|to)(node|vertex)?(id|name|label)?|alter|receiver|recipient|speaker|head|end|ziel|nach"
)


_SHORT_PAIRS = ({"u", "v"}, {"i", "j"}, {"v1", "v2"})


def end_columns(header: list[str]) -> tuple[int, int] | None:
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
        if (ends := end_columns(row.cells)) is None:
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


def split_header(sheet: Sheet, stated: bool | None) -> tuple[list[str] | None, list[Row], list[Row]]:
    """The header, the rows above it, and the rows below."""
    rows = sheet.rows
    if stated is False:
        return None, [], rows
    if (index := named_header(rows)) is not None:
        return (
            rows[index].cells,
            rows[:index],
            [row for row in rows[index + 1 :] if row.cells != rows[index].cells],
        )
    width = usual_width(rows[::-1])
    index = 0
    numeric = [
        c for c in range(width) if all(is_number(row.cells[c]) for row in rows[len(rows) // 2 :] if len(row.cells) > c)
    ]
    while index < min(len(rows) - 1, 10):
        cells = rows[index].cells
        later = {cell for row in rows[index + 1 :] for cell in row.cells}
        title = len(cells) == 1 and sheet.delimiter != " " and width > 1
        if later & set(cells) or not (title or numeric and not any(is_number(cell) for cell in cells[:width])):
            break
        index += 1
    if index and len(rows[index - 1].cells) == width:
        return rows[index - 1].cells, rows[: index - 1], rows[index:]
    if stated:
        return rows[index].cells, rows[:index], rows[index + 1 :]
    for cells in commented_headers(sheet):
        if len(cells) == width and end_columns(cells):
            return cells, rows[:index], rows[index:]
    return None, rows[:index], rows[index:]
