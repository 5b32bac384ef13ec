"""What `load` opens is drawn as the result was, and a picture says what it shows."""

import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxddm as jd
from jaxddm import plot
from tests.truth import DATA, NINE

GRAPH = nx.path_graph([r"$\nonsense$", (0, 1), 3])
MODEL = jd.CoupledDDM(GRAPH, 0.3)


def drawn(function, *arguments, **keywords):
    figure = Figure()
    ax = function(*arguments, ax=figure.add_subplot(), **keywords)
    figure.draw_without_rendering()
    numbers = [line.get_xydata() for line in ax.lines] + [each.get_array() for each in ax.collections]
    numbers += [patch.get_path().vertices for patch in ax.patches]
    words = [ax.get_title(), *(text.get_text() for text in ax.texts)]
    return np.concatenate([np.ravel(each) for each in numbers if each is not None]), words


CASES = {
    "network": (lambda: jd.simulate(MODEL, 1.0, 2_000), lambda result, ax: plot.network(GRAPH, result, ax=ax)),
    "centrality": (lambda: jd.simulate(MODEL, 1.0, 2_000), plot.centrality),
    "tradeoff": (lambda: jd.tradeoff(MODEL, [2.0, 1.0], 2_000), plot.tradeoff),
    "samples": (lambda: jd.sample(MODEL, 1.0, 500), plot.times),
    "solution": (lambda: jd.solve(MODEL, 1.0), plot.times),
    "design": (lambda: jd.choose_links(MODEL, jd.BayesRisk(20.0), 1, 1.0), plot.design),
}


@pytest.mark.parametrize("case", CASES)
def test_a_saved_result_is_drawn_alike(tmp_path, case):
    make, draw = CASES[case]
    result = make()
    numbers, words = drawn(draw, result)
    assert words[0].startswith("CoupledDDM on 3 nodes: drift 0.3, noise 1")
    for suffix in (".nc", ".csv"):
        result.save(path := tmp_path / f"saved{suffix}")
        again = drawn(draw, jd.load(path))
        np.testing.assert_allclose(again[0], numbers, rtol=1e-4, atol=1e-9)
        assert again[1] == words


def test_means_alone_have_no_times_to_draw():
    with pytest.raises(ValueError, match="holds means"):
        plot.times(jd.simulate(MODEL, 1.0, 2_000).to_xarray())


def test_a_saved_result_has_its_intervals(tmp_path):
    result = jd.simulate(MODEL, 1.0, 2_000)
    result.save(tmp_path / "r.csv")
    saved = jd.load(tmp_path / "r.csv")
    ends = [f"{name}_{end}" for name in ("error_rate", "decision_time") for end in ("lower", "upper")]
    np.testing.assert_allclose([saved[name] for name in ends], np.concatenate(result.interval()))


def test_an_earlier_release_s_file_is_drawn():
    saved = jd.load(DATA / "format-2/result.csv")
    numbers = drawn(plot.centrality, saved, field="decision_time")[0]
    assert set(saved["decision_time"].values.flat) <= set(numbers)


def test_a_large_graph_s_hubs_are_named():
    graph = nx.relabel_nodes(nx.barabasi_albert_graph(200, 2, seed=0), "n{}".format)
    words = drawn(plot.network, graph, np.arange(200))[1]
    assert max(graph, key=graph.degree) in words and len(words) <= 11


def test_nodes_that_a_symmetry_exchanges_share_a_label_and_a_line():
    curve = jd.solve(jd.CoupledDDM(NINE, 0.1), thresholds=[1.0, 2.0])
    assert "6, 7, 8, 9" in drawn(plot.centrality, curve)[1]
    assert len(plot.tradeoff(curve, ax=Figure().add_subplot()).lines) == 3
