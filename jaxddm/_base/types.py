"""The few types of the public arguments, and the array type of the code that runs before the engine."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import jax
import networkx as nx
import numpy as np
import scipy.sparse as sp


class SupportsArray(Protocol):
    """A NumPy or JAX array, or a pandas Series or DataFrame."""

    def __array__(self) -> np.ndarray: ...


Numbers = float | SupportsArray | Sequence["Numbers"]
"""A number, or an array or list of them."""

PerNode = Numbers | Mapping[Any, Numbers]
"""One number for all nodes; or one for each, in node order, or as a dict or Series by label."""


class Wired(Protocol):
    """A model's `network`."""

    @property
    def edges(self) -> list[tuple[Hashable, Hashable]]: ...


Graph = nx.Graph | sp.sparray | sp.spmatrix | SupportsArray | Sequence[Numbers] | Wired
"""A networkx graph, an adjacency matrix, or another model's `network`."""

Threshold = PerNode | Callable[[jax.Array], jax.Array | float]
"""Fixed, or a JAX function of time."""

Key = int | jax.Array | np.ndarray | np.integer
"""The seed of the random numbers: an int, or a JAX key."""

GroupRule = Literal["first", "majority", "unanimity"] | int
"""A number is a quorum."""

Groups = GroupRule | Sequence[GroupRule]
MethodName = Literal["exact", "euler"]
Stepping = Literal["exact", "heun", "euler"]
Staged = Any
"""An array that is NumPy's on the host and JAX's in a kernel, in a record that passes between the two."""
RouteName = Literal["joint", "per-node"]
Nodes = tuple[Hashable, ...]

Floats = np.ndarray
"""An array of the code that runs before the engine.

Under jit or grad a JAX tracer stands in for it, and acts as one.
"""


class Bounds(NamedTuple):
    low: np.ndarray
    high: np.ndarray


class Interval(NamedTuple):
    error_rate: Bounds
    decision_time: Bounds
