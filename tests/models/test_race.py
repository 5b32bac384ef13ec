import networkx as nx
import numpy as np
import pytest

import jaxddm as jd
from tests.truth import CASES, NINE, ONE, assert_close, assert_matches, mean_and_se, single_ddm


def test_a_race_of_two_is_a_ddm_on_the_difference():
    root = np.sqrt(2)
    model = jd.CoupledRace(NINE, [0.05, 0.05 + 0.1 * root], start=[0, 0.5 * root])
    result = jd.simulate(model, [1.0 * root, 2.0 * root])
    assert_matches(result, CASES["paper_biased"])
    assert (result.correct == 2).all()


@pytest.mark.slow
def test_close_rivals_keep_to_the_tolerance():
    model = jd.CoupledRace(ONE, [1.0, 0, 0])
    fine = jd.simulate(model, 1.5, 2_000_000, key=1, dt=0.01)
    assert_matches(jd.simulate(model, 1.5, 4_000_000), fine)
    truth = jd.reference.simulate_race(ONE, [1.0, 0, 0], 1.5, trials=40_000)
    assert_matches(fine, truth)
    assert_close(fine.choice_probability[0], fine.choice_probability_se[0], *mean_and_se(truth.choice == [1, 2, 3]))


@pytest.mark.slow
def test_thresholds_may_differ_by_node_and_alternative():
    result = jd.simulate(jd.CoupledRace(nx.empty_graph(2), [0.6, 0.0]), [[1.0, 2.0], [1.5, 0.5]])
    assert_matches(result, single_ddm(0.6, np.array([1.0, 1.5]), np.sqrt(2), lower=np.array([-2.0, -0.5])))
    np.testing.assert_allclose(result.choice_probability.sum(1), 1)


@pytest.mark.slow
def test_the_coupled_race_approaches_the_centralized_one():
    model = jd.CoupledRace(nx.path_graph(3), [0.5, 0, 0])
    with pytest.warns(jd.DoubtfulResultWarning, match="errors were seen"):
        runs = [
            [jd.simulate(each, level, 10_000).decision_time for each in (model, model.centralized())]
            for level in (2, 8, 32)
        ]
    ratios = np.array([coupled / centre for coupled, centre in runs])
    assert (np.diff(ratios, axis=0) > 0).all()
    assert (ratios[-1] > 0.97).all()


def test_the_reduced_race_of_two_is_the_reduced_ddm():
    reduced = jd.ReducedRace(9, 1.60396, [0.1 * np.sqrt(2), 0])
    assert_matches(jd.simulate(reduced, 3 * np.sqrt(2)), CASES["reduced_node6"])
    np.testing.assert_allclose(jd.CoupledRace(NINE, [0.3, 0, 0]).reduced().certainty, jd.theory.certainty(NINE))


def test_the_measured_correction_gives_the_centralized_model_the_nodes_time():
    model = jd.CoupledRace(nx.path_graph(3), [0.5, 0, 0])
    correction = jd.threshold_correction(model, 2.0)
    assert correction.shift[0] > correction.shift[1] > 0
    centre, coupled = jd.simulate(model.centralized(), 2 - correction.shift[0], key=1), jd.simulate(model, 2.0, key=2)
    # The shift's own error is as large again as that of the two runs.
    se = 2 * np.hypot(centre.decision_time_se, coupled.decision_time_se[0])
    assert_close(centre.decision_time, se, coupled.decision_time[0])


@pytest.mark.parametrize(
    ("drifts", "keywords", "message"),
    [
        ([0.3], {"threshold": 1}, "two or more alternatives"),
        ([0.3, 0], {"threshold": [1, 2, 3]}, r"shape \(9, 2\)"),
        ([0.3, 0], {"threshold": 1, "lower": -1}, "no lower threshold"),
        ([0.3, 0], {"threshold": -1}, "positive"),
    ],
)
def test_a_bad_race_is_refused(drifts, keywords, message):
    with pytest.raises(ValueError, match=message):
        jd.simulate(jd.CoupledRace(NINE, drifts), **keywords)
