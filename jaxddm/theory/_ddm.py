"""The single DDM, dx = β dt + σ dW.

Arguments broadcast. Known values give NumPy float64; under jit or grad the same formulas run in JAX.
Every `where` guards both of its branches, so that gradients stay finite.
"""

from collections.abc import Callable
from types import ModuleType

import numpy as np

from .._base.inputs import checked, is_traced, namespace
from .._base.interpolate import log_sum
from .._base.types import Floats, Numbers

# The series in images is used up to this time over width², and the one in sines after it.
_SWITCH = 0.4
_IMAGES = np.array([0, -1, 1, -2, 2, -3, 3])
_SINES = np.arange(1, 7)
# The density's series switch sooner. The first image left out is then e⁻³³ of the first, and the first sine e⁻³⁷.
_DENSITY_SWITCH = 0.12
_DENSITY_SINES = range(1, 8)


def in_noise_units(
    drift: Numbers, threshold: Numbers, noise: Numbers, start: Numbers, lower: Numbers | None
) -> tuple[Floats, Floats, Floats]:
    """The drift, and the distances up and down to the thresholds."""
    threshold = checked(threshold, "threshold")
    start = checked(start, "start")
    lower = -threshold if lower is None else checked(lower, "lower")
    drift = checked(drift, "drift")
    noise = checked(noise, "noise", "positive")
    if not is_traced(threshold, start, lower):
        low, middle, high = (value.ravel() for value in np.broadcast_arrays(lower, start, threshold))
        for bad in np.flatnonzero((middle < low) | (middle > high) | (low == high))[:1]:
            raise ValueError(
                f"start is {middle[bad]:g}, and the thresholds {low[bad]:g} and {high[bad]:g} do not enclose it. "
                "Use lower < start < threshold."
            )
    values = (drift / noise, (threshold - start) / noise, (start - lower) / noise)
    return tuple(namespace(values).broadcast_arrays(*values))


def _relaxed(x: Floats) -> Floats:
    """(1 − e⁻ˣ)/x, for x ≥ 0."""
    xp = namespace(x)
    small = xp.where(x < 0.01, x, 0)
    large = xp.where(x < 0.01, 1, x)
    series = 1 - small / 2 * (1 - small / 3 * (1 - small / 4 * (1 - small / 5 * (1 - small / 6))))
    return xp.where(x < 0.01, series, -xp.expm1(-large) / large)


def _log_sinhc(u: Floats) -> Floats:
    """log(sinh(u)/u)/u, for u ≥ 0."""
    xp = namespace(u)
    small = xp.where(u < 0.3, u, 0)
    large = xp.where(u < 0.3, 1, u)
    series = small * xp.polyval(
        xp.asarray([-691 / 3831077250, 1 / 467775, -1 / 37800, 1 / 2835, -1 / 180, 1 / 6]), small**2
    )
    return xp.where(u < 0.3, series, 1 + xp.log(_relaxed(2 * large)) / large)


