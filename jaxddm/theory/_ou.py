"""Ornstein–Uhlenbeck (O-U) processes: the single model, and a node's error from the consensus."""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from .._base.inputs import checked
from .._base.types import Bounds, Floats, Numbers
from ._ddm import in_noise_units

# The single O-U model, dx = (β − θx) dt + σ dW, from its scale function and Green's function.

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


# The O-U error dε = −(μ/2) ε dt + σ dW from 0, and when it first passes a level. Arguments broadcast.


class UniformBound(NamedTuple):
    level: np.ndarray
    """Kσ/√μ."""
    one_sided: np.ndarray
    """At most the chance that the error has stayed below the level."""
    two_sided: np.ndarray
    """At most the chance that it has stayed within ± the level."""


def ou_error_variance(certainty: Numbers, time: Numbers, noise: Numbers = 1.0) -> np.ndarray:
    """σ²(1 − exp(−μt))/μ.

    Examples:
        >>> print(jd.theory.ou_error_variance(certainty=8.1, time=1.0).round(3))
        0.123
    """
    mu = checked(certainty, "certainty", "positive")
    noise = checked(noise, "noise", "positive")
    return -(noise**2) * np.expm1(-mu * checked(time, "time", "non-negative")) / mu


def _scaled(certainty: Numbers, threshold: Numbers, noise: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """log(2/μ), and z = η√(μ/2)/σ."""
    mu = checked(certainty, "certainty", "positive")
    return np.log(2 / mu), checked(threshold, "threshold", "positive") * np.sqrt(mu / 2) / checked(
        noise, "noise", "positive"
    )


def _exp(value: Floats) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(value)


def ou_passage_time(certainty: Numbers, threshold: Numbers, noise: Numbers = 1.0, *, log: bool = False) -> np.ndarray:
    """The mean time to first reach `threshold`: (2/μ)(√π φ(z) + 2ψ(z)), with z = η√(μ/2)/σ.

    The paper prints ψ for 2ψ. A time past float64's range is infinity; `log=True` is always finite.

    Examples:
        >>> print(jd.theory.ou_passage_time(certainty=2.0, threshold=2.0).round(3))
        56.594
    """
    log_unit, z = _scaled(certainty, threshold, noise)
    # √π φ + 2ψ = √π ∫ exp(τ²)(1 + erf τ) dτ, whose growing part is Dawson's integral.
    bounded = np.vectorize(lambda top: scipy.integrate.quad(special.erfcx, 0, min(top, 30))[0], otypes="d")(z)
    result = log_unit + z**2 + np.log(np.sqrt(np.pi) * (2 * special.dawsn(z) - bounded * np.exp(-(z**2))))
    return result if log else _exp(result)


def ou_passage_density(certainty: Numbers, threshold: Numbers, time: Numbers, noise: Numbers = 1.0) -> np.ndarray:
    """The exponential law exp(−t/T̄)/T̄, which the passage time approaches as the threshold grows.

    Examples:
        >>> print(jd.theory.ou_passage_density(certainty=2.0, threshold=1.0, time=1.0).round(3))
        0.193
    """
    log_mean = ou_passage_time(certainty, threshold, noise, log=True)
    return np.exp(-checked(time, "time", "non-negative") * _exp(-log_mean) - log_mean)


def ou_passage_bounds(certainty: Numbers, threshold: Numbers, noise: Numbers = 1.0, *, log: bool = False) -> Bounds:
    """The paper's bounds on `ou_passage_time`, which hold for the corrected mean too. The lower stops at 0.

    Examples:
        >>> print(jd.theory.ou_passage_bounds(certainty=2.0, threshold=2.0).low.round(3))
        26.6
    """
    log_unit, z = _scaled(certainty, threshold, noise)
    low = -np.expm1(-(z**2)) * (np.sqrt(np.pi) / (2 * z) + 1 / (4 * z**2)) - np.exp(-(z**2)) / 2
    with np.errstate(divide="ignore"):
        bounds = [log_unit + z**2 + np.log(np.maximum(factor, 0)) for factor in (low, 1.5 * np.sqrt(np.pi) * z)]
    return Bounds(*(bounds if log else map(_exp, bounds)))


def p_lower(k: Numbers, certainty: Numbers, time: Numbers) -> np.ndarray:
    """P_lower = exp(−t/T), where T is the lower bound on the time to reach Kσ/√μ. Noise cancels out.

    It rests on the exponential law, so K should be large. The paper scales T by μ/2 in place of 2/μ.

    Examples:
        >>> print(jd.theory.p_lower(k=4.0, certainty=2.0, time=10.0).round(3))
        0.99
    """
    mu = checked(certainty, "certainty", "positive")
    time = checked(time, "time", "non-negative")
    log_time = ou_passage_bounds(mu, checked(k, "k", "positive") / np.sqrt(mu), log=True).low
    return np.exp(-time * np.exp(np.minimum(-log_time, 600)))


def uniform_bound(k: Numbers, certainty: Numbers, time: Numbers, noise: Numbers = 1.0) -> UniformBound:
    """The level Kσ/√μ, and how likely the error is to stay inside it until `time`.

    Examples:
        >>> print(jd.theory.uniform_bound(k=4.0, certainty=2.0, time=10.0).level.round(3))
        2.828
    """
    chance = p_lower(k, certainty, time)
    level = np.asarray(k) * checked(noise, "noise", "positive") / np.sqrt(np.asarray(certainty))
    return UniformBound(level, chance, np.maximum(2 * chance - 1, 0))
