"""The solver as a method: what it can serve, and each asked node's passages."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ..._common import limits
from ..._common.inputs import is_traced, namespace, spread
from ..._common.interpolate import gauss_rule
from ..._common.types import Floats
from ..._engine.devices import Machine
from ..._equation.variability import varies
from ..._request.request import Request
from ..._results.passages import Passages
from ..per_node.method import node_obstacle
from . import blocks
from .basis import DEPTH
from .checks import Trouble
from .history import CHUNK
from .kernel import Sizes
from .levels import Functions, levels_of
from .problem import Rows
from .projection import Projection

TOLERANCE = 0.005
"""The most by which a solved node has differed from simulation (`benchmarks/run solver_accuracy`)."""
# A start that varies is summed over so many Gauss points. They hold exp(a·x) on [−1, 1] to 10⁻⁴, up to a = 20.
_STARTS = 12
_MOST_LOG_RANGE = 40
# Known rows are made and solved so many at a time, which bounds the memory of their laws.
_ROWS_AT_ONCE = 2_048


class Effort(NamedTuple):
    depth: int
    """Of the Krylov space."""
    fineness: float
    sizes: Sizes


def _efforts(request: Request) -> list[Effort]:
    """To try in turn. Nearly every node needs only the first."""
    variability = request.model.variability
    drifts_vary = variability is not None and varies(variability.drift_sd)
    size = request.flow.size
    corners = min(len(request.sde.starts) - 1, 8)
    if size == 1:
        # It is cheap and has no closure, so it is solved ten times more closely.
        return [Effort(1, 5.0, Sizes(1 + drifts_vary, CHUNK * (160 + 30 * corners), TOLERANCE / 4))]
    sizes = Sizes(5, CHUNK * (32 + 10 * corners), TOLERANCE)
    # Under a trace there is no second try, and the hubs of a large network often need one.
    last_try = size > 2 * DEPTH and is_traced(request.model, request.thresholds)
    if drifts_vary or last_try or not (size <= sizes.modes or request.flow.is_reversible):
        sizes = sizes._replace(modes=7)
    return [Effort(DEPTH, 0.9, sizes), Effort(2 * DEPTH, 0.9, sizes._replace(modes=sizes.modes + 3))]


def obstacle(request: Request) -> str | None:
    """To end the sentence "It cannot serve …"."""
    if request.model._influence() is not None:
        return f"a {type(request.model).__name__}, whose nodes react to each other's choices"
    return node_obstacle(request) or ("group=, which needs every node of a trial" if request.groups else None)


def start_points(request: Request) -> tuple[Float[Floats, "nodes starts"], Float[np.ndarray, "starts"]]:
    """How far each is from the node's mean start, and its weight."""
    variability = request.model.variability
    if variability is None or not varies(variability.start_range):
        return np.zeros((request.nodes, 1)), np.ones(1)
    points, weights = gauss_rule(_STARTS)
    return spread(variability.start_range, request.nodes)[:, None] * (points - 0.5), weights


class Found(NamedTuple):
    passages: Passages
    """With the rows [thresholds, nodes, starts]."""
    trouble: Int[Floats, "thresholds nodes"]


def _rows(request: Request, projection: Projection, nodes: np.ndarray) -> Iterator[tuple[Rows, Functions]]:
    """At each threshold, for each node and start."""
    offsets = start_points(request)[0][nodes]
    law = projection.laws(nodes)
    xp = namespace(law, offsets)
    law = jax.tree.map(lambda each: xp.repeat(each, offsets.shape[1], 0), law)
    law = law._replace(start=law.start + offsets.reshape(-1, 1, 1) * law.output)
    starts = np.broadcast_to(request.sde.starts, (offsets.size, len(request.sde.starts)))
    limit = np.full(offsets.size, request.accuracy.max_time or np.inf)
    for level in range(request.levels):
        levels, functions = levels_of(request.thresholds, level)
        yield (
            Rows(law, jax.tree.map(lambda each: each[nodes.repeat(offsets.shape[1])], levels), starts, limit),
            functions,
        )


def _joined(parts: Sequence[PyTree], axis: int = 0) -> PyTree:
    return jax.tree.map(lambda *each: namespace(each).concatenate(each, axis), *parts)


Report = Callable[[int], None]
"""Is told of each number of rows that are done."""


