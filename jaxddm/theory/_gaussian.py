"""The Gaussian law of a linear model's evidence, with no thresholds."""

from typing import NamedTuple

import numpy as np

from .._base.inputs import checked
from .._base.types import Numbers
from .._gaussian.flow import Flow
from .._models.base import Model, check_model
from .._models.coupled import OnNetwork
from .._models.parameters import changes_paths
from ..graphs._consensus import consensus_weights


class Components(NamedTuple):
    variances: np.ndarray
    """Largest first."""
    directions: np.ndarray
    """[nodes, components], each of length 1."""


class Split(NamedTuple):
    centralized: np.ndarray
    error: np.ndarray


def _moments(model: Model, time: Numbers) -> tuple[np.ndarray, np.ndarray]:
    sde = check_model(model)._sde()
    times = checked(time, "time", "non-negative")
    nodes = len(model.nodes)
    if not sde.is_linear or changes_paths(model.variability):
        raise ValueError(
            f"This {type(model).__name__} has no Gaussian law. Use a DDM, O-U or race model without variability, "
            "or simulate it with jaxddm.paths."
        )
    flow = Flow(sde)
    means, covariances = map(np.array, zip(*map(flow.moments, times.flat), strict=True))
    means = sde.choices.shown(means[:, :nodes])
    return means.reshape(times.shape + means.shape[1:]), covariances[:, :nodes, :nodes].reshape(
        *times.shape, nodes, nodes
    )


def mean(model: Model, time: Numbers) -> np.ndarray:
    """E[x(t)]: [nodes], after any axes of `time`, and with a last axis for the alternatives of a race.

    It is βt for the plain coupled DDM, and β(1 − exp(−θt))/θ with a leak.

    Examples:
        >>> print(jd.theory.mean(model, time=10.0)[0].round(3))
        1.0
    """
    return _moments(model, time)[0]


def covariance(model: Model, time: Numbers) -> np.ndarray:
    """Cov(x(t)): [nodes, nodes], after any axes of `time`; in a race, of any one alternative.

    On an undirected graph it is σ² Σ_p u_p u_pᵀ (1 − exp(−2(λ_p + θ)t))/(2(λ_p + θ)).

    Examples:
        >>> print(jd.theory.covariance(model, time=10.0)[0, 0].round(3))
        1.235
    """
    return _moments(model, time)[1]


def principal_components(model: Model, time: Numbers) -> Components:
    """Of `covariance`. For the plain coupled DDM the first is the network mean, of variance σ²t.

    Examples:
        >>> print(jd.theory.principal_components(model, time=10.0)[0][0].round(3))
        10.0
    """
    variances, directions = np.linalg.eigh(covariance(model, time))
    directions = directions[..., ::-1]
    return Components(variances[..., ::-1], directions * np.where(directions.sum(-2, keepdims=True) < 0, -1, 1))


def _consensus(model: Model) -> np.ndarray:
    if not isinstance(model, OnNetwork):
        raise ValueError(f"A {type(model).__name__} has no graph to take a consensus over. Pass a coupled model.")
    return consensus_weights(model.network, "The centralized process")


def split(model: Model, evidence: Numbers) -> Split:
    """Evidence [..., nodes] as the centralized process [...] plus each node's error [..., nodes].

    The centralized process is the network mean; on a directed graph, the mean that the flow conserves.

    Examples:
        >>> print(jd.theory.split(model, evidence=range(9))[0].round(3))
        4.0
    """
    weights = _consensus(model)
    evidence = checked(evidence, "evidence")
    if evidence.shape[-1:] != weights.shape:
        raise ValueError(f"evidence has shape {evidence.shape}. Put the {len(weights)} nodes on its last axis.")
    centralized = evidence @ weights
    return Split(centralized, evidence - centralized[..., None])


def error_covariance(model: Model, time: Numbers) -> np.ndarray:
    """The covariance of `split`'s error. Its diagonal tends to σ²/μ.

    Examples:
        >>> print(jd.theory.error_covariance(model, time=10.0)[0, 0].round(3))
        0.123
    """
    away = np.eye(len(model.nodes)) - _consensus(model)
    return away @ covariance(model, time) @ away.T
