"""Small networks of one size, planned as one.

Planning a small network is nearly all the fixed cost of each call to NumPy. Networks that never touch are one
network, so a sweep joins many, and pays that cost once. Whatever is true of a node needs no change. Whatever is true
of a whole network goes through a `Bundle`, so that each member gets the very plan that it would get alone.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .inputs import namespace
from .types import Floats

PerMember = Any
"""A number; or in a bundle of several, an array with one for each member."""


class UnlikeError(Exception):
    """The members of a bundle need plans of different kinds. Those with the same label may be bundled again."""

    def __init__(self, labels: Int[np.ndarray, "members"]) -> None:
        self.labels = labels


class Bundle(NamedTuple):
    """A model's nodes, as equal runs: its members."""

    shape: tuple[int, ...]
    """Of an array with a value for each member. It is () for a lone network."""

    @property
    def members(self) -> int:
        return math.prod(self.shape)

    def own(self, count: int) -> int:
        """One member's part of a count of nodes or states."""
        return count // self.members

    def apart(self, values: Floats, axis: int = -1) -> Floats:
        """With the members on a first axis, and each one's own nodes along what was `axis`."""
        if not self.shape:
            return values
        axis %= values.ndim
        return np.moveaxis(values.reshape(*values.shape[:axis], *self.shape, -1, *values.shape[axis + 1 :]), axis, 0)

    def most(self, values: np.ndarray) -> np.ndarray:
        """The largest in each member, of [..., nodes]."""
        return self.apart(values).reshape(*self.shape, -1).max(-1)

    def at_nodes(self, values: PerMember, nodes: int) -> PerMember:
        """Each member's value at each of its nodes, along the last axis. A lone network's broadcasts as it is."""
        return np.repeat(values, self.own(nodes), -1) if self.shape else values

    def each(self, value: Floats | float) -> Floats:
        """A copy for every member."""
        return namespace(value).broadcast_to(value, (*self.shape, *np.shape(value)))

    def agreed(self, choices: PerMember) -> Any:
        """What every member chooses, where a plan can take only one way."""
        if not self.shape:
            return choices
        kinds, labels = np.unique(choices, axis=0, return_inverse=True)
        if len(kinds) > 1:
            raise UnlikeError(labels.ravel())
        return kinds[0]

    def part_with(self, odd: PerMember) -> None:
        """Members that are `odd` must be planned alone."""
        if self.shape and np.any(odd):
            raise UnlikeError(np.where(odd, 1 + np.arange(self.members), 0))


LONE = Bundle(())


def per_member(values: np.ndarray | np.generic | float) -> PerMember:
    """A lone network's as a Python number."""
    return np.asarray(values).item() if np.ndim(values) == 0 else values