def _solved(batches: Sequence[tuple[Rows, Functions, Effort]], report: Report) -> list[blocks.Solved]:
    """Batches that can share a kernel also share its blocks, so that small graphs fill them."""
    kinds: dict[object, list[int]] = {}
    for index, (rows, functions, effort) in enumerate(batches):
        shapes = tuple(leaf.shape[1:] for leaf in jax.tree.leaves(rows))
        kinds.setdefault((shapes, *map(id, functions), effort), []).append(index)
    found = {}
    for alike in kinds.values():
        _, functions, (_, fineness, sizes) = batches[alike[0]]
        rows = _joined([batches[index][0] for index in alike])
        if is_traced(rows, functions):
            solved = blocks.traced(rows, functions, fineness, sizes, Machine.current().tuning.solved_rows)
        else:
            solved = blocks.known(rows, functions, fineness, sizes, report)
        ends = np.cumsum([0, *(len(batches[index][0].limit) for index in alike)])
        for index, first, last in zip(alike, ends, ends[1:], strict=False):
            found[index] = jax.tree.map(lambda each, some=slice(first, last): each[some], solved)
    return [found[index] for index in range(len(batches))]


def _by_node(levels: Sequence[blocks.Solved], nodes: int) -> Found:
    solved = jax.tree.map(lambda each: each.reshape(len(levels), nodes, -1, *each.shape[1:]), _joined(levels))
    passages = solved.passages
    xp = namespace(solved)
    logs = xp.where(passages.wanted, passages.log_chance, xp.nan)
    too_wide = (xp.nan_to_num(logs, nan=-xp.inf).max(2) - xp.nan_to_num(logs, nan=xp.inf).min(2)).max(
        -1
    ) > _MOST_LOG_RANGE
    return Found(passages, xp.maximum(solved.trouble.max(2), too_wide * int(Trouble.STARTS)))


class _Task(NamedTuple):
    request: Request
    projection: Projection
    effort: Effort
    nodes: np.ndarray


def _attempted(tasks: Sequence[_Task], report: Report) -> list[Found]:
    batches = [(*each, task.effort) for task in tasks for each in _rows(task.request, task.projection, task.nodes)]
    solved = iter(_solved(batches, report))
    return [_by_node([next(solved) for _ in range(task.request.levels)], len(task.nodes)) for task in tasks]


def _in_pieces(request: Request, effort: Effort, nodes: np.ndarray, report: Report) -> Found:
    projection = Projection(request, effort.depth)
    size = (
        len(nodes)
        if is_traced(request.model, request.thresholds)
        else max(_ROWS_AT_ONCE * len(request.asked) // row_count(request), 1)
    )
    pieces = np.split(nodes, np.arange(size, len(nodes), size))
    return _joined([_attempted([_Task(request, projection, effort, piece)], report)[0] for piece in pieces], 1)


def row_count(request: Request) -> int:
    return request.levels * len(request.asked) * len(start_points(request)[1])


def check_size(request: Request) -> None:
    if (rows := row_count(request)) > limits.SOLVED_ROWS:
        raise ValueError(
            f"That is {rows:,} densities to solve, past the limit of {limits.SOLVED_ROWS:,} in one call. "
            "Ask for fewer thresholds, or for some nodes with nodes=."
        )


def passages(requests: Sequence[Request], report: Report = lambda _: None) -> list[Found]:
    """Several requests should be small, for they are solved as one."""
    efforts = list(map(_efforts, requests))
    if len(requests) == 1:
        founds = [_in_pieces(requests[0], efforts[0][0], requests[0].asked, report)]
    else:
        tasks = [
            _Task(request, Projection(request, first.depth), first, request.asked)
            for request, (first, *_) in zip(requests, efforts, strict=True)
        ]
        founds = _attempted(tasks, report)
    for request, found, (_, *further) in zip(requests, founds, efforts, strict=True):
        for effort in () if is_traced(found) else further:
            if len(places := np.flatnonzero((found.trouble == Trouble.MODES).any(0))):
                again = _in_pieces(request, effort, request.asked[places], lambda _: None)
                lacking = found.trouble[:, places] == Trouble.MODES
                for whole, some in zip(jax.tree.leaves(found), jax.tree.leaves(again), strict=True):
                    whole[:, places] = np.where(
                        lacking.reshape(*lacking.shape, *[1] * (some.ndim - 2)), some, whole[:, places]
                    )
    return founds
