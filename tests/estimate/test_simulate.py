import jax
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import jaxddm as jd
from tests.truth import (
    CASES,
    FIELDS,
    NINE,
    ONE,
    ROUTES,
    assert_close,
    assert_matches,
    mean_and_se,
    model_of,
    single_ddm,
)

PAPER = jd.CoupledDDM(NINE, 0.1)


@pytest.mark.parametrize(
    ("name", "route"), [(name, route) for name in CASES for route in ROUTES if route == "joint" or "race" not in name]
)
def test_default_settings_match_the_independent_values(name, route):
    case = CASES[name]
    result = jd.simulate(model_of(case), case["threshold"], lower=case.get("lower"), route=route)
    assert_matches(result, case)
    assert result.route == route


def test_error_rates_near_1e_11_come_within_three_per_cent():
    result = jd.simulate(PAPER, 15.0, 100_000)
    np.testing.assert_allclose(result.error_rate, CASES["paper_rare_errors"]["error_rate"], rtol=0.03)


def test_rates_below_the_range_of_float32_keep_their_error_bars():
    result = jd.simulate(jd.CoupledDDM(ONE, 1.0), 60.0, 100_000, dt=0.25)
    assert_close(result.error_rate, result.error_rate_se, np.exp(-120))
    assert 0 < result.error_rate_se[0] < 0.01 * result.error_rate[0]


@pytest.mark.parametrize(
    ("drift", "threshold", "keywords"),
    [(1, 1, {}), (0, 1, {}), (-2, 0.4, {"noise": 0.7}), (0.5, 2, {"start": 1.9, "lower": -1}), (3e3, 2e-4, {})],
)
def test_one_node_is_the_single_ddm(drift, threshold, keywords):
    model = jd.CoupledDDM(ONE, drift, keywords.get("noise", 1), keywords.get("start", 0))
    result = jd.simulate(model, threshold, 1_000_000, lower=keywords.get("lower"))
    assert_matches(result, single_ddm(drift, threshold, **keywords))


@pytest.mark.slow
def test_a_start_beside_a_threshold_needs_no_tiny_step():
    result = jd.simulate(jd.CoupledDDM(nx.complete_graph(2), 0.2, start=0.98), 1.0, 1_000_000)
    exact = jd.pde.solve(jd.ReducedDDM(1, 4.0, 0.2, np.sqrt(1 / 2), start=0.98), 1.0)
    assert_matches(result, {field: getattr(exact, field) for field in FIELDS})
    assert result.dt > 10 * 0.02**2


def test_negative_drift_is_the_mirror_image():
    result = jd.simulate(jd.CoupledDDM(NINE, -0.1, start=-0.5), 1.0, lower=-2.0)
    assert_matches(result, CASES["paper_biased"])
    assert (result.correct == -1).all()


def test_scaling_evidence_changes_nothing():
    scaled, plain = jd.simulate(jd.CoupledDDM(NINE, 0.01, 0.1), 0.3, 5_000), jd.simulate(PAPER, 3.0, 5_000)
    for field in FIELDS:
        np.testing.assert_allclose(getattr(scaled, field), getattr(plain, field), rtol=1e-3)


def test_scaling_time_scales_only_the_times():
    fast = jd.CoupledDDM(1e4 * nx.to_numpy_array(NINE), 1e3, 100.0)
    truth = {
        name: np.array(value) / (1e4 if "time" in name else 1)
        for name, value in CASES["paper"].items()
        if name.startswith(FIELDS)
    }
    assert_matches(jd.simulate(fast, 3.0), truth)


def test_values_follow_the_labels():
    name = {node: ("n", node) if node % 2 else f"node {node}" for node in NINE}
    graph = nx.Graph()
    graph.add_nodes_from(name[node] for node in (7, 3, 9, 1, 6, 2, 8, 5, 4))
    graph.add_edges_from((name[u], name[v]) for u, v in NINE.edges)
    result = jd.simulate(jd.CoupledDDM(graph, {name[node]: 0.9 * (node == 6) for node in NINE}), 2.0)
    assert result.nodes == tuple(graph)
    assert_matches(result, CASES["paper_leader"], at=[result.nodes.index(name[node]) for node in NINE])


