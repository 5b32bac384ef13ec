"""Joins a scheme's arrays with a boundary and a recorder."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from ..._base.arrays import scalar, single, staged
from ..._base.devices import Shape
from ..._base.inputs import key_words
from ..._base.types import Key
from ..._engine.boundary import Boundary, Bridge, TwoSided
from ..._engine.lanes import Job
from ..._engine.recorders import FirstPassage
from ..._models.sde import Conserved
from ..network.assembly import Assembly
from .deadline import Deadline
from .kernel import JointProcess
from .maximum import Peak, RunningMaximum
from .race import Race

# Gaps between thresholds that differ by less than this share are even, as far as float32 can tell.
_EVEN = 1e-6


class JointAssembly(Assembly):
    @property
    def moment(self) -> float:
        return self.request.scheme.moment

    def process(self, key: Key, boundary: Callable[[Bridge | None], Boundary | Peak] | None = None) -> JointProcess:
        dynamics, bridge = self.request.scheme.arrays(self.units)
        nodes, states = (
            each // self.bundle.members + self.units.extra for each in (self.nodes, self.request.flow.size)
        )
        process = JointProcess(
            dynamics=dynamics,
            boundary=(boundary or self._boundary)(bridge),
            variation=self.variation(),
            key=staged(self.bundle.each(key_words(key))),
            horizon=scalar(self.step.horizon),
            shape=Shape(self.request.levels, nodes, states, self.sde.channels),
        )
        return single(process)

    @property
    def _start(self) -> Float[Array, "nodes channels 1"]:
        return staged(self.units.padded(self.sde.start[: self.nodes] / self.units.unit[: self.nodes, None])[..., None])

    def _boundary(self, bridge: Bridge | None) -> Boundary:
        if self.request.purpose.at_deadline:
            return Deadline(scalar(self.step.horizon), self._start)
        if self.sde.choices.is_signed:
            return TwoSided(self.levels(), bridge)
        return Race(self.levels(), bridge, self._start)

    def peak(self, bridge: Bridge | None) -> Peak:
        assert bridge is not None
        return Peak(bridge, self._start[..., 0, :])


def by_passage(assembly: JointAssembly, key: Key, conserved: Conserved | None) -> Job:
    """Each threshold is tested in every step."""
    recorder = FirstPassage(assembly.pool(conserved), assembly.step.timed, assembly.sde.choices.is_signed)
    return Job.empty(assembly.process(key), recorder, assembly.bundle.shape)


def by_maximum(assembly: JointAssembly, key: Key, conserved: Conserved | None) -> Job:
    """Fixed and symmetric thresholds are tested against a running maximum."""
    given = assembly.units.padded(
        assembly.request.thresholds.initial[0] / assembly.units.unit[: assembly.nodes], axis=1
    )[..., None]
    # The thresholds are on the third axis from the end.
    levels = np.sort(given, -3)
    gaps = np.diff(levels, axis=-3)
    is_even = np.allclose(gaps, gaps.mean(-3, keepdims=True), _EVEN, 0)
    maximum = RunningMaximum(
        pool=assembly.pool(conserved),
        levels=staged(levels),
        density=staged(1 / np.maximum(gaps.mean(-3), 1e-30)) if is_even else None,
        places=staged(given.argsort(-3).argsort(-3)) if (np.diff(given, axis=-3) < 0).any() else None,
        horizon=scalar(assembly.step.horizon),
    )
    return Job.empty(assembly.process(key, assembly.peak), single(maximum), assembly.bundle.shape)
