"""One job as the runner sees it: flat arrays, and what they cost."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.devices import TILE, Layout, Machine, power_of_two_below
from .._engine.devices import Kind
from .._engine.lanes import Job

# Node-steps of a small graph in a second of one core: the unit of every estimate of cost (`benchmarks/run costs`).
CORE_RATE = 1.2e8
# A lane is refilled only between blocks of steps, so no trial costs less than one.
_FEWEST_STEPS = 8
# A lane should run at least so many trials of a job, or it would mostly idle: in tiles; and in a sweep.
_TURNS_IN_TILES = 16
_TURNS_IN_SWEEP = 32
# In a sweep, a job has no fewer lanes than this, and no more jobs than this run side by side.
_FEWEST_LANES = 256
_MOST_SIDE_BY_SIDE = 64
# Two processors may round a step, or a threshold that the solver found in float32, this differently. It moves no
# estimate by a hundredth of the step's usual bias.
_ROUNDING = 1e-5


def same_values(saved: np.ndarray | float, planned: np.ndarray | float) -> np.ndarray:
    """Where steps or thresholds are the same, but for rounding."""
    return np.isclose(saved, planned, rtol=_ROUNDING, atol=0)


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
        """A hash of its very bytes, and so of one processor's rounding."""
        digest = hashlib.sha256(repr((self.kind.sizes, float(self.dt), float(self.log_scale))).encode())
        for leaf in self.leaves:
            digest.update(leaf.tobytes())
        return int.from_bytes(digest.digest()[:6]) + 1

    @property
    def key_sum(self) -> int:
        """Of its random keys, which tells runs of other noise apart."""
        return sum(int(leaf.sum(dtype=np.uint64)) for leaf in self.leaves if leaf.dtype == np.uint32)

    @property
    def seconds(self) -> float:
        """For one trial on one core, roughly."""
        return max(self.mean_steps, _FEWEST_STEPS) * self.step_cost / CORE_RATE

    def layout(self, machine: Machine, lanes: int | None = None, trials: int | None = None) -> tuple[Layout, int]:
        """The layout, and the jobs that a device runs side by side. `trials` are those of each of many like jobs."""
        tuning = machine.tuning
        if not self.rows:
            return tuning.alone._replace(lanes=lanes or tuning.alone.lanes), tuning.side_by_side
        full = tuning.layout(self.kind.shape, self.rows, lanes)
        if self.tiled:
            tiles = min(max(full.capacity // TILE, 1), tuning.most_tiles)
            lanes = min(full.lanes, tiles * TILE // _TURNS_IN_TILES, TILE * tuning.speed)
            return full._replace(lanes=lanes, tile=TILE, tiles=tiles), 1
        if trials is None:
            return full, 1
        # Few trials get few lanes; more jobs fill the rest.
        lanes = min(full.lanes, power_of_two_below(max(trials // _TURNS_IN_SWEEP, _FEWEST_LANES)))
        layout = tuning.layout(self.kind.shape, self.rows, lanes)
        # Every job ends with idle lanes, so one that nearly fits is not split in two.
        capacity = max(trials, layout.lanes) if trials <= 2 * layout.capacity else layout.capacity
        return layout.holding(capacity), min(full.lanes // layout.lanes, _MOST_SIDE_BY_SIDE)
