"""Nodes that see each other's choices."""

import json

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxddm as jd
from jaxddm._results.files import save
from tests.truth import DATA, NINE, assert_close, assert_matches, mean_and_se, single_ddm

CASES = json.loads((DATA / "social.json").read_text())
QUICK = ("pair_kick", "clique_drift")
PAIR = nx.path_graph(2)


def fading(time):
    return 0.9 - 0.1 * time


@pytest.mark.parametrize(
    "name", [each if each in QUICK else pytest.param(each, marks=pytest.mark.slow) for each in CASES]
)
def test_it_gives_the_independent_values(name):
    case = CASES[name]
    graph = nx.empty_graph(case["graph"]["nodes"], nx.DiGraph if case["graph"]["directed"] else nx.Graph)
    graph.add_weighted_edges_from(case["graph"]["edges"])
    values = {key: case[key] for key in ("drift", "kick", "social_drift", "exponent") if key in case}
    result = jd.simulate(
        jd.SocialDDM(graph, **values | ({"kick": fading} if "kick_slope" in case else {})), case["threshold"]
    )
    assert_matches(result, case)
    assert_close(result.time_by_rank, result.time_by_rank_se, case["time_by_rank"], case["time_by_rank_se"])
    assert result.error_rate_by_rank.mean() == pytest.approx(
        result.error_rate.mean(), abs=4 * result.error_rate_se.max()
    )


def test_with_no_influence_it_is_the_single_ddm():
    values = {"drift": np.array([-0.05, 30.0]), "noise": np.array([0.2, 9.0]), "start": np.array([0.3, -0.4])}
    result = jd.simulate(jd.SocialDDM(PAIR, **values), 0.6, 400_000, lower=-1.1, correct=[-1, 1])
    assert_matches(result, single_ddm(threshold=0.6, lower=-1.1, **values))
    assert result.cascade_size_probability[0] == pytest.approx(1, abs=1e-4)
    assert "cascades" not in str(result) and "cascades" in str(jd.simulate(jd.SocialDDM(PAIR, 0.5, kick=2.0), 1.0))


def test_the_first_of_a_pair_is_a_lone_decider_and_a_large_kick_takes_the_other_along():
    result = jd.simulate(jd.SocialDDM(PAIR, 0.5, kick=2.0), 1.0)
    assert_close(result.error_rate_by_rank, result.error_rate_by_rank_se, jd.theory.ddm_error_rate(0.5, 1.0))
    assert_close(result.first_probability, result.first_probability_se, 0.5)
    assert result.cascade_size_probability.tolist() == [0, 1]


def test_waves_that_can_be_followed_by_hand():
    """Only `a` can reach a threshold by itself. It pushes b and c over, and they push d together; each alone could not.

    The contrarian e goes down with the first wave. It cancels b's kick to f, which is summed before the test.
    """
    edges = [
        ("b", "a", 1),
        ("c", "a", 1),
        ("e", "a", 1),
        ("d", "b", 0.4),
        ("d", "c", 0.4),
        ("f", "b", 1),
        ("f", "e", 1),
    ]
    graph = nx.empty_graph("abcdef", nx.DiGraph)
    graph.add_weighted_edges_from(edges)
    model = jd.SocialDDM(graph, [20, 0, 0, 0, 0, 0], noise=[1] + [0.01] * 5, kick=[0, 1.5, 1.5, 1.5, -1.5, 1.5])
    with pytest.warns(jd.DoubtfulResultWarning, match="undecided"):
        trials = jd.sample(model, 1.0, 50, max_time=1.0, group=["first", 4])
    assert (trials.choice == [1, 1, 1, 1, -1, 0]).all()
    assert (trials.rank == [1, 2, 2, 5, 2, 0]).all()
    assert (trials.wave == [0, 1, 1, 2, 1, -1]).all()
    assert (trials.time[:, :5] == trials.time[:, :1]).all() and (trials.group.choice == 1).all()
    ax = jd.plot.cascade(graph, trials, 0)
    assert (
        "a cascade of 5" in ax.get_title()
        and sum(bool(text.arrow_patch and text.zorder == 1.5) for text in ax.texts) == 5
    )


