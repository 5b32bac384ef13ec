"""The consensus that Laplacian flow reaches, and how far each node's evidence strays from it."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Float
from scipy.sparse import csgraph, linalg

from .._base.bundle import Bundle
from .._base.inputs import list_nodes
from .._base.types import Floats
from ._network import Network, disjoint_union

# Where Laplacian flow takes a network in the long run.


def root_components(network: Network) -> list[np.ndarray]:
    """The groups of nodes that hear one another and nobody else."""
    if not network.topology.directed:
        return _members(network.topology.components)
    adjacency = network.adjacency().sparse()
    total, group = csgraph.connected_components(adjacency, connection="strong")
    listeners, speakers = adjacency.nonzero()
    closed = np.ones(total, bool)
    closed[group[listeners][group[listeners] != group[speakers]]] = False
    members = _members(group)
    return [members[index] for index in np.flatnonzero(closed)]


def _members(group: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])


def influence(network: Network) -> np.ndarray:
    """Weights v with vᵀL = 0 that sum to 1 over each root: each node's share in its consensus."""
    if not network.topology.directed:
        component = network.topology.components
        return 1 / np.bincount(component)[component]
    laplacian = network.laplacian().sparse()
    weights = np.zeros(len(network.nodes))
    for root in root_components(network):
        block = laplacian[root][:, root]
        rest = _solve(block[1:, 1:].T, -block[[0], 1:].toarray()[0])
        weights[root] = np.r_[1.0, rest] / (1 + rest.sum())
    return weights


def evidence_sign(network: Network, drift: np.ndarray, leak: np.ndarray) -> np.ndarray:
    """The sign of each node's mean evidence in the long run, with +1 for zero. `drift` may have several columns."""
    signs = np.where(drift >= 0, 1, -1).reshape(len(drift), -1)
    if (mixed := np.ptp(signs, axis=0) > 0).any():
        signs[:, mixed] = _mixed_signs(network, drift.reshape(signs.shape)[:, mixed], leak)
    return signs.reshape(drift.shape)


def _mixed_signs(network: Network, drift: np.ndarray, leak: np.ndarray) -> np.ndarray:
    matrix = network.laplacian().plus_diagonal(leak).sparse()
    # Roots without leak grow for ever, and carry their listeners along; all else settles.
    weights = influence(network)
    growth = np.zeros(drift.shape)
    growing = np.zeros(len(drift), bool)
    for root in root_components(network):
        if not leak[root].any():
            growth[root] = weights[root] @ drift[root]
            growing[root] = True
    rest = np.flatnonzero(~growing)
    inner = matrix[rest][:, rest]
    heard = -matrix[rest]
    value = growth / np.abs(drift).max(0)
    value[rest] = _solve(inner, heard @ value)
    settles = _solve(inner, heard @ growing.astype(float)) < 1e-12
    level = _solve(inner, drift[rest])
    value[rest[settles]] = level[settles] / np.abs(level).max(0, initial=1e-300)
    return np.where(value < -1e-11, -1, 1)


def _solve(matrix: sp.sparray, right: np.ndarray) -> np.ndarray:
    if not len(right):
        return right
    matrix = sp.csc_array(matrix)
    if len(right) > 2000:
        # Elimination fills in on large random graphs, which is just where iteration is quick.
        scale = sp.diags_array(1 / matrix.diagonal())
        columns = right.reshape(len(right), -1).T
        found = [linalg.lgmres(matrix, column, M=scale, rtol=1e-13, maxiter=100) for column in columns]
        if not any(failed for _, failed in found):
            return np.transpose([solution for solution, _ in found]).reshape(right.shape)
    return linalg.splu(matrix).solve(right)


# How far each node's evidence strays from the consensus.


def consensus_weights(network: Network, what: str) -> np.ndarray:
    """Each node's share in the one consensus, which `what` needs."""
    roots = root_components(network)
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
    return influence(network)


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
