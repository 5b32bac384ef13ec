import networkx as nx
import numpy as np
import optax
import pytest

import jaxddm as jd
from jaxddm._montecarlo.progress import progress_bar
from jaxddm._optimize.candidates import by_weight, edges_of, with_edges
from jaxddm._optimize.design_objective import BLUNT, DesignObjective
from tests.truth import ONE

LOPSIDED = nx.Graph([(0, 1, {"weight": 1.9}), (1, 2, {"weight": 0.1})])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("criterion", "threshold", "objective", "optimizer"),
    [
        (jd.BayesRisk(40), 1.5, "worst", None),
        (jd.RewardRate(delay=10), None, "mean", None),
        (jd.Wald(0.05), None, "mean", None),
        (jd.BayesRisk(40), 1.5, "mean", optax.sgd(1.0)),
    ],
)
def test_a_lopsided_path_is_evened_out(criterion, threshold, objective, optimizer):
    model = jd.CoupledDDM(LOPSIDED, 0.4)
    best = jd.optimize_weights(model, criterion, threshold, objective=objective, optimizer=optimizer, progress=False)
    assert best.improved and best.converged
    assert best.weights.sum() == pytest.approx(2) == best.graph.size("weight")
    # By symmetry the optimum is 1 and 1.
    np.testing.assert_allclose(best.weights, 1, atol=0.05)
    assert "0 - 1" in str(best)


def test_weight_goes_to_a_candidate_and_the_result_saves_and_plots(tmp_path):
    model = jd.CoupledDDM(LOPSIDED, 0.4)
    best = jd.optimize_weights(model, jd.BayesRisk(40), 1.5, candidates=[(2, 0)], progress=False)
    assert best.improved and best.converged
    assert (best.edges[-1], best.initial_weights[-1]) == ((2, 0), 0)
    np.testing.assert_allclose(best.weights, 2 / 3, atol=0.02)
    best.save(tmp_path / "weights.csv")
    np.testing.assert_allclose(jd.load(tmp_path / "weights.csv")["weight"], best.weights)
    assert len(jd.plot.design(best).lines) == 1


def test_an_optax_optimizer_helps_the_worst_node_at_free_thresholds_and_runs_out_of_steps():
    options = {"objective": "worst", "steps": 2, "optimizer": optax.adam(0.5), "progress": False}
    with pytest.warns(jd.DoubtfulResultWarning, match="still improving after steps=2"):
        best = jd.optimize_weights(jd.CoupledDDM(LOPSIDED, 0.4), jd.RewardRate(delay=10), **options)
    assert best.improved and best.converged is False and len(best.history) == 2
    assert best.weights[1] > 0.3 and best.threshold[2] > best.threshold[1]


@pytest.mark.parametrize(
    "threshold", [1.5, pytest.param(None, marks=pytest.mark.slow)], ids=["fixed thresholds", "free thresholds"]
)
def test_a_race_is_served_by_trials(threshold):
    model = jd.CoupledRace(LOPSIDED, [0.8, 0.0])
    best = jd.optimize_weights(model, jd.BayesRisk(30), threshold, steps=20, trials=256, progress=False)
    assert best.improved and best.converged is None and len(best.history) == 20
    assert best.weights[1] > 0.5


@pytest.mark.parametrize("directed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_slopes_in_every_weight_and_drift_are_the_differences(directed):
    """The directed graph has leaders and unequal noise, which need the larger basis."""
    size, rng = 60, np.random.default_rng(0)
    graph = nx.gnp_random_graph(size, 0.08, 1, directed=directed)
    drift, noise = (
        (0.9 * (np.arange(size) % 4 == 0), rng.uniform(0.7, 1.3, size)) if directed else (np.full(size, 0.1), 1)
    )
    model = jd.CoupledDDM(graph, drift, noise)
    with progress_bar(False) as bar:
        design_objective = DesignObjective(model, jd.BayesRisk(20), 0.7, "mean", 0, bar)
        gradients = design_objective.gradients(design_objective.evaluate(model), BLUNT, in_matrix=True)

        def difference(changed):
            return (
                np.diff([design_objective.loss(design_objective.evaluate(changed(step))) for step in (-0.05, 0.05)])[0]
                / 0.1
            )

        network, none = model.network, np.zeros((2, 0), int)
        move = rng.uniform(0, 1, len(network.weights))
        truth = difference(lambda step: with_edges(model, none, network.weights + step * move))
        assert by_weight(gradients, edges_of(network), network) @ move == pytest.approx(truth, rel=0.02)
        move = drift * rng.uniform(0, 1, size)
        truth = difference(lambda step: jd.CoupledDDM(graph, drift + step * move, noise))
        assert gradients.changes[:, 0] @ move == pytest.approx(truth, rel=0.02)


def test_it_needs_edges_to_share_over():
    with pytest.raises(ValueError, match="two or more edges"):
        jd.optimize_weights(jd.CoupledDDM(ONE, 0.4), jd.BayesRisk(40))
