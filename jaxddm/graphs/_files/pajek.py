"""Pajek's .net. networkx's reader drops the direction of *Arcs when *Edges follows them."""

import re
from dataclasses import replace

from ..._base.sheets import is_number, pick_layer, words
from .._network import check_size
from .options import Stated
from .raw import Edge, Raw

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
        raw.doubts.append(f"its relations {list(relations.values())} were merged: --layer picks one")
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