def test_self_loops_and_the_form_of_the_graph_have_no_effect():
    looped, matrix = nx.Graph(NINE), nx.to_numpy_array(NINE)
    looped.add_edge(1, 1, weight=7.0)
    expected = jd.sample(PAPER, 1.0, 200).time
    for graph in (looped, matrix + np.eye(9), sp.csr_matrix(matrix), jax.numpy.asarray(matrix), nx.DiGraph(NINE)):
        np.testing.assert_array_equal(jd.sample(jd.CoupledDDM(graph, 0.1), 1.0, 200).time, expected)


def test_components_do_not_affect_each_other_and_each_has_its_own_correct_choice():
    graph = nx.disjoint_union(NINE, ONE)
    result = jd.simulate(jd.CoupledDDM(graph, [0.1] * 9 + [-1.0]), [3.0] * 9 + [1.0])
    assert_matches(result, CASES["paper"], at=slice(9))
    assert_matches(result, {"error_rate": 0.119203, "decision_time": 0.761594}, at=9)


def test_correct_overrides_the_sign_of_the_drift():
    result = jd.simulate(jd.CoupledDDM(ONE, 1.0), 1.0, correct=-1)
    assert_close(result.error_rate, result.error_rate_se, 1 - 0.119203)


def test_cut_trials_are_undecided_and_never_choices():
    model = jd.CoupledDDM(ONE, 1.0)
    with pytest.warns(jd.DoubtfulResultWarning, match="undecided at max_time=0.25"):
        result, trials = jd.simulate(model, 1.0, 400_000, max_time=0.25), jd.sample(model, 1.0, max_time=0.25)
    decided = jd.theory.ddm_distribution(0.25, 1, 1)
    assert_close(1 - result.undecided, np.sqrt(decided / 400_000), decided)
    grid = np.linspace(0, 0.25, 2001)
    mean = np.trapezoid(grid * jd.theory.ddm_density(grid, 1, 1), grid) / decided
    assert_matches(result, {"error_rate": 0.119203, "decision_time": mean})
    assert (np.isnan(trials.time) == (trials.choice == 0)).all()
    assert np.nanmax(trials.time) <= 0.25


def test_with_no_trial_decided_the_means_are_nan():
    with pytest.warns(jd.DoubtfulResultWarning, match="100% of trials"):
        result = jd.simulate(PAPER, 30.0, 1_000, max_time=1.0)
    assert (result.undecided == 1).all()
    assert np.isnan([result.error_rate, result.decision_time]).all()


def test_an_unseen_error_rate_that_must_be_counted_gets_an_upper_bound():
    with pytest.warns(jd.DoubtfulResultWarning, match="upper bound"):
        result = jd.simulate(jd.CoupledRace(ONE, [4.0, 0.0]), 10.0, 10_000)
    assert result.error_rate[0] == 0 < result.error_rate_se[0]
    assert result.error_rate_upper[0] == pytest.approx(-np.log(0.025) / 10_000, rel=0.01)
    assert "< 0.00037" in str(result)


def test_a_trial_depends_on_the_key_and_its_number_alone():
    first = jd.sample(PAPER, 1.5, 3_000, key=7)
    np.testing.assert_array_equal(first.time, jd.sample(PAPER, 1.5, 3_000, key=jax.random.key(7)).time)
    fewer = jd.sample(PAPER, 1.5, 1_000, key=7, batch_size=40)
    np.testing.assert_array_equal(first.choice[:1_000], fewer.choice)
    np.testing.assert_allclose(first.time[:1_000], fewer.time, rtol=1e-4)
    other = jd.sample(PAPER, 1.5, 3_000, key=8)
    assert abs(stats.spearmanr(first.time[:, 0], other.time[:, 0]).statistic) < 4 / np.sqrt(3_000)


def test_sampled_times_are_continuous_with_the_right_quantiles():
    times = jd.sample(PAPER, 3.0, 600_000).time
    assert len(np.unique(times[:5_000, 0])) > 4_950
    for level, truth in CASES["paper"]["time_quantiles"].items():
        np.testing.assert_allclose(np.quantile(times, float(level), axis=0), truth, rtol=0.01)


