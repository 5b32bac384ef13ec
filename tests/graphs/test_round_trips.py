"""Random graphs, written by other libraries, come back as they were."""

import json

import igraph
import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jaxddm as jd

WORDS = ["007", "7", "NA", "null", "1e5", "=x", "true", "Zoë", "李", "a-b", "O'Neil", "nan", "x&y"]
PHRASES = [*WORDS, "a,b", "New York", "a;b", "50%"]
TEXTS = [*PHRASES, 'say "hi"', "<b>", "#1"]


def by_igraph(method):
    def write(graph, path):
        copy = igraph.Graph.from_networkx(graph, "name")
        copy.vs["label" if method == "write_gml" else "name"] = list(graph)
        if method == "write_pajek":
            copy.vs["id"] = list(graph)
        getattr(copy, method)(str(path))

    return write


def by_pandas(table, method, **options):
    return lambda graph, path: getattr(table(graph), method)(path, **options)


# Each one's suffix, the names that it can hold (None if it has only places), and whether it states the direction.
WRITERS = {
    "networkx graphml": (nx.write_graphml, "graphml", TEXTS, True),
    "networkx gexf": (nx.write_gexf, "gexf", TEXTS, True),
    "networkx gml": (nx.write_gml, "gml", TEXTS, True),
    "networkx pajek": (nx.write_pajek, "net", PHRASES, True),
    "networkx dot": (nx.nx_pydot.write_dot, "dot", PHRASES, True),
    "networkx json": (lambda g, p: p.write_text(json.dumps(nx.node_link_data(g, edges="edges"))), "json", TEXTS, True),
    "networkx edgelist": (nx.write_edgelist, "txt", WORDS, False),
    "networkx weighted": (nx.write_weighted_edgelist, "txt.bz2", WORDS, False),
    "networkx adjlist": (nx.write_adjlist, "txt", WORDS, False),
    "networkx multiline": (nx.write_multiline_adjlist, "txt", WORDS, False),
    "igraph graphml": (by_igraph("write_graphml"), "graphml", TEXTS, True),
    "igraph gml": (by_igraph("write_gml"), "gml", TEXTS, True),
    "igraph pajek": (by_igraph("write_pajek"), "net", PHRASES, True),
    "igraph ncol": (by_igraph("write_ncol"), "ncol", [name for name in WORDS if name.isascii()], False),
    "igraph dot": (by_igraph("write_dot"), "dot", PHRASES, True),
    "pandas edges": (by_pandas(nx.to_pandas_edgelist, "to_csv"), "csv", [*TEXTS, "two\nlines"], False),
    "pandas tabs": (by_pandas(nx.to_pandas_edgelist, "to_csv", sep="\t", index=False), "tsv", TEXTS, False),
    "pandas matrix": (by_pandas(nx.to_pandas_adjacency, "to_csv"), "csv", PHRASES, True),
    "pandas workbook": (by_pandas(nx.to_pandas_adjacency, "to_excel"), "xlsx", [n for n in TEXTS if n != "=x"], True),
    "scipy mtx": (lambda g, p: scipy.io.mmwrite(p, nx.to_scipy_sparse_array(g)), "mtx", None, True),
    "scipy mat": (lambda g, p: scipy.io.savemat(p, {"A": nx.to_scipy_sparse_array(g)}), "mat", None, True),
    "scipy npz": (lambda g, p: sp.save_npz(p, nx.to_scipy_sparse_array(g)), "npz", None, True),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("writer", WRITERS)
@given(seed=st.integers(0, 10**6), size=st.integers(4, 8), directed=st.booleans())
def test_a_graph_comes_back(tmp_path_factory, writer, seed, size, directed):
    (write, suffix, names, states_direction), rng = WRITERS[writer], np.random.default_rng(seed)
    graph = nx.gnp_random_graph(size, 0.3, seed, directed)
    nx.add_path(graph, range(size))
    for *_, data in graph.edges(data=True):
        data["weight"] = 1.0 if "adjlist" in writer else float(f"{10 ** rng.uniform(-12, 12):.{rng.integers(6)}e}")
    graph.edges[0, 1]["weight"] = 1.0
    if "adjlist" not in writer and graph.has_edge(1, 0) and directed:
        graph.edges[1, 0]["weight"] = 2.0
    labels = [str(name) for name in rng.permutation(names or WORDS)[:size]]
    graph, path = nx.relabel_nodes(graph, dict(enumerate(labels))), tmp_path_factory.mktemp("trip") / f"g.{suffix}"
    write(graph, path)
    found = jd.read_graph(path, directed=None if states_direction else directed)
    assert found.is_directed() == directed
    np.testing.assert_allclose(
        nx.to_numpy_array(found, labels if names else None), nx.to_numpy_array(graph), rtol=1e-12
    )
