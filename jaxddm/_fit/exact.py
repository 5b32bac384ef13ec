"""A plain DDM's density and survival, from the Wiener series, averaged over what varies between trials."""

import numpy as np
from numpy.polynomial import hermite_e, laguerre, legendre

from .._common.inputs import namespace
from .._common.types import Floats
from ..theory._ddm import ddm_density, ddm_distribution, log_passage
from .rows import Parameters, picked

NEVER = -1e30
"""It stands for the log of 0, whose gradients would be NaN."""
_STARTS = legendre.leggauss(10)
_DRIFTS = hermite_e.hermegauss(31)
_TAIL = laguerre.laggauss(24)


def log_mean(logs: Floats, weights: Floats) -> Floats:
    """Over the last axis."""
    xp = namespace(logs, weights)
    if logs.shape[-1] == 1:
        return (logs + xp.log(weights))[..., 0]
    top = logs.max(-1, keepdims=True)
    return top[..., 0] + xp.log((xp.exp(logs - top) * weights).sum(-1))


def exact(
    values: Parameters, times: Floats, trial: np.ndarray, node: np.ndarray, choice: np.ndarray | None, silent: int = 0
) -> Floats:
    """The log density of a choice at `times`, [rows, count].

    Without one, it is the log chance of having made none by then, but perhaps the `silent` one.
    """
    noise, start, drift = (
        picked(each, trial, node)[:, None] for each in (values.noise, values.start, values.drifts[0])
    )
    upper, lower = (level.at(np.zeros((len(trial), 1)), trial, node) for level in (values.upper, values.lower))
    spread = 0 * drift if values.drift_sd is None else values.drift_sd[node, None]
    offsets = np.zeros(1)
    weights = np.ones(1)
    if values.start_range is not None:
        offsets = values.start_range[node, None, None] * _STARTS[0] / 2
        weights = _STARTS[1] / 2
    xp = namespace(upper, lower, start, offsets)
    up, down = (
        xp.maximum(gap, 1e-6) / noise[..., None]
        for gap in ((upper - start)[..., None] - offsets, (start - lower)[..., None] + offsets)
    )
    time = times[..., None]
    drift = (drift / noise)[..., None]
    spread = (spread / noise)[..., None]
    if choice is None:
        normals, chances = (np.zeros(1), np.ones(1)) if values.drift_sd is None else _DRIFTS
        given = (time[..., None], drift[..., None] + spread[..., None] * normals, up[..., None])
        logs = log_survival(*given, down[..., None])
        if silent:
            unseen = ddm_distribution(*given, lower=-down[..., None], choice=silent, log=True)
            logs = namespace(logs).logaddexp(logs, unseen)
        return log_mean(log_mean(logs, chances / chances.sum()), weights)
    side = choice[:, None, None]
    near = xp.where(side > 0, up, down)
    toward = side * drift
    # The drift enters as a factor, whose mean over a normal has a closed form.
    widening = 1 + spread**2 * time
    by_time = toward**2 * time / (2 * widening) + namespace(widening).log(widening) / 2
    factor = near * (spread**2 * near + 2 * toward) / (2 * widening) - by_time
    return log_mean(log_passage(time, near, (up + down)[..., :1]) + factor, weights)


def log_survival(time: Floats, drift: Floats, up: Floats, down: Floats) -> Floats:
    """Where little is left, it is the integral of the density's tail, since 1 − F would be all rounding."""
    xp = namespace(time, drift, up, down)
    left = 1 - ddm_distribution(time, drift, up, lower=-down)
    rate = (drift**2 + (np.pi / (up + down)) ** 2) / 2
    later = time[..., None] + _TAIL[0] / rate[..., None]
    logs = ddm_density(later, drift[..., None], up[..., None], lower=-down[..., None], log=True)
    return xp.where(left > 0.01, xp.log(xp.maximum(left, 0.01)), log_mean(logs + _TAIL[0], _TAIL[1]) - xp.log(rate))
