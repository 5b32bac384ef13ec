"""Adds up the sums that come back from the devices."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from .._base.devices import TILE
from .._methods.jobs import Jobs
from .._results.sums import Summary, Totals, merge
from .driver import Share

# Readings wait to be added until they hold about so many cells, since adding has a fixed cost.
_WAITING_CELLS = 2**16
STATE_ARRAYS = len(Summary._fields) + 1


class State(NamedTuple):
    """An accumulator's arrays, for a journal. They have a row for each work and batch, or none before any trial."""

    sums: list[np.ndarray]
    """The summary's, and then the trials."""
    further: list[np.ndarray]

    def trials(self, works: int, batches: int) -> Int[np.ndarray, "works"]:
        trials = self.sums[-1]
        return trials.reshape(-1, batches).sum(1) if trials.size == works * batches else np.zeros(works, int)

    def of_works(self, works: Int[np.ndarray, "works"], batches: int) -> "State":
        rows = (works[:, None] * batches + np.arange(batches)).ravel()
        return jax.tree.map(lambda each: each[rows] if each.size else each, self)


class _Entry(NamedTuple):
    owners: Int[np.ndarray, "entries"]
    totals: Totals
    trials: Int[np.ndarray, "entries"]


class Accumulator:
    """The sums of each of some works. Whole tiles of trials may be dealt into several batches."""

    def __init__(self, jobs: Jobs, batches: int = 1, patient: bool = False) -> None:
        """A `patient` one adds nothing until it is asked, so that no work's rounding depends on the others."""
        self._waiting_cells = math.inf if patient else _WAITING_CELLS
        self.jobs = jobs
        self.batches = batches
        self._owners = np.arange(len(jobs.works) * batches)
        self._entries: list[_Entry] = []

    @property
    def trials(self) -> Int[np.ndarray, "works"]:
        entry = self._settled()
        return (0 * self._owners if entry is None else entry.trials).reshape(-1, self.batches).sum(1)

    def add(self, work: int, share: Share, tiles: Totals) -> None:
        index = np.arange(len(tiles.decisions.decided))
        owners = work * self.batches + (share.first // TILE + index) % self.batches
        trials = np.minimum(share.count - index * TILE, TILE) if share.work.tiled else share.count * (index == 0)
        # One append, so that Ctrl-C cannot part the sums from their count.
        self._entries.append(_Entry(owners, tiles, trials))
        if len(self._entries) > max(len(self.jobs.works), self._waiting_cells / tiles.decisions.decided.size):
            self._settled()

    def _settled(self) -> _Entry | None:
        """With one entry for each work and batch."""
        if not self._entries:
            return None
        first = self._entries[0]
        if len(self._entries) > 1 or first.owners is not self._owners:
            # A blank for each, so that no owner is left out.
            blank = jax.tree.map(
                lambda field: np.zeros((len(self._owners), *field.shape[1:]), field.dtype), first.totals
            )
            entries = [_Entry(self._owners, blank, 0 * self._owners), *self._entries]
            owners = np.concatenate([entry.owners for entry in entries])
            self._entries = [_Entry(self._owners, *merge([(entry.totals, entry.trials) for entry in entries], owners))]
        return self._entries[0]

    def sums(self, batch: int | None = None) -> tuple[Totals, Int[np.ndarray, "thresholds columns"]]:
        """With the trials, for each threshold and column: of one batch, or of all."""
        entry = self._settled()
        if entry is None:
            return self.jobs.arranged(None), np.zeros(self.jobs.owner.shape, np.int64)
        found = (entry.totals, entry.trials)
        if batch is not None:
            found = jax.tree.map(lambda field: field[batch :: self.batches], found)
        elif self.batches > 1:
            found = merge([found], self._owners // self.batches)
        return self.jobs.arranged(found[0]), self.jobs.spread(found[1]).astype(np.int64)

    def state(self) -> State:
        entry = self._settled()
        if entry is None:
            return State([np.zeros(0)] * STATE_ARRAYS, [])
        return State([*entry.totals.decisions, entry.trials], jax.tree.leaves(entry.totals.further))

    def restore(self, state: State) -> None:
        *summary, trials = state.sums
        if not trials.size:
            return
        totals = Totals(Summary(*summary))
        if (blank := self.jobs.further) is not None and state.further:
            totals = totals._replace(further=jax.tree.unflatten(jax.tree.structure(blank), state.further))
        elif blank is not None:
            totals = blank.from_format_2(totals.decisions)
        self._entries = [_Entry(self._owners, totals, trials)]
