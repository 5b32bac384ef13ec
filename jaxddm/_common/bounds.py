"""Pairs of limits."""

from typing import NamedTuple

import numpy as np


class Bounds(NamedTuple):
    low: np.ndarray
    high: np.ndarray


class Interval(NamedTuple):
    error_rate: Bounds
    decision_time: Bounds
