"""Bounded confidence, built as a user would build a model of their own."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.inputs import per_node
from .._base.types import Floats, Graph, PerNode
from .._equation.schedule import require_constant
from .._equation.variability import Variability
from ..graphs._network import Network, Topology, as_network
from .custom import CustomModel


class _Drift(eqx.Module):
    adjacency: Floats
    drift: Floats
    confidence: Floats

    def __call__(self, x: Array, time: Array) -> Array:
        gap = x[None, :] - x[:, None]
        heard = jnp.abs(gap) < jnp.reshape(self.confidence, (-1, 1))
        return self.drift + (self.adjacency * heard * gap).sum(1)


class BoundedConfidence(CustomModel):
    """A coupled DDM in which a node hears only neighbours whose evidence is within `confidence` of its own.

    `confidence` takes a scalar, one value per node, or a dict; infinity gives the coupled DDM. The
    other arguments are `CoupledDDM`'s.
    """

    _command = "bounded-confidence"

    def __init__(
        self,
        graph: Graph,
        drift: PerNode,
        confidence: PerNode,
        noise: PerNode = 1.0,
        start: PerNode = 0.0,
        *,
        weight: str | None = "weight",
        non_decision: PerNode = 0.0,
        variability: Variability | None = None,
    ) -> None:
        network = as_network(graph, weight)
        if isinstance(confidence, float):
            confidence = min(confidence, float(np.finfo(np.float32).max))
        field = _Drift(
            network.adjacency().dense(),
            per_node(require_constant(drift, "BoundedConfidence"), network.nodes, "drift"),
            per_node(confidence, network.nodes, "confidence", bound="positive"),
        )
        super().__init__(field, network.nodes, noise, start, non_decision=non_decision, variability=variability)

    def _argument(self, name: str) -> object:
        assert isinstance(self.drift, _Drift)
        if name == "graph":
            network = as_network(self.drift.adjacency)
            ends = network.topology
            return Network(Topology(self.nodes, ends.listeners, ends.speakers, ends.directed), network.weights)
        return getattr(self.drift if name in ("drift", "confidence") else self, name)