def _oriented(drift: Floats, up: Floats, down: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Speed, the distances to the right and the wrong threshold, and an effective second distance.

    In these, the error rate is right/(right + wrong)·exp(−speed·effective), with nothing to cancel.
    """
    xp = namespace(drift)
    speed, right, wrong = (xp.where(drift >= 0, a, b) for a, b in ((drift, -drift), (up, down), (down, up)))
    width = right + wrong
    return speed, right, wrong, wrong + width * _log_sinhc(speed * width) - right * _log_sinhc(speed * right)


def ddm_error_rate(
    drift: Numbers, threshold: Numbers, noise: Numbers = 1.0, start: Numbers = 0.0, lower: Numbers | None = None
) -> Floats:
    """The chance of choosing against the drift; at zero drift, of the lower threshold.

    From the middle, ER = 1/(1 + exp(2|β|η/σ²)).

    Examples:
        >>> print(jd.theory.ddm_error_rate(drift=1.0, threshold=1.0).round(3))
        0.119
    """
    speed, right, wrong, effective = _oriented(*in_noise_units(drift, threshold, noise, start, lower))
    return right / (right + wrong) * namespace(speed).exp(-speed * effective)


def ddm_decision_time(
    drift: Numbers, threshold: Numbers, noise: Numbers = 1.0, start: Numbers = 0.0, lower: Numbers | None = None
) -> Floats:
    """The mean decision time. From the middle, ET = (η/β) tanh(βη/σ²).

    Examples:
        >>> print(jd.theory.ddm_decision_time(drift=1.0, threshold=1.0).round(3))
        0.762
    """
    speed, right, _, effective = _oriented(*in_noise_units(drift, threshold, noise, start, lower))
    return right * effective * _relaxed(speed * effective)


def special_functions(*values: Floats) -> ModuleType:
    if is_traced(*values):
        from jax.scipy import special
    else:
        from scipy import special
    return special


def log_passage(time: Floats, distance: Floats, width: Floats) -> Floats:
    """The log density of reaching a threshold so far off, without drift. The time is positive, and the noise is 1.

    A fit sums it over a grid of times and starts. So nothing is broadcast before it must be.
    """
    xp = namespace(time, distance, width)
    share = distance / width
    scaled = time / width**2
    early = xp.minimum(scaled, _DENSITY_SWITCH)
    late = xp.maximum(scaled, _DENSITY_SWITCH)
    # Each series is taken over its first exponential.
    images = share + (share - 2) * xp.exp(2 * (share - 1) / early) + (share + 2) * xp.exp(-2 * (share + 1) / early)
    # By Clenshaw's recurrence, one sine and one cosine serve every term.
    sines, following, cosine = 0, 0, 2 * xp.cos(np.pi * share)
    for k in reversed(_DENSITY_SINES):
        sines, following = k * xp.exp((1 - k**2) * np.pi**2 / 2 * late) + cosine * sines - following, sines
    sines = sines * xp.sin(np.pi * share)
    is_early = scaled < _DENSITY_SWITCH
    lead = xp.where(is_early, -xp.log(2 * np.pi * early**3) / 2, np.log(np.pi) - np.pi**2 / 2 * late) - 2 * xp.log(
        width
    )
    return lead - share**2 * (is_early / (2 * early)) + xp.log(xp.maximum(xp.where(is_early, images, sines), 1e-37))


def _log_density(time: Floats, toward: Floats, distance: Floats, width: Floats) -> Floats:
    return log_passage(time, distance, width) + toward * distance - toward**2 * time / 2


def _log_distribution(*given: Floats) -> Floats:
    time, toward, distance, width = (each[..., None] for each in given)
    xp = namespace(given)
    switch = _SWITCH * width**2
    is_early = time < switch
    early = xp.where(is_early, time, switch)
    late = xp.where(is_early, switch, time)
    log_ndtr = special_functions(early, toward).log_ndtr
    images = xp.abs(distance + 2 * _IMAGES * width)
    halves = [
        toward * (distance - sign * images) + log_ndtr((sign * toward * early - images) / xp.sqrt(early))
        for sign in (1, -1)
    ]
    short = log_sum(xp.logaddexp(*halves), np.where(_IMAGES < 0, -1, 1))
    speed, right, wrong, effective = _oriented(toward, distance, width - distance)
    log_wrong = xp.log(xp.maximum(right / width, 1e-37)) - speed * effective
    total = xp.where(toward >= 0, xp.log(xp.maximum(-xp.expm1(log_wrong), 1e-37)), log_wrong)
    waves = np.pi * _SINES / width
    rates = (toward**2 + waves**2) / 2
    left = waves / width * xp.sin(waves * distance) / rates * xp.exp(toward * distance - rates * late - total)
    return xp.where(is_early[..., 0], short, total[..., 0] + xp.log1p(-left.sum(-1)))


def _passage(
    series: Callable[..., Floats],
    time: Numbers,
    parameters: tuple[Floats, Floats, Floats],
    choice: int | None,
    log: bool,
) -> Floats:
    if choice not in (1, -1, None):
        raise ValueError(f"choice is {choice!r}. Use 1 (upper), -1 (lower), or None for either.")
    xp = namespace(time, parameters)
    when, drift, up, down = xp.broadcast_arrays(checked(time, "time"), *parameters)
    begun = when > 0
    when = xp.where(begun, when, (up + down) ** 2)
    sides = [(drift, up)] * (choice != -1) + [(-drift, down)] * (choice != 1)
    logs = [series(when, toward, distance, up + down) for toward, distance in sides]
    total = logs[0] if choice else xp.logaddexp(*logs)
    return (xp.where(begun, total, -np.inf) if log else xp.where(begun, xp.exp(total), 0))[()]


def ddm_density(
    time: Numbers,
    drift: Numbers,
    threshold: Numbers,
    noise: Numbers = 1.0,
    start: Numbers = 0.0,
    lower: Numbers | None = None,
    *,
    choice: int | None = None,
    log: bool = False,
) -> Floats:
    """The density of deciding at `time`: for `choice` +1 or −1, or by default for either.

    Examples:
        >>> print(jd.theory.ddm_density(0.5, drift=1.0, threshold=1.0, choice=1).round(3))
        0.878
    """
    return _passage(_log_density, time, in_noise_units(drift, threshold, noise, start, lower), choice, log)


def ddm_distribution(
    time: Numbers,
    drift: Numbers,
    threshold: Numbers,
    noise: Numbers = 1.0,
    start: Numbers = 0.0,
    lower: Numbers | None = None,
    *,
    choice: int | None = None,
    log: bool = False,
) -> Floats:
    """The chance of having decided by `time`: for `choice` +1 or −1, or by default for either.

    Examples:
        >>> print(jd.theory.ddm_distribution(0.5, drift=1.0, threshold=1.0).round(3))
        0.414
    """
    return _passage(_log_distribution, time, in_noise_units(drift, threshold, noise, start, lower), choice, log)
