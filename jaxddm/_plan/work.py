"""A plan in the engine's terms: jobs, with what they cost, and which estimates each one gives."""

import copy
import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._engine import devices
from .._engine.devices import TILE, Kind, Machine
from .._engine.estimators import Readout, Summary
from .._engine.lanes import Job, Layout, Reader
from .._engine.maximum import RunningMaximum

# Node-steps of a small graph in a second of one core: the unit of every estimate of cost.
CORE_RATE = 1.2e8


class Work(NamedTuple):
    """One job and its readout, as a flat list of arrays, which is quick to stack."""

    kind: Kind
    leaves: Sequence[np.ndarray]
    mean_steps: float
    step_cost: float
    """In node-steps of a small graph."""
    rows: int
    """What a lane keeps busy; 0 for a node that runs alone."""
    dt: float
    log_scale: float = 0.0
    """Of the weights of tilted paths."""
    tiled: bool = True
    """Whether trials are run and summed in tiles of one size, whatever the machine."""

    @property
    def job(self) -> Job:
        return self.kind.build(self.leaves)[0]

    @property
    def fingerprint(self) -> int:
        """The same in every process for the same trials, and never 0."""
        digest = hashlib.sha256(repr((self.kind.sizes, float(self.dt), float(self.log_scale))).encode())
        for leaf in self.leaves:
            digest.update(leaf.tobytes())
        return int.from_bytes(digest.digest()[:6]) + 1

    @property
    def seconds(self) -> float:
        """For one trial on one core, roughly."""
        return max(self.mean_steps, 8) * self.step_cost / CORE_RATE

    def layout(self, machine: Machine, lanes: int | None = None, trials: int | None = None) -> tuple[Layout, int]:
        """The layout, and the jobs that a device runs side by side. `trials` are those of each of many like jobs."""
        if not self.rows:
            return machine.node_layout(lanes)
        full = machine.layout(self.kind.shape, self.rows, lanes)
        if self.tiled:
            tiles = min(max(full.capacity // TILE, 1), 256 if machine.is_cpu else 2_048)
            return full._replace(
                lanes=min(full.lanes, max(tiles * TILE // 16, 16), TILE * machine.speed), tile=TILE, tiles=tiles
            ), 1
        if trials is None:
            return full, 1
        # Few trials get few lanes, or most would idle; more jobs fill the rest.
        layout = machine.layout(
            self.kind.shape, self.rows, min(full.lanes, 1 << max(trials // 32, 256).bit_length() - 1)
        )
        # Every job ends with idle lanes, so one that nearly fits is not split in two.
        capacity = max(trials, layout.lanes) if trials <= 2 * layout.capacity else layout.capacity
        return layout.holding(capacity), min(full.lanes // layout.lanes, 64)


def joint_step_cost(states: int, channels: int, sparse_entries: int) -> float:
    product = 40 * sparse_entries / states if sparse_entries else states
    return states * channels * (1 + product / 70)


def joint_work(job: Job, readout: Readout, read: Reader, dt: float, mean_steps: float, sparse_entries: int) -> Work:
    shape, shares_maximum = job.process.shape, isinstance(job.recorder, RunningMaximum)
    tests = 3 + shape.thresholds / 8 if shares_maximum else shape.thresholds
    cost = joint_step_cost(shape.states, shape.channels, sparse_entries) + shape.nodes * (tests - 1) / 2
    rows = max(shape.nodes * (2 if shares_maximum else shape.thresholds), sparse_entries * shape.channels // 8)
    return Work(*devices.flatten(job, readout, read), mean_steps, cost, rows, dt, tiled=False)


Recipe = Callable[[np.ndarray, int], list[Work]]
"""Makes the works of some of its rows, with their steps shortened so many times."""


class Runs:
    """Works, and for each threshold and column of a result the one that gives its sums, if any does."""

    def __init__(self, shape: tuple[int, int], channels: int = 1) -> None:
        self.works: list[Work] = []
        self.owner, self.level, self.column = np.full(shape, -1), np.zeros(shape, int), np.zeros(shape, int)
        self.shortenings, self._origins = 0, list[tuple[Recipe, int]]()
        self._known: dict[Hashable, int] = {}
        self._choices = max(channels, 2)

    def add_joint(self, make: Callable[[int], Work], levels: np.ndarray, columns: np.ndarray) -> None:
        """`make` takes the number of times that the step is shortened."""
        self.owner[levels], self.level[levels] = len(self.works), np.arange(len(levels))[:, None]
        self.column[levels] = columns
        self.works.append(make(0))
        self._origins.append((lambda _, shortenings: [make(shortenings)], 0))

    def add_node(self, work: Work, origin: tuple[Recipe, int], level: int, column: int) -> None:
        """Nodes with equal laws share one run."""
        numbers = np.array([work.dt, work.log_scale], np.float32)
        identity = (work.kind, hash(b"".join(leaf.tobytes() for leaf in (*work.leaves, numbers))))
        self.owner[level, column] = self._known.setdefault(identity, len(self.works))
        if self.owner[level, column] == len(self.works):
            self.works.append(work)
            self._origins.append(origin)

    def shortened(self, chosen: np.ndarray | None = None) -> "Runs":
        """The same works, or those `chosen`, at the next shorter step. They are of the same kinds."""
        chosen = np.arange(len(self.works)) if chosen is None else chosen
        runs, places = copy.copy(self), np.full(len(self.works) + 1, -1)
        places[chosen] = np.arange(len(chosen))
        runs.owner, runs.shortenings = places[self.owner], self.shortenings + 1
        runs._origins = [self._origins[index] for index in chosen]
        rows, made = defaultdict[Recipe, list[int]](list), {}
        for recipe, row in runs._origins:
            rows[recipe].append(row)
        for recipe, own in rows.items():
            made[recipe] = dict(zip(own, recipe(np.array(own), runs.shortenings), strict=True))
        runs.works = [made[recipe][row] for recipe, row in runs._origins]
        return runs

    def spread(self, values: Sequence[float] | np.ndarray, fill: float = 0) -> np.ndarray:
        """From a value for each work to one for each threshold and column."""
        return np.append(values, fill)[self.owner]

    def largest(self, values: np.ndarray) -> np.ndarray:
        """The other way."""
        found = np.zeros(len(self.works) + 1)
        np.maximum.at(found, self.owner, values)
        return found[:-1]

    def sums(self, totals: Summary | None) -> Summary:
        """From a stack with an entry for each work. Where there is no work, or none is done, no trial is decided."""
        if totals is None:
            return blank_sums(self.owner.shape, self._choices)
        picked = jax.tree.map(lambda field: field[self.owner, self.level, self.column], totals)
        picked = Summary(*((field.T * (self.owner >= 0).T).T for field in picked))
        return picked._replace(log_scale=picked.log_scale + self.spread([work.log_scale for work in self.works]))


def blank_sums(shape: tuple[int, ...], choices: int) -> Summary:
    counts = (np.zeros(shape, np.int64), np.zeros((*shape, choices), np.int64))
    return Summary(*counts, np.zeros(shape), np.zeros((*shape, 4)), np.zeros((*shape, 4, 4)))
