"""What changes from one trial to the next."""

from typing import cast

import equinox as eqx
import numpy as np

from .._base.inputs import is_traced, per_node
from .._base.per_trial import PerTrial, as_rows, varying
from .._base.types import Floats, Nodes, PerNode


class Variability(eqx.Module):
    """Trial-to-trial variation, as in Ratcliff's full DDM. Each size is a scalar, or one per node.

    Args:
        drift_sd: the standard deviation of a normal added to the drift (sv, or η).
        start_range: the full width of a uniform added to the start (sz).
        non_decision_range: the full width of a uniform added to the non-decision time (st).
        shared_drift: whether all nodes get the same normal, as when the stimulus is what varies.
            Otherwise every draw is independent.
    """

    drift_sd: Floats
    start_range: Floats
    non_decision_range: Floats
    shared_drift: bool = eqx.field(static=True)

    def __init__(
        self,
        drift_sd: PerNode = 0.0,
        start_range: PerNode = 0.0,
        non_decision_range: PerNode = 0.0,
        shared_drift: bool = False,
    ) -> None:
        # They become arrays when a model, which knows its nodes, checks them.
        self.drift_sd = cast(Floats, drift_sd)
        self.start_range = cast(Floats, start_range)
        self.non_decision_range = cast(Floats, non_decision_range)
        self.shared_drift = shared_drift


def check_timing(
    non_decision: PerNode | PerTrial, variability: Variability | None, nodes: Nodes
) -> tuple[Floats, Variability | None]:
    """Check the two arguments that every model takes."""
    delay = varying(non_decision, nodes, "non_decision", "non-negative")
    if variability is None:
        return delay, None
    if not isinstance(variability, Variability):
        raise ValueError(f"variability is {variability!r}. Pass a jaxddm.Variability, or None.")
    names = ("drift_sd", "start_range", "non_decision_range")
    sizes = [per_node(getattr(variability, name), nodes, name, bound="non-negative") for name in names]
    if not is_traced(delay, sizes):
        for node in np.flatnonzero(np.broadcast_to(sizes[2] > 2 * as_rows(delay).min(0), len(nodes)))[:1]:
            raise ValueError(
                f"non_decision_range is over twice non_decision at node {nodes[node]!r}, so times could be "
                "negative. Narrow the range or raise non_decision."
            )
        if not any(size.any() for size in sizes):
            return delay, None
    return delay, Variability(*sizes, shared_drift=bool(variability.shared_drift))


def delay_range_of(variability: Variability | None) -> Floats | None:
    return (
        variability.non_decision_range if variability is not None and np.any(variability.non_decision_range) else None
    )


def varies(size: Floats) -> bool:
    """Or, once traced, might."""
    return is_traced(size) or bool(np.any(size))


def changes_paths(variability: Variability | None) -> bool:
    return variability is not None and (varies(variability.drift_sd) or varies(variability.start_range))
