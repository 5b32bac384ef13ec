"""A cell's plan and its numbers must not depend on the cells that it is planned with."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxddm as jd
from jaxddm._montecarlo.summed import Effort
from jaxddm._stepping.step_size import Accuracy
from jaxddm._sweep import scheduler
from jaxddm._sweep.study import Failure, Study


def random_graphs(seed, count, size):
    """With unequal weights. Some are disconnected."""
    rng = np.random.default_rng(seed)
    shape = (count, size, size)
    upper = np.triu(np.exp(rng.normal(0, 1, shape)) * (rng.random(shape) < 0.6), 1)
    return list(upper + upper.mT)


def led(graph, drift, **others):
    return jd.CoupledDDM(graph, np.where(np.arange(len(graph)) % 2, 0, drift), **others)


def plans(study, together):
    """For each cell, all that decides its trials and their check; and the size of its bundle."""

    def plan(cells, request):
        whole = scheduler._whole(study, request)
        jobs = [*whole.plan.jobs, *whole.finer().plan.jobs]
        hashes = [each.spread([work.fingerprint for work in each.works]) for each in jobs]
        table = np.array([*hashes, whole.plan.posterior, whole.plan.log_bound])
        return zip(scheduler._blanks(cells, whole.plan), np.split(table, len(cells), -1), strict=True), len(cells)

    found, sizes = {}, {}
    for each in scheduler.planned(study, range(study.cells), lambda cell: together, plan):
        if isinstance(each, Failure):
            found[each.cell] = each.reason
            continue
        for blank, table in each[0]:
            found[blank.cell] = (blank.dt, pytest.approx(blank.tolerance), table.tolist())
            sizes[blank.cell] = each[1]
    return found, sizes


def study_of(model, graphs, grid, accuracy=(0.003,), route=None):
    return Study(model, graphs, grid, {}, Effort(1_000, {}), 3, Accuracy(*accuracy), None, route, None)


def assert_same_plans(study):
    together, sizes = plans(study, True)
    alone = plans(study, False)[0]
    assert together.keys() == alone.keys() == set(range(study.cells))
    for cell, plan in together.items():
        assert plan == alone[cell]
    return sizes


@given(
    st.integers(0, 999),
    st.integers(1, 7),
    st.sampled_from([(jd.CoupledDDM, {}), (led, {}), (jd.CoupledOU, {"leak": [0.0, 0.3]})]),
    st.sampled_from([[0.6], [0.4, 1.0], list(np.linspace(0.2, 1.2, 12))]),
    st.sampled_from([{}, {"start": [0.0, 0.1]}, {"noise": [0.8, 2.0]}, {"lower": [-0.6, -2.0]}, {"correct": -1}]),
    st.sampled_from([(0.003,), (0.003, 0.05), (0.01, None, False, 1.7)]),
)
def test_a_member_gets_the_plan_that_it_would_get_alone(seed, size, model, thresholds, more, accuracy):
    grid = {"drift": [0.1, -0.3], "threshold": thresholds, "non_decision": 0.2} | model[1] | more
    assert_same_plans(study_of(model[0], random_graphs(seed, 3, size), grid, accuracy))


def test_like_cells_share_a_bundle_and_odd_ones_leave_it():
    # The second drift makes errors rare, which needs tilted paths. The weights of the last graph need too many steps.
    graphs = [nx.path_graph(4), nx.star_graph(3), nx.complete_graph(4), 1e9 * nx.to_numpy_array(nx.path_graph(4))]
    study = study_of(jd.CoupledOU, graphs, {"drift": [0.1, 2.0], "leak": 0.1, "threshold": 1.5}, route="joint")
    assert assert_same_plans(study) == {0: 3, 2: 3, 4: 3, 1: 1, 3: 1, 5: 1}


def test_a_member_at_fault_fails_alone():
    study = study_of(jd.CoupledDDM, [nx.path_graph(3)], {"drift": 0.1, "start": [0.0, 0.1, 2.0], "threshold": 1.0})
    assert assert_same_plans(study).keys() == {0, 1}
    assert "start=2.0: Node 0 starts at 2" in plans(study, True)[0][2]


def test_a_list_as_long_as_a_bundle_is_still_refused():
    with pytest.raises(ValueError, match="correct has 6 values, but there are 3 nodes"):
        jd.sweep(jd.CoupledDDM, [nx.path_graph(3)] * 2, {"drift": 0.1, "threshold": 1.0}, fixed={"correct": [1] * 6})


def test_bundles_change_no_number(monkeypatch):
    graphs = [*jd.graphs.erdos_renyi(6, n=(3, 4)), nx.empty_graph(4)]
    arguments = (jd.CoupledDDM, graphs, {"drift": [0.2, 0.4], "threshold": [1.0, 1.5]}, 3_000)
    together = jd.sweep(*arguments)
    monkeypatch.setattr(scheduler, "likeness", lambda model: None)
    assert together.identical(jd.sweep(*arguments))
    assert np.isnan(together["certainty"][-1]).all()
    np.testing.assert_allclose(together["certainty"][0].dropna("node"), jd.theory.certainty(graphs[0]))
