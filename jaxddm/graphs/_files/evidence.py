"""Signs that a table is not the edge list that it was taken for. Strong ones are refused, and weak ones returned."""

import re
from collections import Counter

from ..._base.sheets import Row, is_number
from .headers import end_columns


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
