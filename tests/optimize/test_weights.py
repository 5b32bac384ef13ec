import networkx as nx
import numpy as np
import pytest

import jaxddm as jd
from tests.truth import ONE

LOPSIDED = nx.Graph([(0, 1, {"weight": 1.9}), (1, 2, {"weight": 0.1})])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("criterion", "threshold", "objective"),
    [
        (jd.BayesRisk(40), 1.5, "worst"),
        pytest.param(jd.RewardRate(delay=10), None, "mean", marks=pytest.mark.slow),
        pytest.param(jd.Wald(0.05), None, "mean", marks=pytest.mark.slow),
    ],
)
def test_a_lopsided_path_is_evened_out(criterion, threshold, objective):
    best = jd.optimize_weights(jd.CoupledDDM(LOPSIDED, 0.4), criterion, threshold, objective=objective)
    assert best.improved
    assert best.weights.sum() == pytest.approx(2) == best.graph.size("weight")
    # By symmetry the optimum is 1 and 1.
    np.testing.assert_allclose(best.weights, 1, atol=0.15)
    assert "0 - 1" in str(best)


def test_it_needs_edges_to_share_over():
    with pytest.raises(ValueError, match="two or more edges"):
        jd.optimize_weights(jd.CoupledDDM(ONE, 0.4), jd.BayesRisk(40))
