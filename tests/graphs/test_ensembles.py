import networkx as nx
import numpy as np
import pytest

from jaxddm import graphs


@pytest.mark.parametrize(
    "make", [graphs.erdos_renyi, graphs.watts_strogatz, graphs.barabasi_albert, graphs.geometric, graphs.regular]
)
def test_ensembles_are_connected_and_seeded(make):
    def edges(count, seed):
        return [list(graph.edges) for graph in make(count, (8, 12), seed=seed)]

    assert all(nx.is_connected(graph) and 8 <= len(graph) <= 12 for graph in make(20, (8, 12)))
    assert edges(6, 1)[:3] == edges(3, 1) != edges(3, 2)


def test_the_papers_recipe_has_uniform_sizes_and_its_edge_chance():
    counts = np.bincount([len(graph) for graph in graphs.erdos_renyi(800)])[3:]
    assert len(counts) == 8
    assert np.abs(counts - 100).max() < 4 * np.sqrt(100 * 7 / 8)
    edges = sum(graph.number_of_edges() for graph in graphs.erdos_renyi(400, 10, connected=False))
    expected = 400 * 45 * 1.1 * np.log(10) / 10
    assert abs(edges - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize(
    ("name", "nodes", "edges"), [("karate", 34, 78), ("ring:20", 20, 20), ("star:9", 9, 8), ("complete:6", 6, 15)]
)
def test_names_count_every_node(name, nodes, edges):
    graph = graphs.builtin(name)
    assert (len(graph), graph.size("weight")) == (nodes, edges)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: graphs.builtin("karat"), "Did you mean 'karate'"),
        (lambda: graphs.builtin("ring"), "ring:10"),
        (lambda: graphs.builtin("complete:100000"), "limit"),
        (lambda: graphs.regular(1, 5, 3), "No such graph"),
        (lambda: graphs.erdos_renyi(1, 30, 0.001), "connected=False"),
        (lambda: graphs.erdos_renyi(10**9), "limit"),
    ],
)
def test_impossible_graphs_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