def test_the_figures_of_order_are_those_of_the_samples(tmp_path):
    model, count = jd.SocialDDM(nx.path_graph(3), [0.2, 0.4, 0.6], kick=-0.8), 20_000
    result, trials = jd.simulate(model, 1.0, count, group="first"), jd.sample(model, 1.0, count, group="first")
    np.testing.assert_allclose(result.time_by_rank, np.sort(trials.time).mean(0), rtol=1e-5)
    np.testing.assert_allclose(result.first_probability, (trials.rank == 1).mean(0), rtol=1e-5)
    sizes = np.concatenate([np.unique(row, return_counts=True)[1] for row in trials.time])
    np.testing.assert_allclose(result.cascade_size_probability, np.bincount(sizes)[1:] / len(sizes), atol=1e-4)
    shuffled = np.argsort(trials.rank + np.random.default_rng(0).random(trials.rank.shape))
    wrong = np.take_along_axis(trials.choice, shuffled, 1) < 0
    assert_close(result.error_rate_by_rank, result.error_rate_by_rank_se / 2, wrong.mean(0), bias=0)
    assert result.group.error_rate[0] == result.error_rate_by_rank[0] == wrong[:, 0].mean()
    result.save(tmp_path / "r.csv")
    assert jd.load(tmp_path / "r.csv")["time_by_rank"].equals(result.to_xarray()["time_by_rank"])

    swept = jd.sweep(
        jd.SocialDDM,
        [nx.path_graph(3)],
        {"kick": [-0.8], "threshold": 1.0},
        count,
        fixed={"drift": [0.2, 0.4, 0.6]},
        group="first",
    )
    np.testing.assert_allclose(swept["cascade_size_probability"][0, 0], result.cascade_size_probability, rtol=1e-5)
    save(swept, tmp_path / "s.csv")
    assert jd.load(tmp_path / "s.csv")["time_by_rank"].equals(swept["time_by_rank"].drop_vars("label", errors="ignore"))


@pytest.mark.slow
def test_falling_thresholds_and_varying_trials_agree_with_the_reference():
    rng, count, graph = np.random.default_rng(1), 12_000, nx.DiGraph([(0, 1), (1, 2), (2, 0), (1, 0)])
    influence = {"kick": 0.4, "social_drift": [0.5, -0.3, 1.0], "exponent": 1.5}
    drift, start = 0.5 + 0.6 * rng.standard_normal((count, 1)), rng.uniform(-0.3, 0.3, (count, 3))
    truth = jd.reference.simulate_social(
        graph, drift, lambda t: 1.2 * np.exp(-t), start=start, trials=count, **influence
    )
    model = jd.SocialDDM(graph, 0.5, **influence, variability=jd.Variability(0.6, 0.6, shared_drift=True))
    assert_matches(jd.simulate(model, jd.ExponentialCollapse(1.2, 1.0)), truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "threshold", "truth"),
    [(jd.Schedule([0, 0.3], [0, 2]), 1.0, 0.1217), (1.0, jd.LinearCollapse(3.0, 10.0), 0.29446)],
)
def test_schedules_and_closing_thresholds_are_as_for_one_decider(drift, threshold, truth):
    result = jd.simulate(jd.SocialDDM(PAIR, drift), threshold, 2_000_000)
    assert_close(result.error_rate, result.error_rate_se, truth)


def test_each_point_of_a_curve_is_its_own_run():
    model = jd.SocialDDM(PAIR, 0.5, kick=1.0)
    curve = jd.tradeoff(model, [0.5, 1.0])
    np.testing.assert_allclose(curve.time_by_rank[1], jd.simulate(model, 1.0).time_by_rank, rtol=1e-6)


