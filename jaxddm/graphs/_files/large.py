"""A long edge list: its first lines show the layout, and pandas reads the rest."""

import io
import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._base.sheets import from_text, tidy_text
from .._network import check_size
from .edge_list import TWO_WAY, Layout
from .options import Stated
from .raw import EdgeTable, Raw
from .simple import count_pairs
from .tables import judge

_HEAD = 5_000


def from_long_text(text: str, kind: str | None, choices: Stated, directed: bool | None) -> Raw | None:
    """None unless it is a long and plain edge list. One that is too large is refused, plain or not."""
    if text.count("\n") < 4 * _HEAD or text.find("\n", 0, 2_000) < 0:
        return None
    head = re.match(rf"(.*\n){{{_HEAD}}}", text)
    try:
        sheet = from_text(head[0] if head else "")
        layout = judge(sheet, kind, choices)
    except ValueError:  # the whole file may settle it
        return None
    if not isinstance(layout, Layout):
        return None
    body = text.split("\n", layout.rows[0].line - 1)[-1].rstrip().encode()
    try:
        table = _table(body, sheet.delimiter, layout)
    except ValueError:
        table = None
    try:
        names, ends = _ends(_table(body, sheet.delimiter, layout, True) if table is None else table, layout)
    except ValueError:
        return None
    check_size(len(names), count_pairs(ends, bool(layout.blank.directed if directed is None else directed)))
    if table is None or not _is_plain(table, names, layout) or len(table) != body.count(b"\n") + 1:
        return None
    kinds = [""] if layout.kind is None else [each.casefold() for each in table[layout.kind].cat.categories]
    two_way = np.isin(kinds, TWO_WAY)[np.zeros(len(ends), int) if layout.kind is None else table[layout.kind].cat.codes]
    edges = EdgeTable(
        names=names,
        ends=ends,
        weight=np.ones(len(ends)) if layout.weight is None else table[layout.weight].to_numpy(),
        has_weight=np.full(len(ends), layout.weight is not None),
        two_way=two_way,
        line=layout.rows[0].line + np.arange(len(ends)),
    )
    # Names that never recur in the head may well do so later.
    layout.blank.doubts[:] = [doubt for doubt in layout.blank.doubts if "--header" not in doubt or (ends[1:] > 1).all()]
    return layout.raw(edges, set(kinds))


def _table(body: bytes, delimiter: str, layout: Layout, ends_only: bool = False) -> Any:
    import pandas

    ends = [layout.source, layout.target]
    types = dict.fromkeys(range(layout.width), "object") | ({} if ends_only else {layout.weight: "float64"})
    options: dict[str, Any] = {"usecols": ends if ends_only else None}
    # From version 3 on, pandas rounds as Python does by default.
    options |= {"float_precision": "round_trip"} if pandas.__version__.startswith("2.") else {}
    table = pandas.read_csv(
        io.BytesIO(body),
        sep=r"\s+" if delimiter == " " else delimiter,
        header=None,
        dtype={column: kind for column, kind in types.items() if column is not None},
        na_filter=False,
        skipinitialspace=True,
        low_memory=False,
        **options,
    )
    # Asked for as categories at once, names such as 007 would become numbers.
    return table.astype({column: "category" for column in table if table[column].dtype == object})


def _ends(table: Any, layout: Layout) -> tuple[list[Hashable], np.ndarray]:
    """The names in the order in which they first stand, and each edge's places among them."""
    import pandas

    places: dict[Hashable, int] = {}
    columns = []
    for side, index in (("left ", layout.source), ("right ", layout.target)):
        if index not in table:
            raise ValueError
        names = [side * layout.bipartite + tidy_text(name) for name in table[index].cat.categories]
        columns.append(np.array([places.setdefault(name, len(places)) for name in names])[table[index].cat.codes])
    ends, order = pandas.factorize(np.stack(columns, 1).ravel())
    names = list(places)
    return [names[index] for index in order], ends.reshape(-1, 2)


def _is_plain(table: Any, names: list[Hashable], layout: Layout) -> bool:
    """Whether reading it line by line would give the same."""
    if any(not name or re.match(r"[#%'`]|//", str(name)) or name in (layout.header or ()) for name in names):
        return False
    if len(table.columns) > layout.width or any(index not in table for index in (layout.weight, layout.kind) if index):
        return False
    rows = table.head(len(layout.rows)).to_numpy()
    used = [index for index in (layout.source, layout.target, layout.kind) if index is not None]
    pairs = list(zip(rows, layout.rows, strict=False))
    same = all([tidy_text(row[index])] == own.cells[index : index + 1] for row, own in pairs for index in used)
    return same and len(table.columns) <= max(len(layout.header or ()), *(len(row.cells) for row in layout.rows))
