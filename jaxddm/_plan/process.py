"""Assembles the engine's process for a model and a step."""

import equinox as eqx
import jax
import numpy as np

from .._common.inputs import namespace
from .._common.types import Values
from .._engine.boundary import Boundary, Bridge, Deadline, TwoSided
from .._engine.estimators import Readout
from .._engine.lanes import Job
from .._engine.levels import FixedLevels, Levels, MovingLevels
from .._engine.loop import Process, Shape
from .._engine.maximum import Peak, RunningMaximum
from .._engine.operators import Pool
from .._engine.race import Race
from .._engine.staging import staged
from .._engine.variation import Variation
from .._equation.flow import Flow, dot
from .._equation.sde import SDE, Conserved
from .._equation.variability import changes_paths
from .._models.base import Model
from .._models.thresholds import Thresholds
from .._schemes.units import Units, scalar, single
from .step import Step


class Assembly:
    """With `size`, the model is padded to so many nodes."""

    def __init__(self, model: Model, sde: SDE, flow: Flow, step: Step, size: int | None = None) -> None:
        self.model, self.sde, self.flow, self.step = model, sde, flow, step
        self.nodes = len(model.nodes)
        extra = 0 if size is None else size - self.nodes
        self.units = Units(sde, flow, model.variability, self.nodes, extra, step.dt, step.tolerance, step.horizon)

    def process(self, thresholds: Thresholds | None, key: Values) -> Process:
        """Without thresholds, every node chooses at the horizon."""
        dynamics, bridge = self.step.scheme.arrays(self.units)
        count = 1 if thresholds is None else thresholds.initial.shape[1]
        shape = Shape(count, self.nodes + self.units.extra, self.flow.size + self.units.extra, self.sde.drift.shape[1])
        process = Process(
            dynamics=dynamics,
            boundary=self._boundary(thresholds, bridge),
            variation=self.variation(),
            key=key,
            horizon=scalar(self.step.horizon),
            shape=shape,
        )
        return single(process)

    def with_maximum(self, job: Job, thresholds: Thresholds) -> Job:
        """The same job, with its fixed and symmetric thresholds tested against a running maximum."""
        assert isinstance(job.process, Process)
        unit, boundary = self.units.unit[: self.nodes], job.process.boundary
        assert isinstance(boundary, TwoSided) and boundary.bridge is not None
        levels = self.units.padded(thresholds.initial[0] / unit, axis=1)[..., None]
        places = levels.argsort(0).argsort(0) if (np.diff(levels, axis=0) < 0).any() else None
        levels = np.sort(levels, 0)
        gaps = np.diff(levels, axis=0)
        density = 1 / np.maximum(gaps.mean(0), 1e-30) if np.allclose(gaps, gaps.mean(0), 1e-6, 0) else None
        maximum = single(
            RunningMaximum(
                pool=job.recorder.pool,
                levels=staged(levels),
                density=density,
                places=places,
                horizon=job.process.horizon,
            )
        )
        peak = single(Peak(boundary.bridge, self.units.column(self.sde.start[: self.nodes, 0] / unit)))
        return eqx.tree_at(lambda job: (job.process.boundary, job.recorder), job, (peak, maximum))

    def pool(self, conserved: Conserved | None) -> Pool | None:
        if conserved is None:
            return None
        component = self.units.padded(conserved.component) if conserved.component.any() else None
        return single(Pool(self.units.padded(self._pool_weights(conserved)), component))

    def readout(
        self, conserved: Conserved | None, correct: Values, posterior: Values, quorums: tuple[int, ...] = ()
    ) -> Readout:
        dt, variability = self.step.dt, self.model.variability
        drift = variance = np.ones(self.nodes)
        if conserved is not None:
            weights, component = self._pool_weights(conserved), conserved.component
            shared = weights if self.sde.correlation is None else dot(self.sde.correlation, weights)
            drift = _total(weights * self.flow.drifts[0, :, 0] * dt**0.5, component)[: self.nodes]
            variance = _total(weights * shared, component)[: self.nodes]
        varies = variability is not None and bool(np.any(variability.non_decision_range))
        return single(
            Readout(
                correct=self.units.column(correct),
                moment=scalar(self.step.scheme.moment),
                delay=self.units.column(self.model.non_decision / dt),
                delay_range=self.units.column(variability.non_decision_range / dt) if variability and varies else None,
                pooled_drift=self.units.column(drift),
                evidence=self.units.column(2 * abs(drift) / variance),
                posterior=self.units.padded(posterior, axis=1)[..., None],
                quorums=quorums,
            )
        )

    def _pool_weights(self, conserved: Conserved) -> Values:
        """Scaled by each component's noise, so that the sums stay of the order of the states."""
        weights = conserved.weights * self.sde.noise
        return weights / _total(abs(weights), conserved.component)

    def _boundary(self, thresholds: Thresholds | None, bridge: Bridge | None) -> Boundary:
        start, unit = self.sde.start[: self.nodes], self.units.unit[: self.nodes, None]
        offsets = self.units.padded(start / unit)[..., None]
        if thresholds is None:
            return Deadline(scalar(self.step.horizon), offsets)
        levels = self.levels(thresholds)
        return Race(levels, bridge, offsets) if self.sde.is_race else TwoSided(levels, bridge)

    def levels(self, thresholds: Thresholds) -> Levels:
        origin = staged(np.zeros((self.nodes, 1))) if self.sde.is_race else self.sde.start[: self.nodes]
        unit = self.units.unit[: self.nodes, None]
        if thresholds.moving is None:
            return FixedLevels(self.units.padded((thresholds.initial[..., None] - origin) / unit, axis=2))
        return MovingLevels(thresholds.moving, origin, unit, scalar(self.step.dt))

    def variation(self) -> Variation | None:
        variability = self.model.variability
        if variability is None or not changes_paths(variability):
            return None
        sizes = (variability.drift_sd * self.step.dt / self.units.unit, variability.start_range / self.units.unit)
        drift_sd, start_range = (self.units.column(size)[..., None] for size in sizes)
        return Variation(drift_sd, start_range, variability.shared_drift)


def _total(values: Values, component: np.ndarray) -> Values:
    """For each state, the sum over its component."""
    if namespace(values) is np:
        return np.bincount(component, values)[component]
    return jax.ops.segment_sum(values, component, int(component.max()) + 1)[component]
