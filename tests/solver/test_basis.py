"""A node's small basis gives the slopes, in the weights, of the whole network's law."""

import networkx as nx
import numpy as np
import pytest
from scipy import linalg

import jaxddm as jd
from jaxddm._solver.projection import DEPTH, Bases
from jaxddm._stepping.request import Request

HEAVY = nx.barabasi_albert_graph(90, 2, seed=0)
nx.set_edge_attributes(HEAVY, {edge: 3.0 ** (index % 5) for index, edge in enumerate(HEAVY.edges)}, "weight")


def law(matrix, noise, drift, output, time):
    """The node's mean, its variance, and its covariance with a quarter of that time later. The leak is never 0."""
    decay = linalg.expm(-matrix * time)
    steady = linalg.solve_continuous_lyapunov(matrix, noise)
    covariance = steady - decay @ steady @ decay.T
    mean = np.linalg.solve(matrix, drift - decay @ drift)
    return output @ np.array([mean, covariance @ output, linalg.expm(-matrix * time / 4) @ covariance @ output]).T


@pytest.mark.parametrize(
    ("graph", "allowed"),
    [(nx.star_graph(60), 0.01), (nx.gnp_random_graph(90, 0.04, 1, directed=True), 0.01), (HEAVY, 0.05)],
    ids=["star", "directed", "heavy"],
)
def test_with_leaders_and_unequal_noise(graph, allowed):
    rng, size, node = np.random.default_rng(0), len(graph), 7
    model = jd.CoupledOU(graph, np.arange(size) % 9 == 3, 0.01, rng.uniform(0.5, 1.5, size))
    request = Request.of(model, [1.0])
    matrix, noise, drift = request.sde.matrix.dense(), np.diag(model.noise**2), request.sde.drift[:, 0]
    # Every edge changes, and so does one that is absent.
    links = 1e-5 * rng.normal(size=(4, size, size)) * (matrix * (1 - np.eye(size)))
    links[:, node, node + size // 2] += 1e-5 * rng.normal(size=4)

    def slopes(basis):
        basis = basis[basis.any(1)]
        rest = (basis @ noise @ basis.T, basis @ drift, basis[:, node], 3.0)
        changed = [law(basis @ (matrix + np.diag(each.sum(1)) - each) @ basis.T, *rest) for each in links]
        return changed - law(basis @ matrix @ basis.T, *rest)

    truth = slopes(np.eye(size))
    without, ours = (slopes(Bases(request, DEPTH, wanted).of(np.array([node]))[0]) for wanted in (False, True))
    assert (linalg.norm(ours - truth, axis=0) < allowed * linalg.norm(truth, axis=0)).all()
    assert linalg.norm(without - truth) > 3 * linalg.norm(ours - truth)
