"""Steps that have a linear model's own Gaussian law."""

import math

import numpy as np

from .._common.types import Values
from .._engine.dynamics import Bend, LinearStep, Piecewise
from .._engine.operators import Operator
from .._equation.flow import Flow
from .._equation.variability import changes_paths
from . import matrices
from .base import Scheme, Stepper
from .bias import Features, Length, Scales, Sizes, bridged_bias
from .pushes import Pushes
from .units import Units


class Conditioned(Scheme):
    """For any linear model."""

    def arrays(self, units: Units) -> Stepper:
        return linear_stepper(units, matrices.from_conditioning(units.flow, units.dt))

    def bias(self, dt: Length, scales: Scales, features: Features) -> np.ndarray:
        sizes, (seen, hidden) = Sizes.of(dt, scales), (each * dt for each in scales.exposure)
        # A node whose noise comes mostly from its neighbours has a large bend and a smooth path. What a step can
        # miss of that grows only in proportion to the bend.
        missed = sizes.bend * (0.0004 + 0.001 * np.minimum(sizes.bend, 10 * np.maximum(sizes.relaxation, 1)))
        missed += 0.001 * seen**2 + 0.0002 * seen**4 + 0.03 * np.sqrt(hidden * sizes.relaxation)
        return _with_the_rest(sizes, missed, dt, scales, features)


class Spectral(Scheme):
    """For a reversible model: from its eigenvectors, or if it is sparse as polynomials in its matrix."""

    def arrays(self, units: Units) -> Stepper:
        if self.sparse:
            return linear_stepper(units, matrices.from_polynomials(units.flow, units.dt, min(units.tolerance, 0.01)))
        return linear_stepper(units, matrices.from_spectrum(units.flow, units.dt))

    def bias(self, dt: Length, scales: Scales, features: Features) -> np.ndarray:
        sizes = Sizes.of(dt, scales)
        return _with_the_rest(sizes, 0.0004 * sizes.bend + 0.00006 * sizes.bend**4, dt, scales, features)

    def longest_stable(self, flow: Flow) -> float:
        return 50 / max(flow.fastest_bound, 1e-300) if self.sparse else math.inf


def _with_the_rest(sizes: Sizes, missed: np.ndarray, dt: Length, scales: Scales, features: Features) -> np.ndarray:
    """`missed` is what the bridge's correction misses, as a shift of the threshold."""
    own = sizes.reach * missed + sizes.residual_sag + (sizes.misordering if features.grouped else 0)
    return own + bridged_bias(dt, scales, features)


def linear_stepper(units: Units, step: matrices.StepMatrices) -> Stepper:
    varies, pushes = changes_paths(units.variability), Pushes(units.flow, units.dt)

    def operator(matrix: Values) -> Operator:
        return matrices.as_operator(matrix, units.flow.size + units.extra)

    def piecewise(values: Values) -> Piecewise:
        return Piecewise(pushes.edges, units.padded(values, axis=1))

    push, bend, bridge = pushes.averaged(), None, None
    if step.even is not None:
        push, sag = pushes.exact(step.integral, step.drift_sag, step.even, step.odd)
        bend = Bend(
            even=operator(step.even),
            odd=None if step.odd is None else operator(step.odd),
            offset=piecewise(sag),
            per_drift=operator(step.drift_sag) if varies else None,
        )
        bridge = units.bridge(step.variance, step.pull)
    dynamics = LinearStep(
        decay=operator(step.decay),
        push=piecewise(push),
        mix=operator(step.mix),
        per_drift=operator(step.integral) if varies else None,
        bend=bend,
        may_grow=units.flow.may_grow,
    )
    return Stepper(dynamics, bridge)
