"""The mean and the variance of each node's evidence over time, as far as planning needs them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from .._equation.flow import Flow, doubled, relaxed

# From `earliest` to far past the longest trial that the limits allow.
_OCTAVES = 38
_PER_OCTAVE = 4
# Further times after the changes of a schedule: so many for each at most, and about so many in all.
_AFTER_A_CORNER, _AFTER_ALL_CORNERS = 24, 400


class Law(NamedTuple):
    times: np.ndarray
    mean: np.ndarray
    """[times, nodes, channels]"""
    variance: np.ndarray
    """[times, nodes], of the noise alone."""
    corners: np.ndarray
    """The places among the times at which the drift changes."""

    @classmethod
    def of(
        cls, times: np.ndarray, mean: np.ndarray, lags: np.ndarray, variance: np.ndarray, corners: np.ndarray
    ) -> "Law":
        """From the variance at `lags`. It knows nothing of the drift, so it is smooth between them."""
        place = np.interp(times, lags, np.arange(len(lags)))
        low = place.astype(int)
        rise = np.nan_to_num(variance[np.minimum(low + 1, len(lags) - 1)] - variance[low], posinf=0)
        return cls(times, mean, variance[low] + (place - low)[:, None] * rise, np.searchsorted(times, corners))


def time_grid(earliest: float, stride: int = 1) -> np.ndarray:
    return earliest * 2.0 ** (np.arange(0, _OCTAVES * _PER_OCTAVE + 1, stride) / _PER_OCTAVE)


def with_corners(lags: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The grid, begun afresh at each change of the drift, so that no pulse is short enough to slip through it."""
    if not len(corners):
        return lags
    count = min(_AFTER_A_CORNER, _AFTER_ALL_CORNERS // len(corners))
    # Past twice a corner's time, the plain grid is as fine as its own.
    lengths = np.minimum(np.diff(corners, append=np.inf), corners)
    after = corners[:, None] + lengths[:, None] * 2.0 ** (-np.arange(1, count + 1) / 2)
    # A point that all but repeats a corner would spoil the differences that give speeds.
    clear = (np.abs(lags[:, None] / corners - 1) > 0.01).all(1)
    within = ((lags[:, None] > corners) & (lags[:, None] < 1.01 * after[:, 0])).any(1)
    return np.unique(np.r_[lags[clear & ~within], corners, after.ravel()])


def exact_variance(flow: Flow, nodes: int, lags: np.ndarray) -> np.ndarray:
    """[lags, nodes], for the lags of a `time_grid`."""
    if flow.is_reversible:
        rates, modes = flow.spectrum
        # Capped, so that one part's growth does not spoil the rest with infinity times zero.
        spans = np.where(rates < 0, np.minimum(lags[:, None], -20 / rates), lags[:, None])
        return relaxed(2 * rates, spans) @ (modes[:nodes] ** 2).T
    # Doubling gives each octave, and straight lines join them.
    state, octaves = flow.over(lags[0]), []
    for _ in range(_OCTAVES + 1):
        octaves.append(np.diag(state[2])[:nodes])
        state = doubled(*state)
    octave, part = np.divmod(np.arange(len(lags)), _PER_OCTAVE)
    low, high = np.array(octaves)[[octave, np.minimum(octave + 1, _OCTAVES)]]
    return low + (high - low) * (2.0 ** (part / _PER_OCTAVE) - 1)[:, None]


def mean_field_variance(flow: Flow, nodes: int, lags: np.ndarray, pooled: bool = True) -> np.ndarray:
    """For graphs too large to factorize: each node as its component's mean plus one O-U process.

    This understates the variance, and so errs towards a finer step. Without `pooled` the nodes are
    taken as uncoupled, which overstates it.
    """
    own_rate = np.maximum(flow.sparse.diagonal(), flow.leak) if pooled else flow.leak
    component = csgraph.connected_components(flow.sparse, directed=False)[1]
    size = np.bincount(component)[component]
    loudness = np.bincount(component, flow.noise**2)[component] / size / flow.noise**2
    common = relaxed(2 * flow.leak, lags[:, None]) * loudness / size
    return (common + relaxed(2 * own_rate, lags[:, None]) * (1 - 1 / size))[:, :nodes]
