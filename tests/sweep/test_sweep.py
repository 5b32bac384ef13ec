import networkx as nx
import numpy as np
import pytest

import jaxddm as jd
from jaxddm._sweep import scheduler
from tests.truth import CASES, NINE, ONE, ROUTES, assert_close

GRID = {"threshold": [1.0, 1.5], "drift": [0.2, 0.4]}


def test_each_cell_is_tradeoff_on_its_graph_whatever_the_padding():
    graphs = {"path": nx.path_graph("abc"), "ring": nx.cycle_graph(4), "chain": nx.DiGraph([(0, 1), (1, 2)])}
    found = jd.sweep(jd.CoupledDDM, graphs, GRID, 3_000, key=4)
    assert found["error_rate"].dims == ("graph", "threshold", "drift", "node")
    for name in ("path", "chain"):
        alone = jd.tradeoff(jd.CoupledDDM(graphs[name], 0.4), GRID["threshold"], 3_000, key=4)
        for field in (
            "error_rate",
            "error_rate_se",
            "error_rate_upper",
            "decision_time",
            "decision_time_se",
            "error_time",
        ):
            values = found[field].sel(graph=name, drift=0.4).values
            np.testing.assert_allclose(values[:, :3], getattr(alone, field), rtol=1e-3)
            assert np.isnan(values[:, 3]).all()
    table = jd.tidy(found).query("graph == 'path' and drift == 0.2 and threshold == 1")
    assert (list(table["label"]), list(table["degree"])) == (["a", "b", "c"], [1, 2, 1])
    np.testing.assert_allclose(table["certainty"], jd.theory.certainty(graphs["path"]))


@pytest.mark.slow
def test_the_papers_graphs_take_at_most_four_compilations(capsys, allow_kernels):
    graphs = jd.graphs.erdos_renyi(40)
    allow_kernels(4)
    result = jd.sweep(jd.CoupledDDM, [*graphs, NINE], {"drift": [0.1], "threshold": [3.0]}, 4_000)
    assert "41 graphs" in capsys.readouterr().err
    last, case = result.isel(graph=-1, drift=0, threshold=0, node=slice(9)), CASES["paper"]
    assert_close(last["error_rate"].values, last["error_rate_se"].values, np.array(case["error_rate"]))


def test_cutting_a_cell_into_parts_or_putting_it_last_changes_nothing(monkeypatch):
    arguments = (
        jd.CoupledDDM,
        [nx.path_graph(3), 30 * nx.to_numpy_array(nx.path_graph(3)), nx.cycle_graph(3)],
        GRID,
        3_000,
    )
    whole = jd.sweep(*arguments)
    monkeypatch.setattr(scheduler, "_PART_SECONDS", 0.017)
    np.testing.assert_allclose(jd.sweep(*arguments)["decision_time"], whole["decision_time"], rtol=1e-5)


@pytest.mark.slow
def test_other_models_run_too():
    race = jd.sweep(jd.CoupledRace, [nx.path_graph(3)], {"drifts": [[0.5, 0, 0], [0, 0, 0.5]], "threshold": 1.0}, 4_000)
    assert race["choice_probability"].isel(graph=0, node=0).argmax("choice").values.tolist() == [0, 2]
    reduced = jd.sweep(jd.ReducedDDM, NINE, {"threshold": 3.0}, 20_000, fixed={"drift": 0.1}).isel(graph=0, node=5)
    assert_close(
        reduced["decision_time"].item(), reduced["decision_time_se"].item(), CASES["reduced_node6"]["decision_time"][0]
    )


def test_it_optimizes_over_an_ensemble(tmp_path):
    found = jd.sweep(jd.CoupledDDM, [ONE], {"drift": [0.5, 1.0]}, 50_000, criterion=jd.Wald(0.1), out=tmp_path)
    assert_close(found["threshold"].values.ravel(), found["threshold_se"].values.ravel(), np.log(9) / np.array([1, 2]))
    assert jd.load(tmp_path).identical(found)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"drfit": [0.1], "threshold": [1]}, "Did you mean 'drift'"),
        ({"drift": [0.1]}, "no threshold"),
        ({"drift": [], "threshold": [1]}, "empty"),
        ({"drift": [0.1], "noise": [-1, -2], "threshold": [1]}, "At graph 0, drift=0.1, noise=-1"),
        ({"drift": range(5_000), "noise": range(1, 5_000), "threshold": [1]}, "past the limit"),
    ],
)
def test_a_bad_study_is_refused_before_it_starts(grid, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        jd.sweep(jd.CoupledDDM, [NINE], grid, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("route", ROUTES)
def test_rare_errors_are_resolved_in_parts_and_saved(route, tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler, "_PART_SECONDS", 0.01)
    found = jd.sweep(
        jd.CoupledDDM, [ONE], {"drift": 1.0, "threshold": [1.0, 7.0, 40.0]}, 20_000, route=route, out=tmp_path
    )
    rate, se, upper = (found[f"error_rate{end}"].values.ravel() for end in ("", "_se", "_upper"))
    assert_close(rate[:2], se[:2], jd.theory.ddm_error_rate(1.0, np.array([1.0, 7.0])))
    assert rate[2] < upper[2] and np.exp(-80) < upper[2] < 1e-15
    assert (found["route"].item(), found["node_trials"].values.min()) == (route, 20_000)
    assert jd.load(tmp_path).identical(found)
