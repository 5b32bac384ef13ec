"""Feeds jobs to the devices from the host: every core, a progress bar, and a prompt Ctrl-C."""

import math
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from ._engine import devices, lanes
from ._engine.devices import Machine
from ._engine.lanes import Layout
from ._plan.request import Work

T = TypeVar("T")
Report = Callable[[float], None]

# Node-steps between returns to the host: about a fifth of a second on one core.
_CPU_SLICE = 3e7


def step_cost(work: Work) -> float:
    """The time of one step of one trial, in node-steps of a small graph."""
    shape = work.job.process.shape
    product = 40 * work.sparse_entries / shape.states if work.sparse_entries else shape.states
    return shape.states * shape.channels * (1 + product / 70) + shape.nodes * (work.tests - 1) / 2


class Stack:
    """Works of one shape, placed on the devices to run side by side. Their number is a multiple of the devices'."""

    def __init__(self, machine: Machine, layout: Layout, works: Sequence[Work], read: Callable[..., Any]) -> None:
        parts = [devices.split(work.job) for work in works]
        arrays = [(part[0], work.readout) for part, work in zip(parts, works, strict=True)]
        self.jobs, self.readouts = machine.put(jax.tree.map(lambda *leaves: np.stack(leaves), *arrays))
        self.machine, self.kernel = machine, devices.kernel(machine, layout, parts[0][1], read)
        self.tile, self.empty = layout.tile, partial(lanes.empty, works[0].job, layout, len(works))
        block_cost = step_cost(works[0]) * layout.lanes * layout.block * len(works) / len(machine.devices)
        most = max(_CPU_SLICE * machine.speed / block_cost, 1)
        # A trial wastes half a chunk at its end, and a refill costs about as much as one step.
        blocks = np.clip(round(math.sqrt(3 * min(work.mean_steps for work in works)) / layout.block), 1, most)
        self.pace = (np.int32(blocks), np.int32(max(most / blocks, 1)))

    def run(self, first: Sequence[int], count: Sequence[int], report: Report) -> list[Any]:
        """For each job, what `read` makes of its trials, as a stack of tiles."""
        ranges = self.machine.put((np.array(first, np.uint32), np.array(count, np.int32)))
        jobs = eqx.tree_at(lambda job: (job.first, job.count), self.jobs, ranges)
        progress, left = self.machine.put(self.empty()), sum(count)
        while True:
            progress, unfinished, reading = self.kernel(*self.pace, jobs, self.readouts, progress)
            now = int(self.machine.get(unfinished).sum())
            report(left - now)
            if not (left := now):
                break
        results = self.machine.get(reading)
        used = [np.s_[job, : math.ceil(trials / self.tile) or 1] for job, trials in enumerate(count)]
        return [jax.tree.map(itemgetter(tiles), results) for tiles in used]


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
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


class Runner:
    """Runs ranges of one work's trials on the whole machine."""

    def __init__(self, work: Work, read: Callable[..., Any], batch_size: int | None = None) -> None:
        self.machine = Machine.current()
        self.layout = work.layout(self.machine, batch_size)
        self.stack = Stack(self.machine, self.layout, [work] * len(self.machine.devices), read)

    def pieces(self, begin: int, end: int, report: Report) -> Iterator[tuple[int, Any]]:
        """Each piece's number of trials and its reading, in the order of the trials."""
        width, total = len(self.machine.devices), end - begin
        workers = width * min(self.machine.threads, math.ceil(total / self.layout.lanes))
        pieces = workers * math.ceil(total / (workers * self.layout.capacity))

        def task(index: int) -> Callable[[Report], Any]:
            edges = [begin + total * (index + offset) // pieces for offset in range(width + 1)]
            counts = np.diff(edges).tolist()
            return lambda report: zip(counts, self.stack.run(edges[:-1], counts, report), strict=True)

        for results in in_order(map(task, range(0, pieces, width)), self.machine.threads, report):
            yield from results


@contextmanager
def progress_bar(total: float | None, shown: bool, unit: str = " trials") -> Iterator[Any]:
    """A bar on stderr that appears once a run has lasted two seconds."""
    from tqdm import tqdm

    interval = 0.2 if sys.stderr.isatty() else 2.0
    hidden = not shown or jax.process_index() > 0
    options: dict[str, Any] = {"unit_scale": True, "leave": False, "smoothing": 0.05, "miniters": 0}
    with tqdm(total=total, unit=unit, delay=2, mininterval=interval, disable=hidden, **options) as bar:
        yield bar
