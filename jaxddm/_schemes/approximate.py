"""Heun's step, for a drift that has no exact one, and Euler's, for comparison with the textbooks."""

import numpy as np

from .._engine.dynamics import Piecewise
from .._engine.heun import HeunStep, LinearSlope, UserSlope
from .._equation.flow import Flow
from . import matrices
from .base import Scheme, Stepper
from .bias import Features, Length, Scales, Sizes, bridged_bias
from .exact import linear_stepper
from .pushes import Pushes
from .units import Units, scalar


class _Explicit(Scheme):
    def longest_stable(self, flow: Flow) -> float:
        fastest = flow.spectrum[0].max() if flow.is_reversible and not self.sparse else flow.fastest_bound
        return 2 / max(fastest, 1e-300)

    def _dynamics(self, units: Units, corrected: bool) -> HeunStep:
        sde, dt = units.sde, scalar(units.dt)
        if sde.field is not None:
            jumps = np.array(self.jumps) / dt if self.jumps else None
            return HeunStep(UserSlope(sde.field, sde.start, units.unit[:, None], dt), None, jumps, corrected)
        pushes, slope = Pushes(units.flow, units.dt), LinearSlope(matrices.as_sparse(units.flow.sparse * units.dt))
        return HeunStep(slope, Piecewise(pushes.edges, pushes.averaged()), None, corrected)


class Heun(_Explicit):
    method = "heun"

    @property
    def jumps(self) -> tuple[float, ...]:
        return self.sde.jumps

    def arrays(self, units: Units) -> Stepper:
        return Stepper(self._dynamics(units, corrected=True), units.brownian_bridge())

    def bias(self, dt: Length, scales: Scales, features: Features) -> np.ndarray:
        reach, bend, relaxation, sag, soon = sizes = Sizes.of(dt, scales)
        own = reach * bend * (0.06 * np.minimum(np.sqrt(bend), 2) + 0.01 * reach) + 0.15 * relaxation**2
        own += reach * 0.7 * sag * soon + (sizes.misordering if features.grouped else 0)
        return own + bridged_bias(dt, scales, features)


class Euler(_Explicit):
    method = "euler"
    moment = 1.0

    def arrays(self, units: Units) -> Stepper:
        if self.sparse or units.sde.field is not None:
            return Stepper(self._dynamics(units, corrected=False), None)
        return linear_stepper(units, matrices.from_euler(units.flow, units.dt))

    def bias(self, dt: Length, scales: Scales, features: Features) -> np.ndarray:
        reach, bend, relaxation, *_ = Sizes.of(dt, scales)
        # A walk that is only looked at between steps overshoots by −ζ(½)/√(2π) of one step's noise.
        overshoot = 0.5826 * reach + 0.5 * reach * bend * np.maximum(reach, bend > 2 * relaxation)
        return np.expm1(np.minimum(overshoot, 50)) + 0.25 * relaxation + (dt / scales.side_time).max(0)
