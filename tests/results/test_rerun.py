"""A saved result says what it is."""

import json
import pickle

import equinox as eqx
import jax
import networkx as nx
import numpy as np
import pytest

import jaxddm as jd
from jaxddm._results.files import save
from jaxddm._results.labelled import Call
from tests.truth import DATA, NINE

ODD = nx.relabel_nodes(NINE, dict(zip(NINE, ["=1+1", "'a", "007", "-3", "a,b", "NA", "@x", "Zoë", "7"], strict=True)))
CHAIN = nx.DiGraph([((0, 1), "b", {"weight": 1e-7}), ("b", 3)])


@pytest.mark.parametrize(
    "model",
    [
        jd.CoupledDDM(CHAIN, jd.Schedule([0, 0.3], [0, [1, 2, 3]]), [1, 0, 2], 0.1, variability=jd.Variability(0.2)),
        jd.CoupledOU(nx.gnp_random_graph(80, 0.5, 0), 0.1, -0.2, non_decision=0.3),
        jd.CoupledRace(NINE, [0.3, 0, 0]),
        jd.Gossip(CHAIN, 0.1, share=1),
        jd.BoundedConfidence(CHAIN, 0.1, np.inf),
        jd.CoupledOU(ODD, 0.1, 0.2).reduced(),
        jd.CoupledRace(NINE, [0.3, 0, 0]).reduced(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_model_is_rebuilt(model):
    saved = jd.load(DATA / "format-1" / "result.nc")
    with pytest.raises(ValueError, match="format 1"):
        jd.rebuild(saved)
    call = Call.of("simulate", {"model": model, "key": 0})
    assert eqx.tree_equal(jd.rebuild(saved.assign_attrs(call.attributes())), model)


@pytest.mark.parametrize("name", ["r.nc", "r.csv"])
def test_a_rerun_gives_the_same_numbers(tmp_path, name):
    levels, key = dict.fromkeys(ODD, 1.0) | {"007": 1.2}, jax.random.fold_in(jax.random.key(0), 1)
    result = jd.simulate(jd.CoupledDDM(ODD, 0.1), levels, 4_000, key, nodes=iter(["7", "007"]))
    levels["007"] = 9.0
    pickle.loads(pickle.dumps(result)).save(tmp_path / name)
    assert jd.load(tmp_path / name).attrs["model"] == "CoupledDDM"
    assert jd.rerun(tmp_path / name).to_xarray().identical(result.to_xarray())


def test_your_own_function_is_said_to_be_missing():
    model = jd.CustomModel(lambda x, t: 1 - x, 1)
    saved = jd.load(DATA / "format-1" / "result.nc").assign_attrs(
        Call.of("sample", {"model": model, "key": 0}).attributes()
    )
    with pytest.raises(ValueError, match="cannot be rebuilt.*<lambda>.*your own code"):
        jd.rebuild(saved)


def test_our_own_csv_opens_with_its_guarded_labels(tmp_path):
    model, path = jd.CoupledDDM(ODD, 0.1), tmp_path / "r.csv"
    result = jd.simulate(model, 1.0, 4_000, group="majority")
    sweep = jd.sweep(
        jd.CoupledDDM,
        {"=a": nx.path_graph(["=1", "b", "c"]), "b": nx.cycle_graph(4)},
        {"drift": [0.4], "threshold": [1.0, 1.5]},
        2_000,
    )
    for saved in (jd.tradeoff(model, [1.5, 1.0, 1.0], 4_000).to_xarray(), sweep, result.to_xarray()):
        save(saved, path)
        found = jd.load(path)
        for name in {"error_rate", "choice_probability", "error_time_se", "group_error_rate"} & set(saved):
            assert found[name].variable.equals(saved[name].variable)
            assert all(found[axis].values.tolist() == saved[axis].values.tolist() for axis in saved[name].dims)
    assert jd.graphs.read_node_values(path, ODD, "decision_time") == dict(zip(ODD, result.decision_time, strict=True))


def test_a_format_1_csv_opens():
    found = jd.load(DATA / "format-1" / "result.csv")
    assert (found.attrs["format_version"], found["node"].values.tolist()) == (1, ["=1+1", "b", "c"])
    assert found["group_error_rate"].sizes == {"rule": 1}


def test_a_file_never_chooses_where_we_write(tmp_path):
    data = jd.sweep(jd.CoupledDDM, [nx.path_graph(3)], {"drift": 0.3, "threshold": 1.0}, 2_000, progress=False)
    call = json.loads(data.attrs["run"])
    call["arguments"]["out"] = str(tmp_path / "elsewhere")
    assert jd.rerun(data.assign_attrs(run=json.dumps(call)), progress=False).equals(data)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("released", [False, True])
def test_a_csv_that_was_cut_at_a_line_end_is_refused(tmp_path, released):
    jd.simulate(jd.CoupledDDM(NINE, 0.1), 1.0, 2_000).save(tmp_path / "r.csv")
    lines = (DATA / "format-2/result.csv" if released else tmp_path / "r.csv").read_text().splitlines(keepends=True)
    (tmp_path / "r.csv").write_text("".join(lines[:3]))
    with pytest.raises(ValueError, match="it has 2 of the .* that were saved"):
        jd.load(tmp_path / "r.csv")
