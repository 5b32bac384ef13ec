"""Turns a study's cells into stacks of like jobs, and runs them."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._driver import Report, Stack, in_order, step_cost
from .._engine import devices
from .._engine.devices import Machine
from .._engine.estimators import summarize
from .._engine.lanes import Layout
from .._optimize import optimum
from .._optimize.thresholds import search
from .._plan.request import Plan, Work, check_work
from .._results.moments import merge
from .study import Study
from .tally import Part, Tally

# In node-steps of a small graph: a part is about four seconds of one core at most.
_PART_COST = 5e8
# Cells planned at a time. It bounds the working memory, however long the sweep.
_WINDOW = 256
# A cell of more parts than this, and than the study's usual, waits until the others are done.
_SLOW = 4


class Unit(NamedTuple):
    blank: Part
    """With all but its sums."""
    work: Work
    first: int
    size: int


def size_class(nodes: int) -> int:
    """Even sizes up to 16, then four to an octave."""
    grain = max(2, 1 << (nodes - 1).bit_length() - 3) if nodes > 4 else 4
    return math.ceil(nodes / grain) * grain


def prepare(study: Study, plan: Plan) -> tuple[Work, float]:
    """A cell's work, and what all its trials cost."""
    check_work(study.trials, plan.node_steps)
    work = plan.work(study.key, size=size_class(len(plan.model.nodes)) if plan.can_pad else None)
    return work, study.trials * max(work.mean_steps, 8) * step_cost(work)


def _units(study: Study, tally: Tally, cell: int, plan: Plan, work: Work, cost: float) -> list[Unit]:
    parts = max(min(math.ceil(cost / _PART_COST), study.trials // 16), 1)
    roles = {"correct": np.broadcast_to(plan.correct, plan.posterior.shape), "posterior": plan.posterior}
    roles = {name: values.astype(np.int32) for name, values in roles.items()}
    edges = [study.trials * part // parts for part in range(parts + 1)]
    return [
        Unit(
            Part(cell, part, parts, plan.step.dt, plan.step.tolerance, roles),
            work,
            edges[part],
            edges[part + 1] - edges[part],
        )
        for part in range(parts)
        if not tally.has(cell, part, parts, plan.step.dt)
    ]


def _shape_of(machine: Machine, work: Work, trials: int) -> tuple[Layout, int]:
    """The layout, and the jobs in a stack. Few trials get few lanes, or most would idle; more graphs fill the rest."""
    full = work.layout(machine)
    lanes = min(full.lanes, 1 << max(trials // 32, 256).bit_length() - 1)
    layout = work.layout(machine, lanes)
    # Every job ends with idle lanes, so one that nearly fits is not split in two.
    capacity = max(trials, lanes) if trials <= 2 * layout.capacity else layout.capacity
    return layout.holding(capacity), min(full.lanes // lanes, 64) * len(machine.devices)


def _task(machine: Machine, layout: Layout, width: int, units: list[Unit]) -> Callable[[Report], list[Part]]:
    def run(report: Report) -> list[Part]:
        filled = units + [units[0]._replace(size=0)] * (width - len(units))
        stack, totals = Stack(machine, layout, [unit.work for unit in filled], summarize), [None] * len(units)
        rounds = [math.ceil(unit.size / layout.capacity) or 1 for unit in filled]
        for index in range(max(rounds)):
            edges = np.array(
                [[u.size * min(i, r) // r for i in (index, index + 1)] for u, r in zip(filled, rounds, strict=True)]
            )
            firsts = [unit.first + edge for unit, edge in zip(filled, edges[:, 0], strict=True)]
            summaries = stack.run(firsts, np.diff(edges)[:, 0].tolist(), report)
            totals = [
                merge(old, new) if index < r else old for old, new, r in zip(totals, summaries, rounds, strict=False)
            ]
        return [_filled(unit.blank, total) for unit, total in zip(units, totals, strict=True)]

    return run


def _filled(blank: Part, total: Any) -> Part:
    nodes = blank.arrays["correct"].shape[1]
    return blank._replace(arrays=blank.arrays | {name: values[:, :nodes] for name, values in total._asdict().items()})


def _tasks(machine: Machine, trials: int, units: list[Unit]) -> Iterator[Callable[[Report], list[Part]]]:
    """Jobs that share a kernel and cost about the same go together, since a stack waits for its slowest."""
    alike = defaultdict(list)
    for unit in sorted(units, key=lambda unit: unit.size * unit.work.mean_steps):
        arrays, rest = devices.split((unit.work.job, unit.work.readout))
        alike[rest, tuple(leaf.shape for leaf in jax.tree.leaves(arrays))].append(unit)
    for group in alike.values():
        layout, width = _shape_of(machine, group[0].work, trials)
        for begin in range(0, len(group), width):
            yield _task(machine, layout, width, group[begin : begin + width])


def simulated(study: Study, tally: Tally, usual_cost: float, report: Report) -> Iterator[Part]:
    """The parts that `tally` lacks."""
    machine, slow = Machine.current(), []

    def tasks(cells: Iterable[int], patience: float) -> Iterator[Callable[[Report], list[Part]]]:
        # One window's tasks are handed out as the next is planned, so that no device waits for the planning.
        units, held, ready, handed = [], 0, [], 0
        for cell in cells:
            plan = study.plan(cell)
            work, cost = prepare(study, plan)
            if cost > patience:
                slow.append(cell)
                continue
            units += _units(study, tally, cell, plan, work, cost)
            held += 1 + sum(np.size(leaf) for leaf in jax.tree.leaves(work.job)) / 50_000
            due = math.ceil(len(ready) * held / _WINDOW)
            yield from ready[handed:due]
            handed = due
            if held >= _WINDOW:
                units, held, ready, handed = [], 0, list(_tasks(machine, study.trials, units)), 0
        yield from ready[handed:]
        yield from _tasks(machine, study.trials, units)

    def every_task() -> Iterator[Callable[[Report], list[Part]]]:
        yield from tasks(np.flatnonzero(~tally.finished).tolist(), _SLOW * max(usual_cost, _PART_COST))
        yield from tasks(slow, math.inf)

    for parts in in_order(every_task(), machine.threads, report):
        yield from parts


def optimized(study: Study, tally: Tally, report: Report) -> Iterator[Part]:
    """One optimization for each cell that `tally` lacks; each uses the whole machine."""
    options = {"max_trials": study.trials, "tolerance": study.accuracy.tolerance}
    for cell in np.flatnonzero(~tally.finished).tolist():
        best = study.naming(
            cell,
            lambda model, run: search(model, study.criterion, study.key, correct=run["correct"], **options),
        )
        arrays = {name: np.asarray(getattr(best, name), float)[None] for name in optimum.FIGURES}
        arrays["doubtful"] = np.full((1, len(best.nodes)), float(not best.converged))
        report(study.trials)
        yield Part(cell, 0, 1, 0.0, study.accuracy.tolerance, arrays)
