"""Tells a file's format from its content, and hands it to that format's reader."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

from ..._base.decoding import decode, refuse_known
from ..._base.sheets import from_text, from_workbook, is_workbook
from . import arrays, structured
from .foreign import GRAPHS
from .graphviz import from_dot
from .large import from_long_text
from .options import Stated
from .pajek import from_pajek
from .raw import Raw
from .tables import from_table
from .ucinet import from_dl

Format = Literal[
    "edgelist", "adjlist", "matrix", "konect", "snap", "csv", "tsv", "xlsx",
    "graphml", "gexf", "gml", "json", "pajek", "dl", "dot", "mtx", "npy", "npz", "mat",
]  # fmt: skip

_TABLES = {"edgelist": "edgelist", "konect": "edgelist", "snap": "edgelist", "matrix": "matrix", "adjlist": "adjlist"}
_BINARY = {"npy": arrays.from_numpy, "npz": arrays.from_numpy, "mat": arrays.from_matlab}
# Each one's name, the sign by which it is known, and its reader.
_TEXT: dict[str, tuple[str, str, Callable[[str, Stated], Raw]]] = {
    "graphml": ("GraphML", r"(?s)\s*(?=<).*?<graphml", structured.from_graphml),
    "gexf": ("GEXF", r"(?s)\s*(?=<).*?<gexf", structured.from_gexf),
    "mtx": ("MatrixMarket", r"\s*%+\s*matrixmarket", lambda text, _: arrays.from_matrix_market(text)),
    "json": ("node-link JSON", r'\s*\{\s*"', structured.from_json),
    "pajek": ("Pajek", r"(.*\n)*?\s*\*vertices\s", from_pajek),
    "dot": (
        "DOT",
        r'(\s|(//|#).*\n|/\*[\s\S]*?\*/)*+(strict\s+)?(di)?graph\b\s*("[^"]*"|\w+)?\s*\{(?!\}\n\S|\')',
        from_dot,
    ),
    "gml": ("GML", r"(.*\n)*?\s*graph\s*\[", structured.from_gml),
    "dl": ("UCINET's DL", r"\s*dl\b[\s,]*(n[mrc]?|format)\s*=", from_dl),
}


def parse(
    content: bytes, kind: str | None, suffix: str, choices: Stated, encoding: str | None, directed: bool | None
) -> Raw:
    if is_workbook(content):
        return replace(
            from_table(from_workbook(content, choices.layer), _TABLES.get(kind or ""), choices), layered=True
        )
    refuse_known(content, "" if kind else suffix, GRAPHS)
    if kind is None and content.startswith((b"\x93NUMPY", b"PK\x03\x04", b"MATLAB ")):
        kind = "mat" if content.startswith(b"MATLAB ") else "npy"
    if kind in _BINARY:
        return _BINARY[kind](content, choices.layer)
    notes: list[str] = []
    text = decode(content, encoding, notes)
    if kind is None:
        signed = (each for each, (_, sign, _) in _TEXT.items() if re.match(sign, text[:20_000], re.IGNORECASE))
        kind = next(signed, suffix if suffix in ("graphml", "gexf", "gml", "json", "adjlist") else None)
        if kind is None and re.match(r"\s*<(\?xml|!|[a-z][\w:]*(\s+[\w:]+=|>\s*<))", text, re.IGNORECASE):
            raise ValueError("it is XML or HTML, but neither GraphML nor GEXF. Fetch the raw graph file.")
    if kind in _TEXT:
        raw = replace(_TEXT[kind][2](text, choices), form=_TEXT[kind][0])
    else:
        table = _TABLES.get(kind or "")
        raw = from_long_text(text, table, choices, directed) or from_table(from_text(text), table, choices)
    raw.notes += notes
    return raw
