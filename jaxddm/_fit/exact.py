"""A plain DDM's density and survival, from the Wiener series, averaged over what varies between trials."""

import numpy as np

from .._base.inputs import namespace
from .._base.interpolate import gauss_rule, log_sum
from .._base.types import Floats
from .._gaussian.transition import dot
from ..theory._ddm import log_passage, special_functions
from .rows import Parameters, picked

NEVER = -1e30
"""It stands for the log of 0, whose gradients would be NaN."""
# Starts are summed within this many deviations of the likeliest, which leaves out e⁻¹²·⁵ of them. This many Gauss
# points hold a whole bell of that width to 10⁻³, and half of one to 10⁻⁸.
_DEVIATIONS = 5
_STARTS = gauss_rule(12)
# Survivors are summed by images up to this time over width², where the first left out is e⁻¹⁶ of them; and later by
# sines, of which the first left out is e⁻²⁸. The points hold exp(drift·x) up to a drift × width of 150.
_SWITCH = 0.12
_SURVIVOR_IMAGES = np.array([0, -1, 1])
_SINES = np.pi * np.arange(1, 7)
_PLACES = gauss_rule(32)
# By this time over width², exp(−π²·2.5/2) = 4·10⁻⁶ of the trials are left. The first image left out is e⁻¹⁶ then.
_ALL_ENDED = 2.5
_PASSAGE_IMAGES = np.arange(-4, 5)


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
    up, down, drift, spread = (
        each[..., None] / noise[..., None] for each in (upper - start, start - lower, drift, spread)
    )
    time = times[..., None]
    half = None if values.start_range is None else values.start_range[node, None, None] / noise[..., None] / 2
    xp = namespace(up, down, half, time, drift, spread)
    if choice is None:
        points, weights = (np.zeros(1), np.ones(1)) if half is None else (half * (2 * _STARTS[0] - 1), _STARTS[1])
        up, down = xp.maximum(up - points, 1e-6), xp.maximum(down + points, 1e-6)
        logs = log_survival(time, drift, up, down, spread)
        if silent:
            unseen = _log_chance(time, silent * drift, up if silent > 0 else down, up + down, spread)
            logs = xp.logaddexp(logs, unseen)
        return log_mean(logs, weights)
    side = choice[:, None, None]
    near, toward, weights = xp.where(side > 0, up, down), side * drift, np.ones(1)
    widening = 1 + spread**2 * time
    if half is not None:
        near, weights = _likely_starts(near, half, toward * time, time * widening)
    near = xp.maximum(near, 1e-6)
    # The drift enters as a factor, whose mean over a normal has a closed form.
    by_time = toward**2 * time / (2 * widening) + xp.log(widening) / 2
    factor = near * (spread**2 * near + 2 * toward) / (2 * widening) - by_time
    return log_mean(log_passage(time, near, up + down) + factor, weights)


def _likely_starts(middle: Floats, half: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Distances from the threshold, within middle ± half, and their weights.

    A passage comes from about as far off as a free path goes, which is normal with this mean and variance. At early
    times that is a sliver of the range, which points spread over all of it would miss.
    """
    xp = namespace(middle, half, mean, variance)
    # In halves of the range, from its middle.
    half = xp.maximum(half, 1e-9)
    centre = (mean - middle) / half
    outside = xp.maximum(xp.abs(centre) - 1, 0)
    squared = _DEVIATIONS**2 * variance / half**2
    # This is √(outside² + squared) − outside, without the cancellation.
    reach = squared / (xp.sqrt(outside**2 + squared) + outside)
    low, high = (xp.clip(xp.clip(centre, -1, 1) + sign * reach, -1, 1) for sign in (-1, 1))
    return middle + half * (low + (high - low) * _STARTS[0]), xp.maximum((high - low) / 2, 1e-30) * _STARTS[1]


def _log_normal_between(low: Floats, high: Floats) -> Floats:
    """log(Φ(high) − Φ(low)), from the tail that both are nearer to."""
    xp = namespace(low, high)
    log_ndtr = special_functions(low, high).log_ndtr
    inner, outer = (log_ndtr(xp.where(low + high > 0, -a, b)) for a, b in ((low, high), (high, low)))
    return inner + xp.log(xp.maximum(-xp.expm1(outer - inner), 1e-37))


def log_survival(time: Floats, drift: Floats, up: Floats, down: Floats, spread: Floats) -> Floats:
    """The log chance of being still between the thresholds, for a normal drift of deviation `spread`.

    It is the integral of the survivors' density, since 1 − F would be all rounding where little is left. The drift
    enters that density as exp(drift·x − drift²·time/2), whose mean has a closed form. No rule over drifts would do:
    late survivors are those of a narrow band about 0.
    """
    xp = namespace(time, drift, up, down, spread)
    time, drift, up, down, spread = (each[..., None] for each in (time, drift, up, down, spread))
    width = up + down
    switch = _SWITCH * width**2
    is_early = time < switch

    # An image of the start at m adds exp(drift·m) times a free path's density from there.
    early = xp.where(is_early, time, switch)
    shifts = 2 * width * _SURVIVOR_IMAGES
    images = xp.concatenate(xp.broadcast_arrays(shifts, 2 * up + shifts - 2 * width * (up > down)), -1)
    centre = images + (drift + spread**2 * images) * early
    deviation = xp.sqrt(early * (1 + spread**2 * early))
    inside = _log_normal_between((-down - centre) / deviation, (up - centre) / deviation)
    by_images = log_sum(images * (drift + spread**2 * images / 2) + inside, np.repeat([1, -1], shifts.shape[-1]))

    late = xp.where(is_early, switch, time)
    places, weights = _PLACES
    modes = xp.sin(_SINES * down / width) * xp.exp((np.pi**2 - _SINES**2) * late / (2 * width**2))
    shape = 2 * weights * dot(modes, np.sin(_SINES[:, None] * places))
    moved = width * places - down
    widening = 1 + spread**2 * late
    factor = (moved * (2 * drift + spread**2 * moved) - drift**2 * late) / (2 * widening)
    by_sines = log_sum(factor, shape) - (np.pi**2 * late / width**2 + xp.log(widening))[..., 0] / 2
    return xp.where(is_early[..., 0], by_images, by_sines)


def _log_chance(time: Floats, toward: Floats, distance: Floats, width: Floats, spread: Floats) -> Floats:
    """The log chance of a passage by then, through a threshold so far off. Each image's has a closed mean."""
    xp = namespace(time, toward, distance, width, spread)
    time = xp.minimum(time, _ALL_ENDED * width**2)
    time, toward, distance, width, spread = (each[..., None] for each in (time, toward, distance, width, spread))
    log_ndtr = special_functions(time, toward, distance, spread).log_ndtr
    images = xp.abs(distance + 2 * _PASSAGE_IMAGES * width)
    deviation = xp.sqrt(time * (1 + spread**2 * time))

    def term(sign: int) -> Floats:
        power = distance - sign * images
        tilted = toward + spread**2 * power
        return power * (toward + tilted) / 2 + log_ndtr((sign * tilted * time - images) / deviation)

    return log_sum(xp.logaddexp(term(1), term(-1)), np.where(_PASSAGE_IMAGES < 0, -1, 1))
