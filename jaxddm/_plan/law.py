"""Rough first-passage estimates from the Gaussian law of the evidence, good to a small factor.

They choose the step and refuse runs that could not end. No result is made from them.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph
from scipy.special import logsumexp

from .._equation.flow import Flow, doubled, relaxed

_OCTAVES = 38
_PER_OCTAVE = 4


class Law(NamedTuple):
    times: np.ndarray
    mean: np.ndarray
    """[times, nodes, channels]"""
    variance: np.ndarray
    """[times, nodes]"""


class Passage(NamedTuple):
    """One value for each node."""

    time: np.ndarray
    """When a typical trial decides."""
    tail: np.ndarray
    """The time scale of the slowest trials."""
    time_slope: np.ndarray
    """|d log(time)/d threshold|"""
    error_slope: np.ndarray
    """|d log(error rate)/d threshold|"""
    log_error: np.ndarray
    error_time: np.ndarray
    moment: np.ndarray
    variance: np.ndarray
    """A time of the law near `time`, and the variance of the evidence then."""
    closing: np.ndarray
    """The mean speed, until then, at which the thresholds near each other."""


def time_grid(earliest: float, stride: int = 1) -> np.ndarray:
    return earliest * 2.0 ** (np.arange(0, _OCTAVES * _PER_OCTAVE + 1, stride) / _PER_OCTAVE)


def _changes(flow: Flow) -> np.ndarray:
    """[states, sections × channels]"""
    return flow.changes.swapaxes(0, 1).reshape(flow.size, -1)


def _law(flow: Flow, times: np.ndarray, responses: np.ndarray, variance: np.ndarray) -> Law:
    """The mean is the sum of the responses to `_changes`, each from its own time on."""
    responses = responses.reshape(*variance.shape, len(flow.starts), -1)
    mean, knots = responses[:, :, 0].copy(), np.append(0, times)
    for section, start in enumerate(flow.starts[1:], 1):
        response = np.concatenate([np.zeros_like(mean[:1]), responses[:, :, section]])
        place = np.interp(times - start, knots, np.arange(len(knots)))
        low = np.minimum(place.astype(int), len(times) - 1)
        mean += response[low] + (place - low)[:, None, None] * (response[low + 1] - response[low])
    return Law(times, mean, variance)


def exact_law(flow: Flow, nodes: int, earliest: float) -> Law:
    times, changes = time_grid(earliest), _changes(flow)
    if flow.is_reversible:
        rates, modes = flow.spectrum
        # Capped, so that one part's growth does not spoil the rest with infinity times zero.
        spans = np.where(rates < 0, np.minimum(times[:, None], -20 / rates), times[:, None])
        mean = modes[:nodes] @ (relaxed(rates, spans)[..., None] * (modes.T @ changes))
        return _law(flow, times, mean, relaxed(2 * rates, spans) @ (modes[:nodes] ** 2).T)
    state, means, variances = flow.over(earliest), [], []
    for _ in range(_OCTAVES + 1):
        means.append(state[1][:nodes] @ changes)
        variances.append(np.diag(state[2])[:nodes])
        state = doubled(*state)
    octave, part = np.divmod(np.arange(len(times)), _PER_OCTAVE)
    share = 2.0 ** (part / _PER_OCTAVE) - 1

    def between(values: np.ndarray) -> np.ndarray:
        low, high = values[octave], values[np.minimum(octave + 1, _OCTAVES)]
        return low + ((high - low).T * share).T

    return _law(flow, times, between(np.array(means)), between(np.array(variances)))


def mean_field_law(flow: Flow, earliest: float, pooled: bool = True) -> Law:
    """For graphs too large to factorize: each node as its component's mean plus one O-U process.

    This understates the variance, and so errs towards a finer step. Without `pooled` the nodes are
    taken as uncoupled, which overstates it.
    """
    times = time_grid(earliest, stride=2)[:, None]
    leak = flow.leak
    own_rate = np.maximum(flow.sparse.diagonal(), leak) if pooled else leak
    component = csgraph.connected_components(flow.sparse, directed=False)[1]
    size = np.bincount(component)[component]
    changes, noise = _changes(flow), flow.noise

    def averaged(values: np.ndarray) -> np.ndarray:
        return np.bincount(component, values)[component] / size

    shared = np.stack([averaged(column * noise) / noise for column in changes.T], 1)
    mean = relaxed(leak, times)[..., None] * shared + relaxed(own_rate, times)[..., None] * (changes - shared)
    common = relaxed(2 * leak, times) * averaged(noise**2) / noise**2 / size
    return _law(flow, times[:, 0], mean, common + relaxed(2 * own_rate, times) * (1 - 1 / size))


def passage(law: Law, distance: np.ndarray, correct: np.ndarray, limit: float) -> Passage:
    """`distance` is from the start to each side's threshold: [sides, times or 1, nodes]."""
    # A variance never falls, except in the tables of one that has overflowed.
    mean, variance = np.moveaxis(law.mean, -1, 0), np.fmax.accumulate(law.variance)
    if len(mean) == 1:
        lead, wrong, scale = np.concatenate([mean, -mean]), np.array([[1], [-1]]) != correct, 1.0
    else:
        ranked = np.sort(mean, axis=0)
        lead = mean - np.where(mean == ranked[-1], ranked[-2], ranked[-1])
        wrong, scale = np.arange(1, len(mean) + 1)[:, None] != correct, 2.0
    sd, log_times = np.sqrt(scale * variance), np.log(law.times)
    spacing = log_times[1] - log_times[0]
    # How often a path is drawn afresh in a time t. Noise that a node takes from its neighbours counts as its own.
    diffusion = variance / law.times[:, None]
    renewals = np.maximum.accumulate(np.maximum(diffusion, 1)) / diffusion
    renewals = np.nan_to_num(np.fmax(renewals, np.gradient(np.log(variance), spacing, axis=0)), nan=1e3, posinf=1e3)

    def log_hazards(extra: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Time × the rate of crossing each side: right for Brownian motion early, and for O-U late."""
        z = np.nan_to_num((distance + extra - lead) / sd, nan=-1.0, posinf=1e6, neginf=-1e6)
        shape = np.log(np.where(z < 0, 1 - z, np.maximum(z, 1))) - np.maximum(z, 0) ** 2 / 2
        return z, shape + np.log(0.4 * renewals)

    def typical(log_hazard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gathered = np.logaddexp.accumulate(np.logaddexp.reduce(log_hazard) + np.log(spacing))
        after, node = np.maximum((gathered >= 0).argmax(0), 1), np.arange(gathered.shape[1])
        share = np.clip(gathered[after, node] / (gathered[after, node] - gathered[after - 1, node]), 0, 1)
        return gathered, np.where(gathered[-1] >= 0, np.exp(log_times[after] - share * spacing), np.inf)

    z, log_hazard = log_hazards(0.0)
    gathered, time = typical(log_hazard)
    nearest = distance[:, 0].min(0)
    later = typical(log_hazards(0.1 * nearest)[1])[1]
    time_slope = np.maximum(np.where(later < limit, np.log(later / time) / 0.1, 0), 1) / nearest

    slow = (np.logaddexp.reduce(log_hazard) < np.log(0.6)) & (gathered < np.log(200))
    tail = np.where(slow[-1], np.inf, (slow * law.times[:, None]).max(0))

    earlier = np.concatenate([np.zeros_like(gathered[:1]), np.exp(np.minimum(gathered[:-1], 30))])
    counted = wrong[:, None] & (law.times <= max(limit, law.times[0]))[:, None]
    log_density = np.where(counted, log_hazard - earlier + np.log(spacing), -np.inf)
    log_error = np.asarray(logsumexp(log_density, axis=(0, 1)))
    slopes = np.nan_to_num(np.maximum(z, 0) / sd)
    density = np.nan_to_num(np.exp(log_density - log_error))
    error_time = np.exp(np.tensordot(log_times, density.sum(0), 1))
    then = np.minimum(np.searchsorted(law.times, np.minimum(time, limit)), len(log_times) - 1)
    node, width = np.arange(len(time)), np.broadcast_to(2 * distance.mean(0), variance.shape)
    at_then = (law.times[then], variance[then, node], np.maximum(width[0] - width[then, node], 0) / law.times[then])
    return Passage(time, tail, time_slope, (density * slopes).sum((0, 1)), log_error, error_time, *at_then)
