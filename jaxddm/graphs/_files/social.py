"""The text formats of the programs for social networks."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ..._base.sheets import Row, Sheet, is_number, pick_layer, words
from .._network import check_size
from .matrix import from_rows
from .raw import Edge, Raw, Stated

# Pajek's .net. networkx's reader drops the direction of *Arcs when *Edges follows them.

_RELATION = re.compile(r"(?im)^[ \t]*\*(?:arcs|edges|matrix)\w*[ \t]*:(\d+)(.*)")


class _LineError(Exception):
    """Its arguments are the cause and the fix."""


def from_pajek(text: str, choices: Stated) -> Raw:
    """A project may hold several networks, and a network several relations, which are merged unless one is picked."""
    weighted = choices.weight is not None
    starts = list(re.finditer(r"(?im)^[ \t]*\*network\b(.*)", text))
    if len(starts) > 1:
        index = pick_layer([start[1].strip(' \t"') for start in starts], choices.layer)
        begin = starts[index].start()
        end = starts[index + 1].start() if starts[index + 1 :] else len(text)
        return _network("\n" * text.count("\n", 0, begin) + text[begin:end], None, weighted)
    if len(re.findall(r"(?im)^[ \t]*\*vertices", re.split(r"(?im)^[ \t]*\*(?:partition|vector|perm)", text)[0])) > 1:
        raise ValueError("it has several *Vertices, so several networks. Put a line *Network NAME above each.")
    relations = {number: name.strip(' \t"') or number for number, name in _RELATION.findall(text)[::-1]}
    relations = dict(sorted(relations.items(), key=lambda each: int(each[0])))
    if choices.layer is not None and relations:
        return _network(text, list(relations)[pick_layer(list(relations.values()), choices.layer)], weighted)
    raw = replace(_network(text, None, weighted), layered=False)
    if len(relations) > 1:
        raw.warnings.append(f"its relations {list(relations.values())} were merged: --layer picks one")
    return raw


def _network(text: str, relation: str | None, weighted: bool) -> Raw:
    names: dict[int, str] = {}
    edges: list[Edge] = []
    listed: dict[int, str] = {}
    section = ""
    matrix_row = 0
    for number, line in enumerate(text.split("\n"), 1):
        cells = words(line)
        if not cells or cells[0].startswith("%"):
            continue
        try:
            if cells[0].startswith("*"):
                section = cells[0][1:].lower()
                matrix_row = 0
                if (own := _RELATION.match(line)) and relation not in (None, own[1]):
                    section = ""
                elif section == "vertices" and not names:
                    check_size(int(cells[1]), 0)
                    names = {index: str(index) for index in range(1, int(cells[1]) + 1)}
                elif section in ("partition", "vector", "permutation", "vertices"):
                    break
            elif section == "vertices":
                vertex = int(cells[0])
                names[vertex] = cells[1] if len(cells) > 1 and names[vertex] else names[vertex]
                if listed.setdefault(vertex, names[vertex]) != names[vertex]:
                    raise _LineError(f"names vertex {vertex} again, which was {listed[vertex]!r}", "Renumber one")
            else:
                matrix_row += 1
                found = _edges(section, cells, matrix_row, number, weighted)
                edges += [edge for edge in found if names[edge.source] and names[edge.target]]
        except _LineError as error:
            cause, fix = error.args
            raise ValueError(f"line {number} {cause}: {line.strip()[:60]!r}. {fix}.") from None
        except (ValueError, IndexError, KeyError) as error:
            if "limit" in str(error):
                raise
            cause = (
                f"names vertex {error}, which *Vertices does not count" if isinstance(error, KeyError) else "is broken"
            )
            raise ValueError(f"line {number} {cause}: {line.strip()[:60]!r}. Mend or remove it.") from None
    if len(set(names.values())) < len(names):
        names = {index: str(index) for index in names}
    directed = not all(edge.two_way for edge in edges)
    if edges and re.search(r"(?im)^[ \t]*\*matrix", text) and not any(edge.two_way for edge in edges):
        weights = {edge[:2]: edge.weight for edge in edges}
        directed = any(weights.get((v, u)) != weight for (u, v), weight in weights.items())
        edges = edges if directed else [edge for edge in edges if edge.source <= edge.target]
    edges = [edge._replace(source=names[edge.source], target=names[edge.target]) for edge in edges]
    return Raw(edges, directed, {name: {} for name in names.values()}, layered=True)


def _edges(section: str, cells: list[str], row: int, line: int, weighted: bool) -> list[Edge]:
    two_way = section.startswith("edges")
    if section in ("arcs", "edges"):
        weight = float(cells[2].replace(",", ".")) if len(cells) > 2 and is_number(cells[2]) else None
        # Past the ends come a weight, and then pairs such as `c Red`.
        if weighted and weight is None and len(cells) == 3:
            raise _LineError("has text where a weight should be", "Make it a number, or pass --weight none")
        return [Edge(int(cells[0]), int(cells[1]), weight, two_way, line)]
    if section in ("arcslist", "edgeslist"):
        return [Edge(int(cells[0]), int(cell), None, two_way, line) for cell in cells[1:]]
    if section == "matrix":
        return [Edge(row, column, float(cell), line=line) for column, cell in enumerate(cells, 1) if float(cell)]
    return []


# UCINET's DL.

_SECTION = re.compile(r"(?im)\b((?:row |col(?:umn)? |level |matrix )?labels|data)\s*:")
_MATRICES = {
    "fullmatrix": "full",
    "fm": "full",
    "upperhalf": "upper",
    "uh": "upper",
    "lowerhalf": "lower",
    "lh": "lower",
}
_LISTS = {"edgelist1": "edges", "el1": "edges", "nodelist1": "nodes", "nl1": "nodes"}


def _words(text: str) -> list[str]:
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,]+)', text)]


def from_dl(text: str, choices: Stated) -> Raw:
    pieces = _SECTION.split(text)
    sections = {name.lower()[:3]: body for name, body in zip(pieces[1::2], pieces[2::2], strict=True)}
    if "dat" not in sections:
        raise ValueError("it is UCINET's DL, but has no line DATA:. Add it above the numbers.")
    head = text[: len(text) - len(sections["dat"])]

    def setting(name: str, usual: str = "") -> str:
        return found[1].lower() if (found := re.search(rf"(?i)\b{name}\s*=\s*(\w+)", head)) else usual

    def labels(*names: str) -> list[str]:
        body = next((sections[name] for name in names if name in sections), "")
        return _words(re.sub(r"(?i)\b(format|nm?|diagonal)\s*=.*|\blabels\s+embedded.*", "", body))

    form = (_MATRICES | _LISTS).get(setting("format", "fm"))
    size = setting("n") or setting("nr")
    count = setting("nm", "1")
    if form is None or not (size + count).isdecimal() or not size or setting("nc", size) != size:
        raise ValueError(
            "it is UCINET's DL, but has no N=, or is a two-mode network, or has a FORMAT other than fullmatrix, "
            "upperhalf, lowerhalf, edgelist1 and nodelist1. Export it from UCINET as one of those."
        )
    check_size(size := int(size), int(count))
    layers = labels("lev", "mat") or [str(number + 1) for number in range(int(count))]
    layer = pick_layer(layers, choices.layer)
    names = labels("lab", "row")
    if len(names) not in (0, size) or labels("col") not in ([], names) and names or len(layers) != int(count):
        raise ValueError(f"its labels do not fit N={size} and NM={count}, or differ by row and column. Mend them.")
    embedded = bool(re.search(r"(?i)\bembedded\b", head))
    names = names or labels("col")
    rows = [Row(line, _words(row)) for line, row in enumerate(sections["dat"].split("\n"), head.count("\n") + 1)]
    if form in _LISTS.values():
        raw = _from_lists(rows, form == "edges", layer, names or ([] if embedded else range(1, size + 1)), embedded)
    else:
        diagonal = not re.search(r"(?i)\bdiagonal\s*=?\s*absent", head)
        raw = _from_block(
            rows,
            _filled(size, form, diagonal, sum(len(row.cells) for row in rows)),
            layer,
            len(layers),
            names,
            embedded,
        )
    raw.notes += [f"layer {layers[layer]!r}"] * (len(layers) > 1)
    return replace(raw, layered=True)


def _filled(size: int, form: str, diagonal: bool, cells: int) -> np.ndarray:
    """Which entries of a matrix are written."""
    if cells < size * (size - 1) // 2:
        raise ValueError(f"it has {cells:,} values, too few for N={size}. Mend N, or add the rest.")
    whole = np.ones((size, size), bool)
    return {"full": whole, "upper": np.triu(whole), "lower": np.tril(whole)}[form] & (
        diagonal | ~np.eye(size, dtype=bool)
    )


def _from_block(rows: list[Row], filled: np.ndarray, layer: int, layers: int, names: list[str], embedded: bool) -> Raw:
    cells = [(line, cell) for line, row in rows for cell in row]
    size = len(filled)
    each = int(filled.sum()) + 2 * size * embedded
    if len(cells) != each * layers:
        raise ValueError(
            f"it has {len(cells):,} values, where its N, NM and FORMAT need {each * layers:,}. Mend those."
        )
    given = iter(cells[layer * each :])
    table = np.full(filled.shape, "0", object)
    lines = []
    names = [next(given)[1] for _ in range(size)] if embedded else names
    for index, wanted in enumerate(filled):
        if embedded and (label := next(given))[1] != names[index]:
            raise ValueError(f"line {label[0]} is headed {label[1]!r}, where {names[index]!r} should be. Mend it.")
        own = [next(given) for _ in range(wanted.sum())]
        table[index, wanted] = [cell for _, cell in own]
        lines.append(own[0][0] if own else 0)
    table = np.where(filled, table, table.T)
    names = names or [str(number + 1) for number in range(size)]
    return from_rows(Sheet([], [], " "), names, [Row(*pair) for pair in zip(lines, table.tolist(), strict=True)])


def _from_lists(rows: list[Row], weighted: bool, layer: int, names: Sequence[Hashable], embedded: bool) -> Raw:
    """A line of ! or | ends a layer."""
    edges = []
    nodes = {name: {} for name in names}
    current = 0
    for line, cells in rows:
        if cells in (["!"], ["|"]):
            current += 1
        elif cells and current == layer:
            ends = cells[:2] if weighted else cells
            if not embedded and not all(end.isdecimal() and 1 <= int(end) <= len(names) for end in ends):
                raise ValueError(f"line {line} names a node that N does not count: {cells[:6]}. Mend it.")
            if weighted and cells[2:] and (cells[3:] or not is_number(cells[2])):
                raise ValueError(f"line {line} is not two nodes and a weight: {cells[:6]}. Mend it.")
            own, *others = ends if embedded else [names[int(end) - 1] for end in ends]
            nodes.setdefault(own, {})
            edges += [
                Edge(own, other, float(cells[2]) if weighted and cells[2:] else None, line=line) for other in others
            ]
    return Raw(edges, True, nodes)
