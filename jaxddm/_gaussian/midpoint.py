"""The law of a path at mid-step, given both ends of the step. The bridge's correction is made from it.

The start x, the midpoint and the end y are jointly Gaussian. So given x and y the midpoint has a mean that is linear
in them, and a variance that depends on neither. Its *sag* is that mean less (x + y)/2.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.inputs import namespace
from .._base.types import Floats
from .transition import Transition, dot, relaxed

# A state is smooth if the noise that it hears is so many times its own. The end of its step then gives away the
# integral of its speakers' paths, which would be nothing like bridges, so their crossings are judged without it.
SMOOTH = 3.0

Gain = Callable[[Floats, Floats], Floats]
"""From the end's covariance, and its covariance with the midpoint, to the midpoint's regression on it."""


class Midpoint(NamedTuple):
    """Without drift, the sag is from_begin·x + from_end·y."""

    from_begin: Float[Floats, "*stack states states"]
    from_end: Float[Floats, "*stack states states"]
    gain: Float[Floats, "*stack states states"]
    variance: Float[Floats, "*stack states"]
    """Over that of a Brownian bridge of unit noise, which is a quarter of the step."""


def midpoint(half: Transition, whole: Transition, length: Floats | float, gain_of: Gain) -> Midpoint:
    """From the transitions over half of a step of this length, and over all of it.

    With P and Pₕ for their matrix exponentials, the mean is Pₕ·x + gain·(y − P·x).
    """
    assert half.covariance is not None and whole.covariance is not None
    shared = half.covariance + dot(half.decay, half.covariance)
    gain = gain_of(whole.covariance, shared)
    from_end = gain - np.eye(gain.shape[-1]) / 2
    from_begin = half.decay - dot(gain, whole.decay) - from_end
    explained = (gain * shared.mT).sum(-1)
    return Midpoint(from_begin, from_end, gain, 4 * (half.covariance.diagonal(0, -2, -1) - explained) / length)


# The same in closed form, for one mode that decays by `rate` in a step of unit length.


def mode_decay(rate: Floats) -> Floats:
    return namespace(rate).expm1(-rate)


def mode_sag(rate: Floats) -> Floats:
    """For each unit of x + y: (sech(rate/2) − 1)/2, written so that nothing overflows at a high rate."""
    return (2 * _left(rate / 2) / (1 + _left(rate)) - 1) / 2


def mode_drift_sag(rate: Floats) -> Floats:
    """For each unit of drift: (1 − sech(rate/2))/rate, since the mode then sags towards drift/rate, and not 0."""
    return rate * relaxed(rate, 0.5) ** 2 / (1 + _left(rate))


def mode_variance(rate: Floats) -> Floats:
    """tanh(rate/2)/(rate/2)"""
    return 2 * relaxed(rate) / (1 + _left(rate))


def _left(rate: Floats) -> Floats:
    return namespace(rate).exp(-rate)
