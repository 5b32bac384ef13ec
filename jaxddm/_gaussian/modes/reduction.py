"""What the two ways of reducing a node have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..._base.arrays import may_overflow
from .systems import System


class Family(ABC):
    """For each of some nodes, ever larger systems that tend to its true law."""

    orders: Sequence[int]
    widths: Sequence[int]
    """The engine's numbers of modes. Each costs a compilation, so there are few."""

    @abstractmethod
    def size(self, order: np.ndarray) -> np.ndarray:
        """The number of modes at this order."""

    @abstractmethod
    def error(self, order: int, count: int) -> np.ndarray:
        """The relative error in the variances, at the first `count` of the reducer's lags: [nodes, count]."""

    def shape_error(self, slope: np.ndarray, time: np.ndarray) -> np.ndarray:
        """In an estimate with this slope in the threshold, from taking as Gaussian what is not."""
        return np.zeros_like(slope)

    @abstractmethod
    def system(self, orders: np.ndarray, rows: np.ndarray, width: int) -> System:
        """Padded with modes that do nothing."""


class FineLaw(ABC):
    """The law of each of some nodes, in far more detail than is simulated."""

    variance: np.ndarray
    """Of the noise alone, [nodes, lags]."""
    error: np.ndarray
    """Its own relative error."""

    @abstractmethod
    def family(self, rows: np.ndarray, scale: np.ndarray) -> Family:
        """`scale` is the time that a decision takes."""


class Reducer(ABC):
    depths: Sequence[int]
    """Amounts of work to try in turn."""
    block: int
    """Nodes to take at once."""

    @abstractmethod
    def law(self, nodes: np.ndarray, depth: int) -> FineLaw: ...


@may_overflow
def relative_gap(value: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(value / truth - 1), nan=np.inf, posinf=np.inf)
