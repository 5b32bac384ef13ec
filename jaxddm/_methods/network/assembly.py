"""The parts of a whole network's job that do not depend on how it is stepped, in the engine's units."""

import numpy as np
from jaxtyping import Bool

from ..._base.arrays import scalar, single, staged
from ..._base.types import Floats
from ..._engine.decisions import Readout
from ..._engine.levels import FixedLevels, Levels, MovingLevels
from ..._engine.pool import NetworkPool, Pool
from ..._engine.variation import Drawn
from ..._gaussian.transition import dot
from ..._models.parameters import changes_paths, delay_range_of
from ..._models.sde import Conserved
from ..._request.request import Request
from ..._schemes.units import Units
from .method import Step


class Assembly:
    def __init__(self, request: Request, step: Step, size: int | None = None) -> None:
        """With `size`, each network is padded to so many nodes."""
        self.request = request
        self.step = step
        self.model = request.model
        self.sde = request.sde
        self.nodes = request.nodes
        self.bundle = request.bundle
        extra = 0 if size is None else size - self.nodes // self.bundle.members
        variability = self.model.variability
        self.units = Units(
            self.sde, request.flow, variability, self.nodes, extra, step.dt, step.tolerance, step.horizon
        )

    def levels(self) -> Levels:
        thresholds = self.request.thresholds
        origin = self.sde.choices.origin(self.sde.start[: self.nodes])
        unit = self.units.unit[: self.nodes, None]
        if thresholds.moving is None:
            return FixedLevels(staged(self.units.padded((thresholds.initial[..., None] - origin) / unit, axis=2)))
        return MovingLevels(thresholds.moving, staged(origin), staged(unit), scalar(self.step.dt))

    def variation(self) -> Drawn | None:
        variability = self.model.variability
        if variability is None or not changes_paths(variability):
            return None
        drift_sd = self.units.column(variability.drift_sd * self.step.dt / self.units.unit)
        start_range = self.units.column(variability.start_range / self.units.unit)
        return Drawn(drift_sd[..., None], start_range[..., None], variability.shared_drift)

    def pool(self, conserved: Conserved | None) -> Pool | None:
        if conserved is None:
            return None
        # Each member numbers its own components from 0.
        own = conserved.component - self.bundle.at_nodes(self.bundle.apart(conserved.component)[..., 0], self.nodes)
        component = staged(self.units.padded(own)) if self.bundle.agreed(self.bundle.most(own) > 0) else None
        return single(NetworkPool(staged(self.units.padded(self._pool_weights(conserved))), component))

    def _pool_weights(self, conserved: Conserved) -> Floats:
        """Scaled by each component's noise, so that the sums stay of the order of the states."""
        weights = conserved.weights * self.sde.noise
        return weights / conserved.total(abs(weights))

    @property
    def moment(self) -> float:
        """Where in its step a decision is put, unless that is drawn. By default a step ends at the decision."""
        return 0.0

    def readout(self, conserved: Conserved | None, posterior: Bool[Floats, "thresholds nodes"]) -> Readout:
        dt = self.units.node_dt
        drift = variance = np.ones(self.nodes)
        if conserved is not None:
            weights = self._pool_weights(conserved)
            shared = weights if self.sde.correlation is None else dot(self.sde.correlation, weights)
            drift = conserved.total(weights * self.request.flow.drifts[0, :, 0] * dt**0.5)[: self.nodes]
            variance = conserved.total(weights * shared)[: self.nodes]
        delay_range = delay_range_of(self.model.variability)
        return single(
            Readout(
                correct=self.units.column(self.request.correct),
                moment=staged(self.bundle.each(self.moment)),
                delay=self.units.column(self.model.non_decision / dt),
                delay_range=None if delay_range is None else self.units.column(delay_range / dt),
                pooled_drift=self.units.column(drift),
                evidence=self.units.column(2 * abs(drift) / variance),
                posterior=staged(self.units.padded(posterior, axis=1)[..., None]),
                quorums=tuple(self.request.groups.values()),
            )
        )
