"""How far each node's evidence strays from the consensus."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._base.bundle import Bundle
from .._base.inputs import list_nodes
from .._base.types import Floats
from . import _long_run
from ._network import Network, disjoint_union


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


def _by_modes(laplacian: Floats, leak: Floats | float) -> np.ndarray:
    """Every mode but the consensus settles at a variance of 1/(2·rate). It takes a stack of graphs too."""
    rates, modes = np.linalg.eigh(laplacian)
    return (modes[..., 1:] ** 2 / (2 * (rates[..., None, 1:] + leak))).sum(-1)


def small_error_variances(networks: Sequence[Network]) -> Float[np.ndarray, "networks nodes"]:
    """As `error_variance`, for undirected networks of one size. It is NaN for one that is disconnected."""
    bundle = Bundle((len(networks),))
    union = disjoint_union(networks)
    connected = np.ptp(bundle.apart(union.topology.components), axis=1) == 0
    variances = np.full((len(networks), len(networks[0].nodes)), np.nan)
    variances[connected] = _by_modes(union.laplacian().dense(bundle)[connected], 0.0)
    return variances


def error_variance(network: Network, leak: Floats | float = 0.0) -> np.ndarray:
    """The steady variance of x_k − vᵀx at unit noise, where vᵀx is the consensus."""
    weights = consensus_weights(network, "The certainty index")
    laplacian = network.laplacian().dense()
    size = len(weights)
    if not network.topology.directed:
        return _by_modes(laplacian, leak)
    # The error has no part along the consensus, so damping that direction changes nothing, and it
    # makes the Lyapunov equation regular.
    consensus = np.outer(np.ones(size), weights)
    away = np.eye(size) - consensus
    damped = laplacian + leak * np.eye(size) + np.abs(laplacian).max() * consensus
    variance = np.diag(scipy.linalg.solve_continuous_lyapunov(damped, away @ away.T))
    return np.where(weights == 1, 0.0, variance)
