"""Adds up the sums that come back from the devices."""

import numpy as np

from .._engine.devices import TILE
from .._engine.estimators import Summary
from .._plan.routes import Route
from .._plan.work import Runs, blank_sums
from .._results.estimates import Sums
from .._results.moments import merge
from .driver import Share


class Total:
    """The sums of each of some runs' works. Whole tiles of trials may be dealt into several batches."""

    def __init__(self, runs: Runs, batches: int = 1) -> None:
        self.runs, self.batches, self._entries = runs, batches, []
        self._trials = np.zeros((len(runs.works), batches), np.int64)

    @property
    def trials(self) -> np.ndarray:
        """Of each work."""
        self._settle()
        return self._trials.sum(1)

    def add(self, work: int, share: Share, tiles: Summary) -> None:
        index = np.arange(len(tiles.decided))
        owners = work * self.batches + (share.first // TILE + index) % self.batches
        counts = np.minimum(share.count - index * TILE, TILE) if share.work.tiled else share.count * (index == 0)
        # One append, so that Ctrl-C cannot part the sums from their count.
        self._entries.append((owners, tiles, counts))
        if len(self._entries) > max(len(self._trials), 2**16 // tiles.decided.size):
            self._settle()

    def _settle(self) -> Summary | None:
        """With an entry for each work and batch."""
        every = np.arange(self._trials.size)
        if self._entries and (len(self._entries) > 1 or not np.array_equal(self._entries[0][0], every)):
            first = self._entries[0][1]
            blank = blank_sums((len(every), *first.decided.shape[1:]), first.choices.shape[-1])
            owners, stacks, counts = zip((every, blank, 0 * every), *self._entries, strict=True)
            owners = np.concatenate(owners)
            self._entries = [(every, merge(stacks, owners), np.bincount(owners, np.concatenate(counts)).astype(int))]
        if not self._entries:
            return None
        self._trials = self._entries[0][2].reshape(-1, self.batches)
        return self._entries[0][1]

    def state(self) -> list[np.ndarray]:
        """As six arrays, which are empty before any trial."""
        totals = self._settle()
        return [np.zeros(0)] * 6 if totals is None else list(map(np.asarray, (*totals, self._trials.ravel())))

    def restore(self, state: list[np.ndarray]) -> None:
        if state[-1].size:
            self._entries = [(np.arange(self._trials.size), Summary(*state[:-1]), state[-1])]

    def sums(self, batch: int | None = None) -> tuple[Summary, np.ndarray]:
        """With the trials, for each threshold and column: of one batch, or of all."""
        totals, trials = self._settle(), self.trials
        if totals is not None and batch is not None:
            totals, trials = Summary(*(field[batch :: self.batches] for field in totals)), self._trials[:, batch]
        elif totals is not None and self.batches > 1:
            totals = merge([totals], np.arange(self._trials.size) // self.batches)
        return self.runs.sums(totals), self.runs.spread(trials).astype(np.int64)


def sums_of(route: Route, correct: np.ndarray, plain: Total, tilted: Total, batch: int | None = None) -> Sums:
    dt, tilted_dt = (total.runs.spread([work.dt for work in total.runs.works]) for total in (plain, tilted))
    (summary, trials), correct = plain.sums(batch), np.broadcast_to(correct, route.posterior.shape)
    return Sums(summary, tilted.sums(batch)[0], trials, dt, tilted_dt, route.posterior, route.log_bound, correct)
