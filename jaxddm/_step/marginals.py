"""The mean and the variance of each node's evidence over time, as far as planning needs them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import csgraph

from .._base.arrays import may_overflow
from .._base.bundle import PerMember
from .._base.interpolate import straight_lines
from .._gaussian.flow import Flow
from .._gaussian.transition import Transition, relaxed

# From `earliest` to far past the longest trial that the limits allow.
_OCTAVES = 38
_PER_OCTAVE = 4
# Further times after the changes of a schedule: so many for each at most, and about so many in all.
_AFTER_A_CORNER = 24
_AFTER_ALL_CORNERS = 400


# A point within this share of a corner would spoil the differences that give speeds.
_CLEAR = 0.01
# Evidence that has grown by e²⁰ has passed any threshold that the limits allow.
_MOST_FOLDINGS = 20


class Marginals(NamedTuple):
    times: Float[np.ndarray, "times #nodes"]
    mean: Float[np.ndarray, "times nodes channels"]
    variance: Float[np.ndarray, "times nodes"]
    """Of the noise alone."""
    corners: np.ndarray
    """The places among the times at which the drift changes."""

    @classmethod
    def of(
        cls, times: np.ndarray, mean: np.ndarray, lags: np.ndarray, variance: np.ndarray, corners: np.ndarray
    ) -> "Marginals":
        """From the variance at `lags`. It knows nothing of the drift, so it is smooth between them."""
        return cls(times[:, None], mean, straight_lines(lags, variance, times), np.searchsorted(times, corners))


def time_grid(earliest: PerMember) -> Float[np.ndarray, "*members lags"]:
    return np.multiply.outer(earliest, 2.0 ** (np.arange(0, _OCTAVES * _PER_OCTAVE + 1) / _PER_OCTAVE))


def with_corners(lags: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The grid, begun afresh at each change of the drift, so that no pulse is short enough to slip through it."""
    if not len(corners):
        return lags
    count = min(_AFTER_A_CORNER, _AFTER_ALL_CORNERS // len(corners))
    # Past twice a corner's time, the plain grid is as fine as its own.
    lengths = np.minimum(np.diff(corners, append=np.inf), corners)
    after = corners[:, None] + lengths[:, None] * 2.0 ** (-np.arange(1, count + 1) / 2)
    clear = (np.abs(lags[:, None] / corners - 1) > _CLEAR).all(1)
    within = ((lags[:, None] > corners) & (lags[:, None] < (1 + _CLEAR) * after[:, 0])).any(1)
    return np.unique(np.r_[lags[clear & ~within], corners, after.ravel()])


def _by_node(table: Float[np.ndarray, "*members lags states"], nodes: int) -> Float[np.ndarray, "lags nodes"]:
    return np.moveaxis(table, -2, 0).reshape(table.shape[-2], -1)[:, :nodes]


def spectral_marginals(flow: Flow, nodes: int, lags: np.ndarray) -> Marginals:
    """Of a reversible flow that does not grow, under one drift. Each member of a bundle has its own lags."""
    rates, modes = flow.spectrum
    # Each mode gathers its part of the drift, and forgets at its own rate.
    gathered = relaxed(rates[..., None, :], lags[..., None])
    parts = modes.mT @ flow.bundle.apart(flow.drifts[0], 0)
    mean = [_by_node((gathered * part[..., None, :]) @ modes.mT, nodes) for part in np.moveaxis(parts, -1, 0)]
    times = flow.bundle.at_nodes(lags.T.reshape(lags.shape[-1], -1), nodes)
    return Marginals(times, np.stack(mean, -1), exact_variance(flow, nodes, lags), np.zeros(0, int))


@may_overflow
def exact_variance(flow: Flow, nodes: int, lags: np.ndarray) -> np.ndarray:
    """[lags, nodes], for the lags of a `time_grid`."""
    if flow.is_reversible:
        rates, modes = flow.spectrum
        # Capped, so that one part's growth does not spoil the rest with infinity times zero.
        longest = np.where(rates < 0, _MOST_FOLDINGS / np.maximum(-rates, 1e-300), np.inf)
        spans = np.minimum(lags[..., None], longest[..., None, :])
        return _by_node(relaxed(2 * rates[..., None, :], spans) @ (modes**2).mT, nodes)
    # Doubling gives each octave, and straight lines join them.
    step = Transition(*flow.over(lags[0]))._replace(integral=None)
    octaves = []
    for _ in range(_OCTAVES + 1):
        assert step.covariance is not None
        octaves.append(np.diag(step.covariance)[:nodes])
        step = step.doubled()
    return straight_lines(lags[0] * 2.0 ** np.arange(_OCTAVES + 1), np.array(octaves), lags)


@may_overflow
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
