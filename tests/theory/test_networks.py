import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxddm as jd
from jaxddm import theory
from tests.truth import NINE, OPTIMA, assert_close, graph_of, mean_and_se

PAPER = jd.CoupledDDM(NINE, 0.1)


def test_the_figures_of_the_nine_node_graph():
    np.testing.assert_allclose(theory.certainty(NINE)[[0, 1, 5]], [8.1, 4.263158, 1.603960], rtol=1e-6)
    np.testing.assert_allclose(theory.error_correlation(NINE)[[0, 1, 5]], [0.8774, 0.7614, 0.8683], atol=5e-5)


@given(st.integers(0, 999))
def test_certainty_is_networkxs_information_centrality_and_above_its_bound(seed):
    (graph,), rng = jd.graphs.erdos_renyi(1, seed=seed), np.random.default_rng(seed)
    nx.set_edge_attributes(graph, {edge: rng.uniform(0.2, 3) for edge in graph.edges}, "weight")
    n, by_node = len(graph), nx.information_centrality(graph, weight="weight")
    information = np.array([by_node[node] for node in graph])
    resistance = nx.effective_graph_resistance(graph, "weight", invert_weight=False)
    np.testing.assert_allclose(theory.information_centrality(graph), information)
    np.testing.assert_allclose(1 / theory.certainty(graph), (1 / (n * information) - resistance / n**2) / 2)
    assert theory.certainty_lower_bound(graph) <= theory.certainty(graph).min() * (1 + 1e-9)


@pytest.mark.parametrize(("graph", "leak"), [(graph_of("listeners"), 0), (graph_of("listeners"), 0.3), (NINE, 0.1)])
def test_certainty_is_one_over_the_steady_variance_of_the_error(graph, leak):
    variance = np.diag(theory.error_covariance(jd.CoupledOU(graph, 0.1, leak, noise=2.0), 200.0))
    np.testing.assert_allclose(variance, 4 / theory.certainty(graph, leak), rtol=1e-8)


def test_a_lone_leader_is_infinitely_certain():
    np.testing.assert_allclose(theory.certainty(nx.DiGraph([("follower", "leader")])), [1, np.inf])


@pytest.mark.parametrize(
    ("graph", "cause"), [(nx.empty_graph(2), "disconnected"), (nx.DiGraph([(0, 1), (0, 2)]), "no common root")]
)
def test_undefined_certainty_says_why(graph, cause):
    with pytest.raises(ValueError, match=cause):
        theory.certainty(graph)


def test_the_moments_and_the_error_correlation_are_those_of_euler_paths():
    rng, dt, steps, noise = np.random.default_rng(0), 0.002, 500, 1.5
    laplacian, mu = nx.laplacian_matrix(NINE).toarray(), theory.certainty(NINE)
    x, approximate = np.zeros((2, 10_000, 9))
    for _ in range(steps):
        kick = noise * np.sqrt(dt) * rng.standard_normal(x.shape)
        x, approximate = x + (0.1 - x @ laplacian) * dt + kick, approximate * (1 - mu / 2 * dt) + kick
    model = jd.CoupledDDM(NINE, 0.1, noise)
    centralized, error = theory.split(model, x)
    np.testing.assert_allclose(centralized[:, None] + error, x)
    euler = 6 * dt
    assert_close(*mean_and_se(x), theory.mean(model, 1.0), bias=euler)
    assert_close(*mean_and_se((x - 0.1) * (x[:, :1] - 0.1)), theory.covariance(model, 1.0)[0], bias=euler)
    assert_close(*mean_and_se(error**2), np.diag(theory.error_covariance(model, 1.0)), bias=euler)
    assert_close(*mean_and_se(approximate**2), theory.ou_error_variance(mu, 1.0, noise), bias=euler)
    correlation = np.diag(np.corrcoef(error.T, approximate.T), 9)
    assert_close(correlation, (1 - correlation**2) / 100, theory.error_correlation(NINE, 1.0))


def test_the_first_principal_component_is_the_network_mean():
    variances, directions = theory.principal_components(jd.CoupledDDM(NINE, 0.1, 2.0), 5.0)
    assert variances[0] == pytest.approx(4 * 5)
    np.testing.assert_allclose(directions[:, 0], 1 / 3)
    np.testing.assert_allclose(theory.mean(jd.CoupledOU(NINE, 0.1, 0.5), [2.0])[0], 0.2 * (1 - np.exp(-1)))


def test_the_rules_give_the_papers_thresholds():
    rules = {
        "wald": theory.wald_threshold(PAPER, 0.01),
        "bayes": theory.bayes_threshold(PAPER, 200),
        "reward": theory.reward_rate_threshold(PAPER, 0.5, 40, 60),
    }
    for name, rule in rules.items():
        np.testing.assert_allclose(rule.threshold, OPTIMA[name]["paper_rule_threshold"], atol=6e-4)
        assert "approximation" in str(rule)
    np.testing.assert_allclose(theory.k_bar([0.05, 0.1, 0.2, 0.5, 1]), [1.44, 1.39, 1.20, 0.85, 0.58], atol=5e-3)


@given(st.floats(0.05, 1), st.floats(0.3, 3), st.floats(1, 500))
def test_each_rule_is_the_best_for_the_corrected_prediction(drift, noise, stakes):
    model, per_node = jd.CoupledDDM(NINE, -drift, noise), stakes * np.linspace(1, 2, 9)
    for rule, criterion in (
        (theory.bayes_threshold(model, per_node), jd.BayesRisk(per_node)),
        (theory.reward_rate_threshold(model, 0.3, per_node, 5), jd.RewardRate(0.3, per_node, 5)),
    ):
        nearby = [
            theory.corrected_prediction(model, rule.threshold + s * rule.corrected_threshold) for s in (0, 0.01, -0.01)
        ]
        losses = [criterion._loss(each.error_rate, each.decision_time) for each in nearby]
        assert (losses[0] < np.minimum(*losses[1:])).all()
    np.testing.assert_allclose(theory.wald_threshold(model, 0.03).error_rate, 0.03)


def test_noise_only_rescales_the_rules():
    scaled = jd.CoupledDDM(NINE, 0.3, 3.0)
    np.testing.assert_allclose(theory.corrected_threshold(scaled, 9.0), 3 * theory.corrected_threshold(PAPER, 3.0))
    np.testing.assert_allclose(
        theory.bayes_threshold(scaled, 200).threshold, 3 * theory.bayes_threshold(PAPER, 200).threshold
    )


@pytest.mark.parametrize("threshold", [1.0, 3.0, 8.0])
def test_the_bounds_hold_for_the_reduced_model(threshold):
    model = jd.ReducedDDM(9, [8.1, 1.60396], 0.1)
    bounds, truth = theory.performance_bounds(model, threshold, k=3), jd.pde.solve(model, threshold)
    for field in ("error_rate", "decision_time"):
        low, high = getattr(bounds, field)
        assert ((low <= getattr(truth, field)) & (getattr(truth, field) <= high)).all()
    assert (theory.performance_bounds(model, threshold, k=5).probability > bounds.probability).all()


def test_the_lower_bound_stops_at_zero():
    bounds = theory.performance_bounds(PAPER, 1.0, k=3)
    assert (bounds.decision_time.low[5], bounds.error_rate.high[5]) == (0, 0.5)


def test_the_race_rule_keeps_its_promise_in_evidence_units():
    level = theory.race_threshold(3, 0.02, 2.0, 1.5)
    result = jd.simulate(jd.CoupledRace(nx.empty_graph(1), [2.0, 0, 0], 1.5), level)
    assert 0.01 < result.error_rate[0] / 3 < 0.02
