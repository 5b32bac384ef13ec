"""Heun's step, for a drift that has no exact one, and Euler's, for comparison with the textbooks."""

import numpy as np

from .._base.arrays import scalar, staged
from .._gaussian.flow import Flow
from . import matrices
from .base import Scheme, Stepper
from .bias import Features, Length, Scales, Sizes, Terms, bridged_terms
from .dynamics import Piecewise
from .exact import linear_stepper
from .heun import HeunStep, LinearSlope, UserSlope
from .pushes import Pushes
from .sparse import as_sparse
from .units import Units

# Envelopes, as in `bias.py`, for a bridge that knows nothing of the bend or the sag, and for a step of order two.
_ROOT_BEND = 0.06
_BEND_REACH = 0.01
_RELAXATION_SQUARED = 0.15
# A parabola's mean height is two thirds of its greatest.
_WHOLE_SAG = 0.7
# A walk that is only looked at between steps overshoots by −ζ(½)/√(2π) of one step's noise.
_OVERSHOOT = 0.5826


class _Explicit(Scheme):
    def longest_stable(self, flow: Flow) -> float:
        fastest = flow.spectrum[0].max() if flow.is_reversible and not self.sparse else flow.fastest_bound
        # Both steps multiply a mode by more than 1 in size past this.
        return 2 / max(fastest, 1e-300)

    def _dynamics(self, units: Units, corrected: bool) -> HeunStep:
        sde = units.sde
        dt = scalar(units.dt)
        if sde.field is not None:
            jumps = staged(np.array(self.jumps) / dt) if self.jumps else None
            return HeunStep(
                UserSlope(sde.field, staged(sde.start), staged(units.unit[:, None]), dt), None, jumps, corrected
            )
        pushes = Pushes(units.flow, units.dt)
        slope = LinearSlope(as_sparse(units.flow.sparse * units.dt))
        return HeunStep(slope, Piecewise(staged(pushes.edges), staged(pushes.averaged())), None, corrected)


class Heun(_Explicit):
    stepping = "heun"

    @property
    def jumps(self) -> tuple[float, ...]:
        return self.sde.jumps

    def arrays(self, units: Units) -> Stepper:
        return Stepper(self._dynamics(units, corrected=True), units.brownian_bridge())

    def terms(self, dt: Length, scales: Scales, features: Features) -> Terms:
        reach, bend, relaxation, sag, soon = sizes = Sizes.of(dt, scales)
        own: Terms = {
            "plain bridge": reach * bend * (_ROOT_BEND * np.minimum(np.sqrt(bend), 2) + _BEND_REACH * reach),
            "Heun's step": _RELAXATION_SQUARED * relaxation**2,
            "unseen sag": reach * _WHOLE_SAG * sag * soon,
        }
        return own | sizes.misordering(features) | bridged_terms(dt, scales, features)


class Euler(_Explicit):
    stepping = "euler"
    moment = 1.0

    def arrays(self, units: Units) -> Stepper:
        if self.sparse or units.sde.field is not None:
            return Stepper(self._dynamics(units, corrected=False), None)
        return linear_stepper(units, matrices.from_euler(units.flow, units.dt))

    def terms(self, dt: Length, scales: Scales, features: Features) -> Terms:
        reach, bend, relaxation, *_ = Sizes.of(dt, scales)
        overshoot = _OVERSHOOT * reach + 0.5 * reach * bend * np.maximum(reach, bend > 2 * relaxation)
        return {
            # An error rate is exponential in the threshold. The cap only keeps it finite.
            "overshoot": np.expm1(np.minimum(overshoot, 50)),
            # Euler's settled variance is too large by half of the relaxation, and its deviation by half of that.
            "Euler's step": 0.25 * relaxation,
            "whole steps": (dt / scales.side_time).max(0),
        }
