"""How trials are laid out on each kind of device. These numbers set the speed, and no result.

`benchmarks/run lanes` times the choice of lanes on your device. An accelerator's have been counted, and not timed.
"""

import math
from typing import NamedTuple

from .lanes import Layout, Pace
from .process import Shape

TILE = 512
"""Trials that are summed at once, where the sums must not depend on the machine."""
# Steps whose noise is drawn at once. Each word serves two, and four words for each row still fit the registers.
_BLOCK = 8
# No tile is smaller, or reading one would cost more in overhead than in sums.
_SMALLEST_TILE = 128


class Tuning(NamedTuple):
    speed: int
    """A guess at one device's speed, in CPU cores. It sets limits and pacing."""
    busy: int
    """Rows × lanes to aim at: what fits a CPU's cache, or fills an accelerator."""
    fewest_lanes: tuple[tuple[float, int], ...]
    """For fewer than so many rows, so many lanes. With fewer, vector instructions would run part empty."""
    most_lanes: int
    turns: int
    """Trials of a job for each lane. Lanes idle while a job's last trials end, so each should have had many."""
    stored: int
    """Outcomes that a job may hold."""
    read: int
    """Outcomes that are read at once."""
    pace: Pace | None
    most_tiles: int
    """In a job whose tiles are of the fixed size."""
    alone: Layout
    """For a node that runs alone."""
    side_by_side: int
    """Such nodes, on one device."""
    solved_rows: int
    """In one call of the solver's kernel."""

    def layout(self, shape: Shape, working_rows: int = 0, lanes: int | None = None) -> Layout:
        """For a whole network.

        `working_rows` is what a lane keeps busy; by default, a row for each threshold and node.
        """
        cells = shape.thresholds * shape.nodes
        rows = max(shape.states * shape.channels, working_rows or cells)
        if lanes is None:
            fewest = next(lanes for below, lanes in self.fewest_lanes if rows < below)
            lanes = min(max(power_of_two_below(self.busy // rows), fewest), self.most_lanes)
        trials = max(min(self.turns * lanes, self.stored // cells), lanes)
        return Layout(lanes, max(self.read // cells, _SMALLEST_TILE), 1, _BLOCK, self.pace).holding(trials)


def power_of_two_below(count: int) -> int:
    return 1 << max(count, 1).bit_length() - 1


CPU = Tuning(
    speed=1,
    busy=12_000,
    fewest_lanes=((2_500, 64), (20_000, 32), (math.inf, 16)),
    most_lanes=2**11,
    turns=128,
    stored=2**22,
    read=2**16,
    pace=None,
    most_tiles=256,
    alone=Layout(128, TILE, 64, _BLOCK),
    side_by_side=8,
    solved_rows=32,
)


def for_accelerator(memory: int) -> Tuning:
    """A row of a lane is allowed 4,096 of these bytes, with all its temporaries, and a stored outcome 256.

    A row of the solver is allowed 4 MiB, which holds its tables.
    """
    return Tuning(
        speed=100,
        busy=min(memory // 4_096, 2**22),
        fewest_lanes=((math.inf, 32),),
        most_lanes=2**18,
        turns=32,
        stored=min(memory // 256, 2**26),
        read=2**24,
        pace=Pace(4, 4),
        most_tiles=2_048,
        alone=Layout(512, TILE, 32, _BLOCK, Pace(2, 8)),
        side_by_side=512,
        solved_rows=min(power_of_two_below(memory // 2**22), 1_024),
    )
