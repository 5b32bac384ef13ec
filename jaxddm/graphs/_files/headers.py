"""An edge list's header, and the signs that a table is no edge list."""

import re
from collections import Counter

from ..._base.sheets import Row, Sheet, commented_headers, is_number, simplified, usual_width

# Finds an edge list's header, and the columns that it names.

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


# Signs that a table is not the edge list that it was taken for. Strong ones are refused, and weak ones returned.


def _column(rows: list[Row], index: int) -> list[str]:
    return [row.cells[index] for row in rows if index < len(row.cells)]


def _is_rising(cells: list[str]) -> bool:
    """As times are."""
    if not all(re.fullmatch(r"\d+(\.\d*)?", cell) for cell in cells):
        return all(re.match(r"\d+[-:/]\d", cell) for cell in cells) and cells == sorted(cells)
    values = list(map(float, cells))
    return values == sorted(values) and values[0] < values[-1]


def against_columns(header: list[str] | None, rows: list[Row], ends: tuple[int, int], weight: int | None) -> list[str]:
    if header and end_columns(header):
        return []
    first, second, third = (_column(rows, index) for index in range(3))
    binary = len(third) == len(rows) > 2 and {*second, *third} <= {"0", "1"}
    if ends == (0, 1) and binary and not any(map(is_number, first)):
        raise ValueError(
            "it has names beside columns of 0 and 1, as a matrix does, but no square block under matching labels. "
            "Mend its labels, or pass --columns 1,2 if 0 and 1 are nodes."
        )
    if len(third) == len(rows) > 3 and _is_rising(first) and not set(first) & {*second, *third}:
        fix = "--columns 2,3 reads rows of time, i, j (--weight count counts them)"
        if 0 in ends and 2 * len(set(second) & set(third)) >= min(len(set(second)), len(set(third))) > 1:
            raise ValueError(
                f"its first column rises, and shares no value with the next two, which share many: {fix}. "
                "If the first holds nodes, pass --columns 1,2,3."
            )
        ids = all(cell.isdecimal() and int(cell) > 100 for cell in third)
        if 0 in ends and ids or weight == 0 and len(set(zip(second, third, strict=True))) < len(rows):
            used = ",".join(str(index + 1) for index in (*ends, weight) if index is not None)
            return [f"its first column may be times: {fix}, and --columns {used} keeps this reading"]
    listing = header is None and weight == 2 and len(set(third)) > 1 and lists_neighbours(rows)
    if listing and (len(third) < len(rows) or is_mutual(rows) and len(rows) > 3):
        return ["each row may list a node's neighbours: --format adjlist reads it so, and --columns 1,2,3 does not"]
    return []


def lists_neighbours(rows: list[Row]) -> bool:
    """Every name heads one row."""
    heads = set(_column(rows, 0))
    return len(heads) == len(rows) and all(cell in heads for row in rows for cell in row.cells if cell)


def is_mutual(rows: list[Row]) -> bool:
    pairs = {(row.cells[0], cell) for row in rows for cell in row.cells[1:]}
    return all((v, u) in pairs and u != v for u, v in pairs)


def of_a_header(rows: list[Row], ends: tuple[int, int]) -> list[str]:
    """A first row whose names never recur, though those of nearly every other row do."""
    pairs = [[row.cells[end] for end in ends] for row in rows if len(row.cells) > max(ends)]
    uses = Counter(name for pair in pairs for name in pair)
    alone = [all(uses[name] == 1 for name in pair) for pair in pairs]
    if len(pairs) > 1 and alone[0] and not any(map(is_number, rows[0].cells)) and sum(alone[1:]) <= len(pairs) / 10:
        return [f"the first row, {pairs[0]}, may be a header, as its names never recur: pass --header or --no-header"]
    return []


def refuse_times(rows: list[Row], weight: int | None) -> None:
    cells = [] if weight is None else _column(rows, weight)
    if len(cells) == len(rows) and all(re.fullmatch(r"\d+(\.0*)?", cell) and float(cell) > 5e8 for cell in cells):
        raise ValueError(
            f"its column {(weight or 0) + 1} looks like times. Pass --weight none or --weight count, "
            f"or --weight {(weight or 0) + 1} if they are weights."
        )
