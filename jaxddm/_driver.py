"""Feeds jobs to the devices from the host, on every core, with a prompt Ctrl-C."""

import math
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ._engine import devices
from ._engine.devices import Machine
from ._engine.lanes import Layout
from ._plan.work import Work

T = TypeVar("T")
Report = Callable[[float], None]
"""Takes an amount of work just done, in estimated seconds of one core."""

# Node-steps between returns to the host: about a fifth of a second on one core.
_CPU_SLICE = 3e7
# A range of trials should not take much longer, since Ctrl-C loses it.
_PIECE_SECONDS = 5.0


class Share(NamedTuple):
    """A range of one work's trials."""

    work: Work
    first: int
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    tag: Any = None


Readings = list[tuple[Share, Any]]
"""Each piece of a share, with what its kernel read from it, as a stack of tiles."""


def arguments(machine: Machine, layout: Layout, shares: Sequence[Share]) -> tuple[devices.Kernel, tuple[Any, ...]]:
    """The kernel for shares of one kind, and all its arguments but the progress, on the host."""
    works = [share.work for share in shares]
    block_cost = works[0].step_cost * layout.lanes * layout.block * len(works) / len(machine.devices)
    most = max(_CPU_SLICE * machine.speed / block_cost, 1)
    # A trial wastes half a chunk at its end, and a refill costs about as much as one step.
    blocks = np.clip(round(math.sqrt(3 * min(work.mean_steps for work in works)) / layout.block), 1, most)
    leaves = [np.array(stack) for stack in zip(*(work.leaves for work in works), strict=True)]
    ranges = (
        np.array([share.first for share in shares], np.uint32),
        np.array([share.count for share in shares], np.int32),
    )
    kernel = devices.kernel(machine, layout, works[0].kind, works[0].leaves)
    return kernel, (np.int32(blocks), np.int32(max(most / blocks, 1)), leaves, ranges)


def _run(machine: Machine, layout: Layout, width: int, shares: list[Share], report: Report) -> Readings:
    """Side by side, each in its own lanes."""
    filled = shares + [shares[0]._replace(count=0)] * (width - len(shares))
    kernel, (blocks, chunks, *stacks) = arguments(machine, layout, filled)
    progress = jax.tree.map(lambda leaf: np.zeros((width, *leaf.shape), leaf.dtype), kernel.progress)
    (stacks, progress), seconds = machine.put((stacks, progress)), np.array([share.work.seconds for share in filled])
    left = np.array([share.count for share in filled])
    while True:
        progress, unfinished, reading = kernel.run(blocks, chunks, *stacks, progress)
        now = machine.get(unfinished)
        report(float((left - now) @ seconds))
        if not (left := now).any():
            break
    results = machine.get(reading)
    used = [np.s_[row, : math.ceil(share.count / layout.tile)] for row, share in enumerate(shares)]
    return [(share, jax.tree.map(itemgetter(tiles), results)) for share, tiles in zip(shares, used, strict=True)]


def tasks(
    machine: Machine, shares: Iterable[Share], lanes: int | None = None, trials: int | None = None
) -> Iterator[Callable[[Report], Readings]]:
    """Cut the shares into pieces, and stack those that have one kernel and cost about the same.

    `lanes` and `trials` are as in `Work.layout`. With `trials`, a cut depends on nothing but its own share.
    """
    alike = defaultdict(list)
    for share in shares:
        if share.count:
            alike[share.work.kind, share.work.tiled].append(share)
    for group in alike.values():
        layout, jobs = group[0].work.layout(machine, lanes, trials)
        width, total = jobs * len(machine.devices), sum(share.count * share.work.seconds for share in group)
        # Enough pieces for every core, and none that takes much longer than the others in its stack.
        seconds = min(total / (width * machine.threads), _PIECE_SECONDS * machine.speed / jobs)
        pieces = [piece for share in group for piece in _cut(share, layout, math.inf if trials else seconds, jobs)]
        pieces.sort(key=lambda piece: -piece.count * piece.work.seconds)
        for begin in range(0, len(pieces), width):
            yield partial(_run, machine, layout, width, pieces[begin : begin + width])


def _cut(share: Share, layout: Layout, seconds: float, jobs: int) -> list[Share]:
    """Into even pieces. Where they are whole tiles, their sums do not depend on who else runs."""
    grain = layout.tile if share.work.tiled else 1
    least = layout.lanes * (8 if seconds * jobs >= _PIECE_SECONDS else 1)
    size = max(int(min(max(seconds / share.work.seconds + 1, least), layout.capacity)) // grain, 1)
    grains = math.ceil(share.count / grain)
    count = math.ceil(grains / size)
    edges = [min(grains * index // count * grain, share.count) for index in range(count + 1)]
    return [share._replace(first=share.first + a, count=b - a) for a, b in zip(edges, edges[1:], strict=False)]


def run(shares: Iterable[Share], report: Report, lanes: int | None = None) -> Iterator[tuple[Share, Any]]:
    """On the whole machine."""
    machine = Machine.current()
    for readings in in_order(tasks(machine, shares, lanes), machine.threads, report):
        yield from readings


def in_order(tasks: Iterable[Callable[[Report], T]], threads: int, report: Report) -> Iterator[T]:
    """Run tasks on threads, a few ahead. If the caller stops, each task ends at its next report."""
    stop, lock = threading.Event(), threading.Lock()

    def checked_report(amount: float) -> None:
        if stop.is_set():
            raise CancelledError
        with lock:
            report(amount)

    pool, pending = ThreadPoolExecutor(threads, "jaxddm"), deque()
    try:
        for task in tasks:
            pending.append(pool.submit(task, checked_report))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
