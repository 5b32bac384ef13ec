import networkx as nx
import numpy as np
import pandas
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import jaxddm as jd
from tests.truth import CASES, NINE, ONE, assert_matches, single_ddm


@pytest.mark.parametrize(
    ("graph", "keywords", "message"),
    [
        (nx.Graph(), {}, "empty"),
        (nx.Graph([("a", "b", {"weight": -1})]), {}, "edge 'a' - 'b' has weight -1"),
        (nx.Graph([("a", "b", {"weight": np.nan})]), {}, "edge 'a' - 'b' has weight nan"),
        (nx.Graph([("a", "b", {"weight": "heavy"})]), {}, "has weight 'heavy'"),
        (np.array([[0, 1], [np.inf, 0]]), {}, "edge 1 - 0 has weight inf"),
        (np.ones((2, 3)), {}, "square"),
        ("karate", {}, "read_graph"),
        (NINE, {"noise": [1] * 8 + [-1]}, "noise is -1 at node 9"),
        (NINE, {"start": [0, 0]}, "2 values, but there are 9 nodes"),
        (NINE, {"start": {1: 0}}, "no value for node 2"),
        (NINE, {"start": {"1": 0}}, "'1', which is not a node"),
        (NINE, {"start": "low"}, "real numbers"),
        (NINE, {"weight": "strength"}, "No edge has the attribute 'strength'"),
        (NINE, {"variability": jd.Variability(non_decision_range=1)}, "could be negative"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(graph, keywords, message):
    with pytest.raises(ValueError, match=message):
        jd.CoupledDDM(graph, 0.1, **keywords)


def test_weights_are_used_ignored_or_added():
    weighted, plain = nx.karate_club_graph(), jd.graphs.karate()
    assert jd.CoupledDDM(weighted, 0.1).network.weights.sum() == 231
    assert (
        jd.CoupledDDM(weighted, 0.1, weight=None).network.weights.sum()
        == jd.CoupledDDM(plain, 0.1).network.weights.sum()
        == 78
    )
    with pytest.warns(UserWarning, match="1 repeated edges were merged by adding"):
        assert jd.CoupledDDM(nx.MultiGraph([(0, 1), (1, 0)]), 0.1).network.weights == [2]


def test_a_series_is_read_by_label_and_the_model_keeps_its_own_copy():
    drift = pandas.Series({"b": 2.0, "a": 1.0})
    values = np.array([1.0, 2.0])
    models = [jd.CoupledDDM(nx.Graph([("a", "b")]), each) for each in (drift, values)]
    values[0] = 5
    np.testing.assert_array_equal([model.drift for model in models], [[1, 2], [1, 2]])
    with pytest.raises(AttributeError):
        models[0].drift = 0.0


@given(st.integers(2, 8), st.integers(0, 999), st.booleans(), st.booleans())
def test_the_correct_choice_is_the_sign_of_the_long_run_mean(size, seed, directed, leaky):
    rng = np.random.default_rng(seed)
    graph = nx.gnp_random_graph(size, 0.3, seed, directed)
    drift, leak = rng.normal(size=size), leaky * rng.integers(0, 2, size)
    adjacency = nx.to_numpy_array(graph)
    system = np.block([[adjacency - np.diag(adjacency.sum(1) + leak), drift[:, None]], [np.zeros(size + 1)]])
    late = scipy.linalg.expm(1e7 * system)[:size, -1]
    np.testing.assert_array_equal(jd.CoupledOU(graph, drift, leak)._correct(), np.sign(late))


def test_at_zero_mean_drift_the_lower_threshold_is_the_error():
    assert (jd.CoupledDDM(nx.path_graph(3), [0.1, 0.2, -0.3])._correct() == 1).all()


def test_leak_zero_is_the_ddm():
    leaky, plain = (jd.sample(model, 2.0, 500) for model in (jd.CoupledOU(NINE, 0.1, 0.0), jd.CoupledDDM(NINE, 0.1)))
    np.testing.assert_array_equal(leaky.time, plain.time)


def test_a_leak_for_each_node_agrees_with_the_reference():
    leak = np.linspace(0, 0.8, 9)
    truth = jd.reference.simulate(NINE, 0.3, 1.0, leak=leak, trials=6_000)
    assert_matches(jd.simulate(jd.CoupledOU(NINE, 0.3, leak), 1.0), truth)


def test_a_threshold_out_of_reach_is_refused_or_cut_off():
    model = jd.CoupledOU(NINE, 0.1, 1.0)
    with pytest.raises(ValueError, match="out of practical reach"):
        jd.simulate(model, 6.0)
    with pytest.warns(jd.DoubtfulResultWarning, match="undecided"):
        assert (jd.simulate(model, 6.0, 100, max_time=20.0).undecided == 1).all()


def test_the_centralized_model_is_one_ddm_with_less_noise():
    centre = jd.CoupledDDM(NINE, 0.1, noise=2.0).centralized()
    assert_matches(jd.simulate(centre, 3.0), single_ddm(0.1, 3.0, 2 / 3))
    root = jd.CoupledDDM(nx.DiGraph([("follower", "leader")]), {"follower": 0, "leader": 0.7}).centralized()
    assert (root.drift, root.noise) == (0.7, 1)


def test_the_reduced_model_has_every_node_at_once():
    result = jd.simulate(jd.CoupledDDM(NINE, 0.1).reduced(), 3.0, 60_000)
    assert result.nodes == tuple(NINE)
    assert_matches(result, CASES["reduced_node1"], at=0)
    assert_matches(result, CASES["reduced_node6"], at=5)
    assert jd.CoupledOU(NINE, 0.1, 0.1).reduced().certainty[5] == pytest.approx(1.885692)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jd.CoupledDDM(nx.empty_graph(2), 0.1), "disconnected"),
        (jd.CoupledDDM(ONE, 0.1), "two or more"),
        (jd.CoupledDDM(nx.path_graph(2), [0, 1]), "same drift"),
    ],
)
def test_the_reduction_says_what_it_needs(model, message):
    with pytest.raises(ValueError, match=message):
        model.reduced()
