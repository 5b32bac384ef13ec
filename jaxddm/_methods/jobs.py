"""A set of works, and which estimates each one gives."""

import copy
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

import jax
import numpy as np
from jaxtyping import Float

from .._results.sums import Further, Summary, Totals, masked
from .work import Work

Recipe = Callable[[np.ndarray, int], list[Work]]
"""Makes the works of some of its rows, with their steps shortened so many times."""


class Jobs:
    """For each threshold and column of a result: the work that gives its sums, if any does, and where in them."""

    def __init__(self, cells: tuple[int, int], choices: int = 2, further: Further | None = None) -> None:
        """`further` is a blank of the method's own sums, if its works make any."""
        self.works: list[Work] = []
        self.owner = np.full(cells, -1)
        self.level = np.zeros(cells, int)
        self.column = np.zeros(cells, int)
        self.shortenings = 0
        self.further = further
        self._origins: list[tuple[Recipe, int]] = []
        self._known: dict[Hashable, int] = {}
        self._choices = choices

    def add_network(self, make: Callable[[int], list[Work]], levels: np.ndarray, columns: np.ndarray) -> None:
        """`make` takes the number of times that the step is shortened, and gives a work for each member of a bundle."""

        def recipe(rows: np.ndarray, shortenings: int) -> list[Work]:
            made = make(shortenings)
            return [made[row] for row in rows]

        works = make(0)
        self.owner[levels] = len(self.works) + np.repeat(np.arange(len(works)), len(columns) // len(works))
        self.level[levels] = np.arange(len(levels))[:, None]
        self.column[levels] = columns
        self.works += works
        self._origins += [(recipe, row) for row in range(len(works))]

    def add_node(self, work: Work, origin: tuple[Recipe, int], level: int, column: int) -> None:
        """Nodes with equal laws share one work. Their steps may differ by rounding, which float32 drops."""
        rounded = work._replace(dt=float(np.float32(work.dt)), log_scale=float(np.float32(work.log_scale)))
        self.owner[level, column] = self._known.setdefault((work.kind, rounded.fingerprint), len(self.works))
        if self.owner[level, column] == len(self.works):
            self.works.append(work)
            self._origins.append(origin)

    def shortened(self, chosen: np.ndarray | None = None) -> "Jobs":
        """The same works, or those `chosen`, at the next shorter step. They are of the same kinds."""
        chosen = np.arange(len(self.works)) if chosen is None else chosen
        # One place more, for the cells whose owner is −1.
        places = np.full(len(self.works) + 1, -1)
        places[chosen] = np.arange(len(chosen))
        jobs = copy.copy(self)
        jobs.owner = places[self.owner]
        jobs.shortenings = self.shortenings + 1
        jobs._origins = [self._origins[index] for index in chosen]
        rows = defaultdict[Recipe, list[int]](list)
        for recipe, row in jobs._origins:
            rows[recipe].append(row)
        made = {
            recipe: dict(zip(own, recipe(np.array(own), jobs.shortenings), strict=True)) for recipe, own in rows.items()
        }
        jobs.works = [made[recipe][row] for recipe, row in jobs._origins]
        return jobs

    @property
    def seconds(self) -> Float[np.ndarray, "works"]:
        """Of one trial of each."""
        return np.array([work.seconds for work in self.works])

    def spread(self, values: Sequence[float] | np.ndarray, fill: float = 0) -> np.ndarray:
        """From a value for each work to one for each threshold and column."""
        return np.append(values, fill)[self.owner]

    def largest(self, values: np.ndarray) -> np.ndarray:
        """The other way."""
        found = np.zeros(len(self.works) + 1)
        np.maximum.at(found, self.owner, values)
        return found[:-1]

    def arranged(self, totals: Totals | None) -> Totals:
        """From a stack with an entry for each work. Where there is no work, or none is done, no trial is decided."""
        if totals is None:
            return Totals(Summary.blank(self.owner.shape, self._choices), self.further)
        summary = masked(
            jax.tree.map(lambda field: field[self.owner, self.level, self.column], totals.decisions), self.owner >= 0
        )
        scales = self.spread([work.log_scale for work in self.works])
        # Further sums are of a whole network, so any column tells their owner.
        further = jax.tree.map(lambda field: field[self.owner[:, 0], self.level[:, 0]], totals.further)
        return Totals(summary._replace(log_scale=summary.log_scale + scales), further)
