"""Steps that have a linear model's own Gaussian law."""

import math

import numpy as np

from .._base.arrays import staged
from .._base.types import Floats
from .._engine.operators import Operator
from .._gaussian.flow import Flow
from .._models.parameters import changes_paths
from . import matrices
from .base import Scheme, Stepper
from .bias import Features, Length, Scales, Sizes, Terms, bridged_terms
from .dynamics import Bend, LinearStep, Piecewise
from .pushes import Pushes
from .sparse import LONGEST_RELAXATION
from .units import Units

# What the bridge's correction misses, as a shift of the threshold in one step's noise. These are envelopes, as in
# `bias.py`: for each unit of bend; for its fourth power, if modes are independent, and otherwise for its square.
_BEND = 0.0004
_BEND_FOURTH = 0.00006
_BEND_SQUARED = 0.001
# A node whose noise comes mostly from its neighbours has a large bend and a smooth path. What a step can miss of that
# grows only in proportion to the bend, once it is past so many times the relaxation.
_SMOOTH_BEND = 10
# For what listeners learn of the path in a step: its square and its fourth power; and for those that are left out.
_SEEN_SQUARED = 0.001
_SEEN_FOURTH = 0.0002
_HIDDEN = 0.03


class Conditioned(Scheme):
    """For any linear model."""

    def arrays(self, units: Units) -> Stepper:
        return linear_stepper(units, matrices.from_conditioning(units.flow, units.dt))

    def terms(self, dt: Length, scales: Scales, features: Features) -> Terms:
        sizes = Sizes.of(dt, scales)
        seen, hidden = (each * dt for each in scales.exposure)
        bend = np.minimum(sizes.bend, _SMOOTH_BEND * np.maximum(sizes.relaxation, 1))
        own: Terms = {
            "bend": sizes.reach * sizes.bend * (_BEND + _BEND_SQUARED * bend),
            "listeners": sizes.reach * (_SEEN_SQUARED * seen**2 + _SEEN_FOURTH * seen**4),
            "quiet listeners": sizes.reach * _HIDDEN * np.sqrt(hidden * sizes.relaxation),
        }
        return own | sizes.misordering(features) | bridged_terms(dt, scales, features)


class Spectral(Scheme):
    """For a reversible model: from its eigenvectors, or if it is sparse as polynomials in its matrix."""

    def arrays(self, units: Units) -> Stepper:
        if self.sparse:
            # A step that the user gave may be far out already, which is no reason for a rough series.
            return linear_stepper(units, matrices.from_polynomials(units.flow, units.dt, min(units.tolerance, 0.01)))
        return linear_stepper(units, matrices.from_spectrum(units.flow, units.dt))

    def terms(self, dt: Length, scales: Scales, features: Features) -> Terms:
        sizes = Sizes.of(dt, scales)
        own: Terms = {"bend of modes": sizes.reach * (_BEND * sizes.bend + _BEND_FOURTH * sizes.bend**4)}
        return own | sizes.misordering(features) | bridged_terms(dt, scales, features)

    def longest_stable(self, flow: Flow) -> float:
        return LONGEST_RELAXATION / max(flow.fastest_bound, 1e-300) if self.sparse else math.inf


def linear_stepper(units: Units, step: matrices.StepMatrices) -> Stepper:
    varies = changes_paths(units.variability)
    pushes = Pushes(units.flow, units.dt)

    def operator(matrix: matrices.Matrix) -> Operator:
        return matrices.as_operator(matrix, units.extra)

    def piecewise(values: Floats) -> Piecewise:
        return Piecewise(staged(units.flow.bundle.each(pushes.edges)), staged(units.padded(values, axis=1)))

    push = pushes.averaged()
    bend = None
    bridge = None
    if (sag := step.sag) is not None:
        push, offset = pushes.exact(step.integral, sag)
        bend = Bend(
            even=operator(sag.even),
            odd=None if sag.odd is None else operator(sag.odd),
            offset=piecewise(offset),
            per_drift=operator(sag.per_drift) if varies else None,
        )
        bridge = units.bridge(sag.variance, sag.pull)
    dynamics = LinearStep(
        decay=operator(step.decay),
        push=piecewise(push),
        mix=operator(step.mix),
        per_drift=operator(step.integral) if varies else None,
        bend=bend,
        may_grow=units.flow.may_grow,
    )
    return Stepper(dynamics, bridge)