def test_sampled_times_follow_the_wiener_law_for_each_choice():
    trials = jd.sample(jd.CoupledDDM(ONE, 0.7, start=0.4), 1.0, 300_000)
    grid = np.linspace(0.02, 3, 40)
    for choice in (1, -1):
        hits = (trials.time <= grid) & (trials.choice == choice)
        truth = jd.theory.ddm_distribution(grid, 0.7, 1.0, start=0.4, choice=choice)
        assert_close(hits.mean(0), 0, truth, np.sqrt(truth * (1 - truth) / len(hits)))


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_times_of_errors_and_of_correct_choices_are_the_samples_own(start):
    model = jd.CoupledDDM(NINE, 0.1, start=start)
    result, trials = jd.simulate(model, 2.0), jd.sample(model, 2.0, 100_000, key=1)
    for field, choice in (("correct_time", 1), ("error_time", -1)):
        truth = mean_and_se(trials.time[trials.choice[:, 5] == choice, 5])
        assert_close(getattr(result, field)[5], getattr(result, f"{field}_se")[5], *truth)


@pytest.mark.parametrize(("name", "seeds"), [("paper", 200), pytest.param("paper_biased", 800, marks=pytest.mark.slow)])
def test_error_bars_are_honest_over_many_seeds(name, seeds):
    case = CASES[name]
    model = model_of(case)
    runs = [jd.simulate(model, case["threshold"], 3_000, seed, lower=case.get("lower")) for seed in range(seeds)]
    for field in FIELDS:
        values, errors = (np.array([getattr(run, each) for run in runs]) for each in (field, f"{field}_se"))
        # A deviation from n values has a relative standard error of 1/√(2n).
        np.testing.assert_allclose(values.std(0, ddof=1) / np.sqrt((errors**2).mean(0)), 1, atol=4 / np.sqrt(2 * seeds))
        low, high = np.moveaxis([getattr(run.interval(0.95), field) for run in runs], 1, 0)
        assert (((low <= case[field]) & (case[field] <= high)).mean(0) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / seeds)).all()


def test_the_bias_falls_at_least_as_the_square_of_the_step():
    case = CASES["paper_low_threshold"]
    with pytest.warns(jd.DoubtfulResultWarning, match="Two steps disagree"):
        runs = [jd.simulate(PAPER, 1.0, 1_000_000, dt=dt) for dt in (0.8, 0.4)]
    coarse, fine = (abs(run.decision_time[5:].mean() - case["decision_time"][5]) for run in runs)
    assert fine > 4 * runs[1].decision_time_se[5]
    assert coarse > 3.5 * fine


def test_euler_has_the_textbook_bias_and_reports_it():
    result = jd.simulate(jd.CoupledDDM(ONE, 1.0), 1.0, 200_000, method="euler", dt=0.01)
    # Siegmund: looking only between steps moves each threshold out by 0.5826·σ√dt, to first order.
    assert_matches(result, single_ddm(1.0, 1 + 0.5826 * 0.1), bias=0.005)
    low, high = result.interval().error_rate
    assert low < 0.119203 < high
    assert jd.simulate(PAPER, 1.0, 2_000, method="euler").tolerance == 0.05


def test_tradeoff_is_simulate_on_shared_paths():
    curve = jd.tradeoff(PAPER, [3.0, 1.0, 1.001], 100_000)
    assert curve.error_rate.shape == (3, 9)
    assert_matches(curve, CASES["paper"], at=0)
    assert_matches(curve, CASES["paper_low_threshold"], at=1)
    # A gap far below the standard errors shows only on shared paths.
    assert (curve.decision_time[2] > curve.decision_time[1]).all()


def test_a_long_curve_in_any_order_matches_too():
    levels = [3.0, *np.linspace(1.1, 2.9, 8), 1.0, dict.fromkeys(NINE, 3.0) | {6: 1.0}]
    curve = jd.tradeoff(PAPER, levels, 300_000)
    assert_matches(curve, CASES["paper"], at=0)
    assert_matches(curve, CASES["paper_low_threshold"], at=9)
    np.testing.assert_array_equal(curve.error_rate[10], np.where(np.arange(9) == 5, *curve.error_rate[[9, 0]]))


@pytest.mark.slow
def test_evenly_spaced_thresholds_give_what_uneven_ones_do():
    levels = np.linspace(1.0, 3.0, 11)
    even, uneven = (jd.tradeoff(PAPER, each, 100_000, dt=0.1) for each in (levels, [*levels[:-2], 2.7, 3.0]))
    shared = [*range(9), 10]
    # Rounding may move a rare peak across a threshold. Other noise would move the figures by 3e-3.
    np.testing.assert_allclose(even.decision_time[shared], uneven.decision_time[shared], rtol=2e-4)
    np.testing.assert_allclose(even.error_rate[shared], uneven.error_rate[shared], rtol=2e-4)


