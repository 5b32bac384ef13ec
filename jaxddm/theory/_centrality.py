"""Properties of a graph: how certain each node is, and how well the O-U error mimics the true one."""

import numpy as np

from .._base.inputs import checked, number
from .._base.types import Graph, Numbers
from .._gaussian.transition import relaxed
from ..graphs._consensus import consensus_weights, error_variance
from ..graphs._network import Network, as_network


def certainty(graph: Graph, leak: float = 0.0, *, weight: str | None = "weight") -> np.ndarray:
    """The node certainty index μ, or with a leak μ̂: 1/μ_k = Σ_{p≥2} u_kp²/(2(λ_p + θ)).

    It is defined at unit noise: a node's steady error has variance σ²/μ. On a directed graph the error
    is taken from the consensus of the common root, through a Lyapunov equation. A node that is the
    whole root has no error, and infinite certainty.

    Examples:
        >>> print(jd.theory.certainty(graph)[[0, 1, 5]].round(3))
        [8.1   4.263 1.604]
    """
    with np.errstate(divide="ignore"):
        return 1 / error_variance(as_network(graph, weight), number(leak, "leak", "non-negative"))


def _undirected(graph: Graph, weight: str | None, what: str) -> Network:
    network = as_network(graph, weight)
    if network.topology.directed or len(network.nodes) < 2:
        raise ValueError(f"{what} needs an undirected graph of two or more nodes. For this one, use `certainty`.")
    consensus_weights(network, what)
    return network


def information_centrality(graph: Graph, *, weight: str | None = "weight") -> np.ndarray:
    """One over the sum of a node's effective resistances to all others. It ranks nodes as μ does.

    This is networkx's scaling; Stephenson and Zelen's is n times as large.

    Examples:
        >>> print(jd.theory.information_centrality(graph)[0].round(3))
        0.107
    """
    variance = error_variance(_undirected(graph, weight, "Information centrality"))
    return 1 / (2 * (len(variance) * variance + variance.sum()))


def certainty_lower_bound(graph: Graph, *, weight: str | None = "weight") -> float:
    """2nλ₂/(n − 1), which no node's μ is below.

    Examples:
        >>> round(jd.theory.certainty_lower_bound(graph), 3)
        0.859
    """
    rates = np.linalg.eigvalsh(_undirected(graph, weight, "The bound on certainty").laplacian().dense())
    return float(2 * len(rates) * rates[1] / (len(rates) - 1))


def error_correlation(graph: Graph, time: Numbers | None = None, *, weight: str | None = "weight") -> np.ndarray:
    """The correlation of each node's true error with the O-U error driven by the same noise.

    In the steady state, the default, it is μ_k Σ_{p≥2} u_kp²/(λ_p + μ_k/2), whatever the noise level.
    The paper prints another formula, which is wrong. With `time`, its axes come before the nodes'.

    Examples:
        >>> print(jd.theory.error_correlation(graph)[0].round(3))
        0.877
    """
    rates, modes = np.linalg.eigh(_undirected(graph, weight, "The error correlation").laplacian().dense())
    rates = rates[1:]
    shares = modes[:, 1:] ** 2
    mu = 1 / (shares / (2 * rates)).sum(1, keepdims=True)
    times = np.asarray(100 / rates[0]) if time is None else checked(time, "time", "positive")
    shared, own, approximate = (
        (weights * relaxed(rate, times[..., None, None])).sum(-1)
        for weights, rate in ((shares, rates + mu / 2), (shares, 2 * rates), (1, mu))
    )
    return shared / np.sqrt(own * approximate)