@pytest.mark.slow
def test_a_path_jumps_at_a_kick_and_stops_at_its_decision():
    found = jd.paths(jd.SocialDDM(PAIR, 0.5, kick=0.7), 1.0, 4)
    for time, evidence, decided, choice in zip(
        found.time, found.evidence, found.decision_time, found.choice, strict=True
    ):
        point = np.searchsorted(time, decided.min() * (1 - 1e-6))
        first = np.abs(np.abs(evidence[point]) - 1).argmin()
        np.testing.assert_allclose(evidence[point:, first], choice[first], rtol=1e-5)
        assert evidence[point, 1 - first] - evidence[point - 1, 1 - first] == pytest.approx(
            0.7 * choice[first], abs=0.25
        )


def test_a_listeners_best_response_is_found_beside_a_lone_leader():
    """Node 1 hears nobody, so its best threshold is the single DDM's. Node 0's is checked on a grid."""
    model, risk = jd.SocialDDM(nx.DiGraph([(0, 1)]), 1.0, kick=0.5), jd.BayesRisk(10.0)
    best = jd.optimize(model, risk, max_trials=200_000)
    assert best.equilibrium and "No node gains" in str(best)
    levels = np.linspace(0.6, 2.4, 1_801)
    alone = levels[risk(*single_ddm(1.0, levels).values()).argmin()]
    assert_close(best.threshold[1], best.threshold_se[1], alone)
    curve = jd.tradeoff(model, [best.threshold * [factor, 1] for factor in (0.75, 1, 1.3)], 400_000)
    assert risk(curve.error_rate, curve.decision_time)[:, 0].argmin() == 1


@pytest.mark.slow
def test_the_best_shared_threshold_beats_its_neighbours():
    model, risk = jd.SocialDDM(NINE, 0.4, kick=0.6), jd.BayesRisk(20.0)
    best = jd.optimize(model, risk, shared=True)
    curve = jd.tradeoff(model, best.threshold[0] * np.array([0.85, 1, 1.15]), 400_000)
    assert best.equilibrium is None and risk(curve.error_rate, curve.decision_time).mean(1).argmin() == 1


def test_it_says_when_it_found_no_equilibrium():
    with pytest.warns(jd.DoubtfulResultWarning, match="no thresholds were found from which no node gains"):
        best = jd.optimize(jd.SocialDDM(nx.DiGraph([(0, 1)]), 1.0, kick=0.5), jd.BayesRisk(10.0), max_steps=1)
    assert best.equilibrium is False


def test_the_reference_gives_the_independent_values():
    found = jd.reference.simulate_social(PAIR, 0.5, 1.0, kick=1.0)
    assert_matches(found, CASES["pair_kick"])
    assert_close(*mean_and_se(np.sort(found.time)), CASES["pair_kick"]["time_by_rank"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: jd.SocialDDM(PAIR, exponent=0), "exponent is 0"),
        (lambda m: jd.SocialDDM(PAIR, kick=lambda t: jnp.ones(3)), r"kick\(t\) has shape \(3,\)"),
        (lambda m: jd.simulate(jd.SocialDDM(PAIR, kick=lambda t: jnp.sqrt(1 - t)), 1.0), r"kick\(t\) is NaN"),
        (lambda m: jd.surrogate(m, 1.0, max_time=1.0), "SocialDDM"),
        (lambda m: jd.interrogate(m, 1.0), "SocialDDM"),
        (lambda m: jd.threshold_correction(m, 1.0), "SocialDDM"),
        (lambda m: jd.optimize_weights(m, jd.BayesRisk(1.0)), "SocialDDM"),
        (lambda m: jd.simulate(m, 1.0, route="per-node"), "SocialDDM"),
        (lambda m: jd.simulate(m, 1.0, method="euler"), "SocialDDM"),
        (lambda m: jd.theory.mean(m, 1.0), "SocialDDM"),
    ],
)
def test_what_cannot_be_served_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call(jd.SocialDDM(NINE, 0.3, kick=0.5))
