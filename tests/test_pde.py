import networkx as nx
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jaxddm as jd
from tests.truth import CASES, FIELDS, NINE, assert_close, assert_matches, model_of


def figures(solution):
    return {field: getattr(solution, field) for field in FIELDS}


@pytest.mark.parametrize("name", [name for name in CASES if "reduced" in name])
def test_it_matches_the_independent_values(name):
    case = CASES[name]
    for field, value in figures(jd.pde.solve(model_of(case), case["threshold"])).items():
        assert_close(value, 0, case[field][0], case[f"{field}_se"][0])


def test_it_converges_at_second_order_and_knows_its_error():
    model = jd.ReducedOU(9, 1.9, 0.1, 0.1, start=0.3)
    *solutions, best = (jd.pde.solve(model, 1.5, lower=-1.2, resolution=r) for r in (0.5, 1, 4))
    for field in FIELDS:
        on_grid = [CubicSpline(s.evidence, getattr(s, f"{field}_field")[:, len(s.error) // 2])(0.3) for s in solutions]
        rough, close = np.abs(np.array(on_grid) - getattr(best, field))
        assert 3 < rough / close < 5.5
        estimates = [getattr(s, f"{field}_grid_error") for s in solutions]
        assert 3.5 < estimates[0] / estimates[1] < 4.5
        assert abs(getattr(solutions[1], field) - getattr(best, field)) < estimates[1]


@pytest.mark.parametrize(
    ("model", "threshold", "lower"),
    [
        (jd.ReducedDDM(2, 4.0, 0.3), 2.0, None),
        (jd.ReducedDDM(1_000, 8.0, 0.1), 1.0, None),
        (jd.ReducedOU(30, 3.0, -0.4, 0.3, noise=2.0, start=0.4), 2.0, -3.0),
        (jd.ReducedDDM(9, 8.1, 0.1), 15.0, None),
    ],
)
def test_it_agrees_with_the_engine(model, threshold, lower):
    assert_matches(
        jd.simulate(model, threshold, 300_000, lower=lower), figures(jd.pde.solve(model, threshold, lower=lower))
    )


@pytest.mark.parametrize("graph", [nx.complete_graph(6), nx.star_graph(5)])
def test_the_exact_reduction_solves_the_coupled_model(graph):
    exact = jd.pde.solve(jd.ReducedDDM(5, 12.0, 0.2, np.sqrt(5 / 6)), 1.5)
    assert_matches(jd.simulate(jd.CoupledDDM(graph, 0.2), 1.5, 500_000), figures(exact), at=0)
    papers = jd.pde.solve(jd.CoupledDDM(nx.complete_graph(6), 0.2).reduced(), 1.5)
    np.testing.assert_allclose([papers.error_rate[0], papers.decision_time[0]], [0.0703, 4.911], rtol=0.003)


def test_the_fields_meet_their_boundary_conditions():
    solution = jd.pde.solve(jd.ReducedDDM(9, 1.6, -0.1), 2.0, lower=-1.0)
    assert (solution.evidence[0], solution.evidence[-1]) == (-1, 2)
    np.testing.assert_array_equal(solution.error_rate_field[[0, -1], 0], [0, 1])
    assert not solution.decision_time_field[[0, -1]].any()


def test_it_says_what_it_cannot_solve():
    with pytest.raises(ValueError, match=r"model.reduced\(\)"):
        jd.pde.solve(jd.CoupledDDM(NINE, 0.1), 3.0)
    with pytest.raises(ValueError, match="limit of 4,000,000"):
        jd.pde.solve(jd.ReducedDDM(9, 1.6, 0.1), 3.0, resolution=1e3)
    with pytest.raises(ValueError, match="Lower the threshold"):
        jd.pde.solve(jd.ReducedOU(9, 4.0, 0.1, 1.0), 8.0)
