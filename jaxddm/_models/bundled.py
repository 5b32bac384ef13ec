"""Which models can be planned in one bundle, and the model that holds them all."""

from collections.abc import Hashable, Sequence

import numpy as np

from .._equation.schedule import Schedule
from ..graphs._network import disjoint_union
from .base import Model
from .coupled import CoupledDDM, CoupledOU

# A larger network's trials take far longer than its plan, and are mostly run node by node.
MOST_NODES = 64


def likeness(model: Model) -> Hashable | None:
    """Equal for models that may share a bundle; None for one that is planned alone.

    A bundle's law comes from each member's eigenvectors, so it must be reversible, steady, and free of growth.
    """
    if not (type(model) is CoupledDDM or type(model) is CoupledOU) or isinstance(model.drift, Schedule):
        return None
    if model.network.topology.directed or model.noise.ndim or model.variability is not None:
        return None
    signs = frozenset((model.drift >= 0).flat)
    if len(model.nodes) > MOST_NODES or len(signs) > 1 or model._leak.min() < 0:
        return None
    # The loudest noise, the correct choice, and whether any sum is conserved are found for the bundle as a whole.
    return type(model), len(model.nodes), float(model.noise), signs, bool(model._leak.any())


def bundled(models: Sequence[Model]) -> Model:
    """Of models that have one `likeness`."""
    arguments = models[0]._arguments()
    arguments["graph"] = disjoint_union([vars(model)["network"] for model in models])
    for name in arguments.keys() - {"graph", "noise", "variability"}:
        table = np.empty((len(models), len(models[0].nodes)))
        for row, model in zip(table, models, strict=True):
            row[:] = vars(model)[name]
        arguments[name] = table.ravel()
    return type(models[0])(**arguments)
