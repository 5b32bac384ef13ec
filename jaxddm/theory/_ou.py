"""The single O-U model, dx = (β − θx) dt + σ dW, from its scale function and Green's function."""

import numpy as np
from scipy import special

from .._base.inputs import checked
from .._base.types import Numbers
from ._ddm import in_noise_units

_CELLS = 20_000


def _solve(drift: float, leak: float, up: float, down: float) -> tuple[float, float, float]:
    """The chances of the upper and the lower threshold, and the mean time, from 0 at unit noise.

    The scale density exp(θx² − 2βx) spans hundreds of orders, so everything is summed as logarithms.
    """
    if up == 0 or down == 0:
        return float(up == 0), float(down == 0), 0.0
    x = np.r_[np.linspace(-down, 0, _CELLS + 1), np.linspace(0, up, _CELLS + 1)[1:]]
    log_density = leak * x**2 - 2 * drift * x
    log_width = np.log(np.diff(x))
    # Exact for an exponential, however steep.
    cells = (
        np.maximum(log_density[:-1], log_density[1:])
        + log_width
        + np.log(special.exprel(-np.abs(np.diff(log_density))))
    )
    below = np.r_[-np.inf, np.logaddexp.accumulate(cells)]
    above = np.r_[np.logaddexp.accumulate(cells[::-1])[::-1], -np.inf]
    green = np.where(x < 0, below + above[_CELLS], above + below[_CELLS]) - below[-1] - log_density
    with np.errstate(over="ignore"):
        time = np.exp(np.logaddexp.reduce(np.logaddexp(green[:-1], green[1:]) + log_width))
    return np.exp(below[_CELLS] - below[-1]), np.exp(above[_CELLS] - below[-1]), time


def _estimates(
    drift: Numbers, leak: Numbers, threshold: Numbers, noise: Numbers, start: Numbers, lower: Numbers | None
) -> np.ndarray:
    leak = checked(leak, "leak")
    at_start = checked(drift, "drift") - leak * checked(start, "start")
    at_start, up, down = in_noise_units(at_start, threshold, noise, start, lower)
    return np.vectorize(_solve, otypes="ddd")(at_start, leak, up, down)


def ou_error_rate(
    drift: Numbers,
    leak: Numbers,
    threshold: Numbers,
    noise: Numbers = 1.0,
    start: Numbers = 0.0,
    lower: Numbers | None = None,
) -> np.ndarray:
    """The chance of choosing against the drift; at zero drift, of the lower threshold. Arguments broadcast.

    Examples:
        >>> print(jd.theory.ou_error_rate(drift=1.0, leak=0.2, threshold=1.0).round(3))
        0.113
    """
    upper_chance, lower_chance, _ = _estimates(drift, leak, threshold, noise, start, lower)
    return np.where(np.asarray(drift) >= 0, lower_chance, upper_chance)[()]


def ou_decision_time(
    drift: Numbers,
    leak: Numbers,
    threshold: Numbers,
    noise: Numbers = 1.0,
    start: Numbers = 0.0,
    lower: Numbers | None = None,
) -> np.ndarray:
    """The mean decision time; infinity if it is past float64's range. Arguments broadcast.

    Examples:
        >>> print(jd.theory.ou_decision_time(drift=1.0, leak=0.2, threshold=1.0).round(3))
        0.8
    """
    return _estimates(drift, leak, threshold, noise, start, lower)[2][()]
