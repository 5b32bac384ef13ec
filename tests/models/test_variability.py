import networkx as nx
import numpy as np
import pytest

import jaxddm as jd
from tests.truth import ONE, assert_close, assert_matches, mean_and_se


def test_the_full_ddm_is_the_average_over_drifts_and_starts():
    model = jd.CoupledDDM(ONE, 1.0, start=0.1, non_decision=0.3, variability=jd.Variability(0.8, 0.9, 0.2))
    (z, wz), (u, wu) = np.polynomial.hermite_e.hermegauss(60), np.polynomial.legendre.leggauss(20)
    drift, start, weights = (1 + 0.8 * z)[:, None], 0.1 + 0.45 * u, np.outer(wz, wu) / (wz.sum() * 2)
    wrong_way = jd.theory.ddm_error_rate(drift, 1.0, start=start)
    truth = {
        "error_rate": (weights * np.where(drift >= 0, wrong_way, 1 - wrong_way)).sum(),
        "decision_time": (weights * jd.theory.ddm_decision_time(drift, 1.0, start=start)).sum() + 0.3,
    }
    result = jd.simulate(model, 1.0, 1_000_000)
    assert_matches(result, truth)
    assert result.error_time > result.correct_time


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_coupled_nodes_mix_their_drifts(shared):
    graph, rng = nx.path_graph(3), np.random.default_rng(0)
    runs = [
        jd.reference.simulate(
            graph, 0.5 + rng.normal(size=1 if shared else 3), 1.0, correct=1, trials=10, dt=0.01, seed=seed
        )
        for seed in range(300)
    ]
    result = jd.simulate(jd.CoupledDDM(graph, 0.5, variability=jd.Variability(1.0, shared_drift=shared)), 1.0)
    for field in ("error_rate", "decision_time"):
        truth = mean_and_se([getattr(run, field) for run in runs])
        assert_close(getattr(result, field), getattr(result, f"{field}_se"), *truth)


def test_the_non_decision_time_is_added_to_each_trial():
    plain = jd.sample(jd.CoupledDDM(ONE, 1.0), 1.0, 5_000).time
    model = jd.CoupledDDM(ONE, 1.0, non_decision=0.3, variability=jd.Variability(non_decision_range=0.2))
    added = jd.sample(model, 1.0, 5_000).time - plain
    assert (added.min(), added.max()) == pytest.approx((0.2, 0.4), abs=1e-3)


def test_a_start_that_can_pass_a_threshold_is_refused():
    with pytest.raises(ValueError, match="start_range"):
        jd.simulate(jd.CoupledDDM(ONE, 1.0, variability=jd.Variability(start_range=2.0)), 1.0)
