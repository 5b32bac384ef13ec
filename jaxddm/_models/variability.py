"""What changes from one trial to the next."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._inputs import Nodes, Values, is_traced, per_node


class Variability(eqx.Module):
    """Trial-to-trial variation, as in Ratcliff's full DDM. Each size is a scalar, or one per node.

    Args:
        drift_sd: the standard deviation of a normal added to the drift (sv, or η).
        start_range: the full width of a uniform added to the start (sz).
        non_decision_range: the full width of a uniform added to the non-decision time (st).
        shared_drift: whether all nodes get the same normal, as when the stimulus is what varies.
            Otherwise every draw is independent.
    """

    drift_sd: Any = 0.0
    start_range: Any = 0.0
    non_decision_range: Any = 0.0
    shared_drift: bool = eqx.field(default=False, static=True)


def check_timing(non_decision: Any, variability: Any, nodes: Nodes) -> tuple[Values, Variability | None]:
    """Check the two arguments that every model takes."""
    delay = per_node(non_decision, nodes, "non_decision", bound="non-negative")
    if variability is None:
        return delay, None
    if not isinstance(variability, Variability):
        raise ValueError(f"variability is {variability!r}. Pass a jaxddm.Variability, or None.")
    names = ("drift_sd", "start_range", "non_decision_range")
    sizes = [per_node(getattr(variability, name), nodes, name, bound="non-negative") for name in names]
    if not is_traced(delay, sizes):
        for node in np.flatnonzero(np.broadcast_to(sizes[2] > 2 * delay, len(nodes)))[:1]:
            raise ValueError(
                f"non_decision_range is over twice non_decision at node {nodes[node]!r}, so times could be "
                "negative. Narrow the range or raise non_decision."
            )
        if not any(size.any() for size in sizes):
            return delay, None
    return delay, Variability(*sizes, shared_drift=bool(variability.shared_drift))


def changes_paths(variability: Variability | None) -> bool:
    if variability is None:
        return False
    sizes = (variability.drift_sd, variability.start_range)
    return is_traced(sizes) or any(np.any(size) for size in jax.tree.leaves(sizes))
