"""A model in the engine's units, which depend on the step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import staged
from .._base.bundle import PerMember
from .._base.inputs import namespace, spread
from .._base.types import Floats
from .._engine.boundary import Bridge
from .._gaussian.flow import Flow
from .._models.parameters import Variability
from .._models.sde import SDE


@dataclass(frozen=True)
class Units:
    sde: SDE
    flow: Flow
    variability: Variability | None
    nodes: int
    extra: int
    """Isolated nodes that decide at once, added so that graphs of several sizes share a kernel."""
    dt: PerMember
    tolerance: PerMember
    horizon: PerMember
    """In steps. Under jit, this and the step may be tracers."""

    @cached_property
    def node_dt(self) -> Floats | float:
        return self.flow.bundle.at_nodes(self.dt, self.nodes)

    @cached_property
    def unit(self) -> Floats:
        """Each state's noise in one step."""
        return self.sde.noise * self.node_dt**0.5

    def padded(self, values: Floats, axis: int = 0, fill: float = 0) -> Floats:
        """Along the nodes' `axis`. The members of a bundle are parted here, and come first."""
        widths = [(0, 0)] * len(self.flow.bundle.shape)
        widths += [(0, self.extra if index == axis else 0) for index in range(values.ndim)]
        values = self.flow.bundle.apart(values, axis)
        return namespace(values).pad(values, widths, constant_values=fill) if self.extra else values

    def column(self, values: Floats, fill: float = 0) -> Float[Array, "nodes 1"]:
        return staged(self.padded(spread(values, self.nodes), fill=fill)[..., None])

    def bridge(self, variance: Floats, pull: Floats) -> Bridge:
        return Bridge(self.column(1 / variance[: self.nodes], fill=1), self.column(pull[: self.nodes]))

    def brownian_bridge(self) -> Bridge:
        return self.bridge(np.ones(self.nodes), np.zeros(self.nodes))
