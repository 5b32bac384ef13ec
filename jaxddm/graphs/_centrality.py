"""How far each node's evidence strays from the consensus."""

import numpy as np
import scipy.linalg

from .._common.inputs import list_nodes
from .._common.types import Floats
from . import _long_run
from ._network import Network


def consensus_weights(network: Network, what: str) -> np.ndarray:
    """Each node's share in the one consensus, which `what` needs."""
    roots = _long_run.roots(network)
    if len(roots) > 1:
        examples = list_nodes([network.nodes[root[0]] for root in roots])
        if network.topology.components.any():
            cause = "the graph is disconnected"
            fix = "Take one component at a time"
        else:
            cause = "the graph has no common root"
            fix = "Add an edge so that one group hears the other"
        raise ValueError(
            f"{what} is undefined because {cause}: {len(roots)} groups never hear one another (those of "
            f"nodes {examples}), so their evidence drifts apart without bound. {fix}."
        )
    return _long_run.influence(network)


def error_variance(network: Network, leak: Floats | float = 0.0) -> np.ndarray:
    """The steady variance of x_k − vᵀx at unit noise, where vᵀx is the consensus."""
    weights = consensus_weights(network, "The certainty index")
    laplacian = network.laplacian().dense()
    size = len(weights)
    if not network.topology.directed:
        rates, modes = np.linalg.eigh(laplacian)
        return (modes[:, 1:] ** 2 / (2 * (rates[1:] + leak))).sum(1)
    # The error has no part along the consensus, so damping that direction changes nothing, and it
    # makes the Lyapunov equation regular.
    consensus = np.outer(np.ones(size), weights)
    away = np.eye(size) - consensus
    damped = laplacian + leak * np.eye(size) + np.abs(laplacian).max() * consensus
    variance = np.diag(scipy.linalg.solve_continuous_lyapunov(damped, away @ away.T))
    return np.where(weights == 1, 0.0, variance)