@pytest.mark.slow
def test_a_long_curve_from_an_uneven_start_stops_at_max_time():
    levels = np.linspace(0.8, 1.6, 6)
    with pytest.warns(jd.DoubtfulResultWarning, match="undecided"):
        curve = jd.tradeoff(jd.CoupledDDM(ONE, 0.7, start=0.3), levels, 400_000, max_time=1.0)
    wrong, either = (jd.theory.ddm_distribution(1.0, 0.7, levels, start=0.3, choice=c) for c in (-1, None))
    assert_close(1 - curve.undecided[:, 0], 0.5 / np.sqrt(400_000), either)
    assert_close(curve.error_rate[:, 0], curve.error_rate_se[:, 0], wrong / either)


def test_a_target_is_run_to_and_tightens_the_step():
    result = jd.simulate(PAPER, 3.0, target_se=0.004)
    assert (
        max((result.error_rate_se / result.error_rate).max(), (result.decision_time_se / result.decision_time).max())
        < 0.004
    )
    assert result.trials < 150_000
    assert result.tolerance == 0.002
    assert result.dt < jd.simulate(PAPER, 3.0, 2_000).dt
    with pytest.warns(jd.DoubtfulResultWarning, match="cap of 5,000"):
        assert jd.simulate(PAPER, 3.0, target_se=0.004, max_trials=5_000).trials == 5_000


def test_new_values_do_not_recompile(allow_kernels):
    jd.simulate(PAPER, 3.0, 2_000)
    allow_kernels(0)
    jd.simulate(jd.CoupledDDM(NINE, np.linspace(-0.1, 0.3, 9), start=0.2), 1.2, 50_000, key=3, lower=-1.0)
    with pytest.raises(AssertionError, match="traced"):
        jd.simulate(PAPER, 3.0, 2_000, batch_size=7)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"threshold": 1e9}, r"limit of 1e\+06"),
        ({"threshold": 9e5, "dt": 1.0}, r"limit of 2e\+06"),
        ({"threshold": 3e4, "trials": 1e9}, "node-steps, past this machine's limit"),
        ({"threshold": 1, "trials": 1e15}, "limit of 2,000,000,000"),
        ({"threshold": 0}, "Node 1 starts at 0"),
        ({"threshold": 1, "lower": 0.5}, "lower < start < threshold"),
        ({"threshold": [1, 2]}, "2 values, but there are 9 nodes"),
        ({"threshold": np.nan}, "threshold is nan"),
        ({"threshold": 1, "trials": 10.5}, "whole number"),
        ({"threshold": 1, "trials": 10, "target_se": 0.1}, "Pass one"),
        ({"threshold": 1, "key": "a"}, "key is 'a'"),
        ({"threshold": 1, "method": "heun"}, "'exact', 'euler'"),
        ({"threshold": 1, "method": "euler", "dt": 1.0}, "unstable"),
        ({"threshold": 1, "correct": 0}, "not a choice"),
        ({"threshold": 1, "tolerance": -1}, "tolerance is -1"),
        ({"threshold": 1, "batch_size": 1e12}, "limit"),
    ],
)
def test_bad_requests_are_refused_before_anything_compiles(keywords, message, allow_kernels):
    allow_kernels(0)
    with pytest.raises(ValueError, match=message):
        jd.simulate(PAPER, **keywords)


def test_a_sample_too_large_to_hold_is_refused():
    with pytest.raises(ValueError, match="limit of 250,000,000"):
        jd.sample(PAPER, 1.0, 10**9)


@pytest.mark.slow
def test_the_bands_of_a_wide_curve_take_their_own_steps():
    levels = np.random.default_rng(0).permutation(np.linspace(0.5, 3, 21))
    curve = jd.tradeoff(PAPER, levels, 40_000)
    assert curve.node_dt[levels.argmax(), 0] > 4 * curve.node_dt[levels.argmin(), 0]
    for level, name in ((1, "paper_low_threshold"), (3, "paper")):
        assert_matches(curve, CASES[name], at=np.flatnonzero(np.isclose(levels, level))[0])


def test_a_long_curve_on_a_directed_graph_is_cut_into_bands():
    levels = np.linspace(0.4, 2, 12)
    curve = jd.tradeoff(jd.CoupledDDM(nx.DiGraph([(0, 1)]), 0.5), levels, 20_000, route="joint")
    assert_matches(curve, single_ddm(0.5, levels), at=np.s_[:, 1])
