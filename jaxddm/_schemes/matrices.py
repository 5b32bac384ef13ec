"""The matrices of one exact step, in the engine's units."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import staged
from .._base.bundle import PerMember
from .._base.inputs import namespace
from .._base.types import Floats
from .._engine.operators import Chebyshev, Dense
from .._gaussian.flow import Flow
from .._gaussian.transition import (
    SMOOTH,
    Transition,
    dot,
    midpoint,
    mode_decay,
    mode_drift_sag,
    mode_sag,
    mode_variance,
    relaxed,
)
from .sparse import Polynomial, Series, as_sparse

Matrix = Floats | Polynomial


class Sag(NamedTuple):
    """Given x and y, the two ends of a step, the path sags by even·(x + y) + odd·(y − x) + per_drift·drift."""

    even: Matrix
    odd: Floats | None
    """Zero, and so left out, when the model is reversible."""
    per_drift: Matrix
    variance: Float[Floats, "states"]
    """At mid-step, over a Brownian bridge's."""
    pull: Float[Floats, "states"]
    """The share of a state's own displacement that is gone at mid-step."""


class StepMatrices(NamedTuple):
    """y = x + decay·x + integral·drift + mix·normals."""

    decay: Matrix
    mix: Matrix
    integral: Matrix
    sag: Sag | None


def _mode_mix(rate: Floats) -> Floats:
    return relaxed(2 * rate) ** 0.5


def from_spectrum(flow: Flow, dt: PerMember) -> StepMatrices:
    """For a reversible model, whose modes are independent: a function of the matrix is that function of each rate."""
    rates, modes = flow.spectrum
    rates = (rates.T * dt).T

    def of(function: Callable[[Floats], Floats]) -> Floats:
        return dot(modes * function(rates)[..., None, :], modes.mT)

    even = of(mode_sag)
    variance = dot(modes**2, mode_variance(rates)[..., None]).ravel()
    sag = Sag(even, None, of(mode_drift_sag), variance, -2 * even.diagonal(0, -2, -1).ravel())
    return StepMatrices(of(mode_decay), of(_mode_mix), of(relaxed), sag)


def _gain(flow: Flow, covariance: Floats, shared: Floats) -> Floats:
    """Of each state's midpoint on its own end, and on those of the states that are not smooth."""
    xp = namespace(covariance)
    eye = np.eye(flow.size)
    smooth = flow.heard > SMOOTH
    # First on the rough states alone: of the midpoints, and of the ends.
    rough = xp.where(smooth | smooth[:, None], eye, covariance)
    gain, heard = xp.split(xp.linalg.solve(rough, xp.concatenate([shared, covariance], 1) * ~smooth[:, None]).T, 2)
    # Then a smooth state adds what its own end has to say beyond those.
    news = xp.where(smooth, covariance.diagonal() - (heard * covariance).sum(1), 1)
    own = smooth * (shared.diagonal() - (gain * covariance).sum(1)) / news
    return gain + own[:, None] * (eye - heard)


def from_conditioning(flow: Flow, dt: Floats | float) -> StepMatrices:
    """For any linear model, traced or not."""
    half = Transition(*flow.over(dt / 2))
    whole = half.doubled()
    assert half.integral is not None and whole.integral is not None and whole.covariance is not None
    xp = namespace(whole.decay)
    middle = midpoint(half, whole, dt, partial(_gain, flow))
    even = (middle.from_end + middle.from_begin) / 2
    sag = Sag(
        even=even,
        odd=(middle.from_end - middle.from_begin) / 2,
        per_drift=(half.integral - dot(middle.gain, whole.integral)) / dt,
        variance=middle.variance,
        pull=-2 * xp.diag(even if flow.correlation is None else dot(even, flow.correlation)),
    )
    return StepMatrices(whole.decay, xp.linalg.cholesky(whole.covariance / dt), whole.integral / dt, sag)


def from_euler(flow: Flow, dt: float) -> StepMatrices:
    eye = np.eye(flow.size)
    mix = eye if flow.correlation is None else np.linalg.cholesky(flow.correlation)
    return StepMatrices(-flow.dense * dt, mix, eye, None)


def from_polynomials(flow: Flow, dt: float, tolerance: float) -> StepMatrices:
    """For a large reversible model: the same functions of the rate as `from_spectrum`, as Chebyshev series."""
    series = Series(flow.sparse * dt, max(flow.fastest_bound * dt, 1e-9))
    # An error in the step is repeated in each of a trial's hundreds of steps. The sag is itself a small correction.
    in_step = tolerance / 200
    in_sag = tolerance / 20
    variance, even = series.diagonals([mode_variance, mode_sag])
    sag = Sag(series.of(mode_sag, in_sag), None, series.of(mode_drift_sag, in_sag), variance, -2 * even)
    # An error in the decay acts on rates, and so is held against the largest.
    decay = series.of(mode_decay, min(series.top, 1) * in_step)
    return StepMatrices(decay, series.of(_mode_mix, in_step), series.of(relaxed, in_step), sag)


def as_operator(matrix: Matrix, extra: int) -> Dense | Chebyshev:
    """The engine's form of a matrix, with `extra` rows and columns of zeros if it is dense."""
    if isinstance(matrix, Polynomial):
        return Chebyshev(as_sparse(matrix.scaled), staged(matrix.coefficients))
    return Dense(namespace(matrix).pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, extra)] * 2))
