import errno
import os
import shutil
import subprocess
import sys
import time

import networkx as nx
import numpy as np
import pytest
import xarray

import jaxddm as jd
from jaxddm._montecarlo import journal
from jaxddm._montecarlo.per_node.method import PerNodeMethod
from tests.truth import DATA

GRAPHS = [nx.path_graph(3), nx.cycle_graph(4), nx.star_graph(3)]


def run(out, **changes):
    arguments = {"graphs": GRAPHS, "grid": {"drift": [0.2, 0.4], "threshold": [1.0, 1.5]}, "trials": 2_000} | changes
    return jd.sweep(jd.CoupledDDM, out=out, **arguments)


def snapshot(folder):
    return {path.name: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.glob("*.nc")}


@pytest.fixture(autouse=True)
def a_piece_for_each_cell(monkeypatch):
    monkeypatch.setattr(journal, "SECONDS_BETWEEN_FILES", 0)


def test_a_finished_run_loads_and_is_not_redone(tmp_path):
    first = run(tmp_path)
    saved = snapshot(tmp_path)
    assert jd.load(tmp_path).identical(first)
    assert run(tmp_path).identical(first)
    assert snapshot(tmp_path) == saved
    for path in tmp_path.glob("*.nc"):
        with xarray.open_dataset(path, engine="h5netcdf") as piece:
            assert {"format_version", "settings", "jax_version"} <= set(piece.attrs)
            assert piece["edge_weight"].size


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:]]
)
def test_a_damaged_piece_is_found_and_redone(tmp_path, damage):
    first = run(tmp_path)
    victim = sorted(tmp_path.glob("piece-*"))[2]
    victim.write_bytes(damage(victim.read_bytes()))
    with pytest.warns(jd.DoubtfulResultWarning, match="5 of 6 cells are finished, and 1 pieces are damaged"):
        partial = jd.load(tmp_path)
    assert partial["error_rate"].where(~partial["finished"]).isnull().all()
    (tmp_path / "study.nc").write_bytes(b"damaged too")
    assert run(tmp_path).identical(first)
    assert jd.load(tmp_path).identical(first)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"key": 1}, "its key"),
        ({"trials": 1_999}, "its trials"),
        ({"graphs": GRAPHS[1:]}, "its graphs"),
        ({"grid": {"drift": [0.2, 0.5], "threshold": [1.0, 1.5]}}, "its drift"),
        ({"tolerance": 0.01}, "accuracy"),
    ],
)
def test_another_studys_folder_is_refused_untouched(tmp_path, change, cause):
    run(tmp_path)
    saved = snapshot(tmp_path)
    with pytest.raises(ValueError, match=f"different study.*{cause}"):
        run(tmp_path, **change)
    assert snapshot(tmp_path) == saved
    (tmp_path / "study.nc").unlink()
    with pytest.raises(ValueError, match="different study"):
        run(tmp_path, **change)


def test_a_full_disk_keeps_what_was_done(tmp_path, monkeypatch):
    def fsync(_):
        if len(list(tmp_path.glob("piece-*"))) >= 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space left.*is kept"):
            run(tmp_path)
    assert len(list(tmp_path.iterdir())) == 3
    assert run(tmp_path).identical(run(None))


def test_after_kill_9_the_same_call_ends_with_the_same_numbers(tmp_path):
    grid = "dict(drift=[0.1], threshold=[2.0, 3.0])"
    call = "jd.sweep(jd.CoupledDDM, jd.graphs.erdos_renyi(24, (3, 4)), " + grid + ", 15_000, out={!r})"
    program = "import jaxddm as jd, jaxddm._montecarlo.journal as c; c.SECONDS_BETWEEN_FILES = 0; " + call.format(
        str(tmp_path)
    )
    with subprocess.Popen([sys.executable, "-c", program]) as process:
        while len(list(tmp_path.glob("piece-*"))) < 2 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    saved = snapshot(tmp_path)
    assert 3 <= len(saved) < 25
    assert eval(call.format(str(tmp_path))).identical(eval(call.format(None)))
    assert saved.items() <= snapshot(tmp_path).items()


def test_format_1_opens_whole_and_resumes(tmp_path):
    folder = shutil.copytree(DATA / "format-1" / "sweep", tmp_path / "sweep")
    saved, found = snapshot(folder), jd.load(folder)
    fresh = run(None)
    assert set(fresh.variables) <= set(found.variables)
    # The same trials, though a later release may take other steps.
    np.testing.assert_allclose(found["decision_time"], fresh["decision_time"], rtol=0.1)
    assert run(folder).identical(found)
    assert snapshot(folder) == saved


def test_a_format_1_folder_resumes_on_the_route_that_began_it(tmp_path, monkeypatch):
    folder = shutil.copytree(DATA / "format-1" / "sweep", tmp_path / "sweep")
    whole = jd.load(folder)
    min(folder.glob("piece-*")).unlink()
    monkeypatch.setattr(PerNodeMethod, "cost", lambda self, request: 0.0)
    with pytest.raises(ValueError, match="began on the joint route"):
        run(folder, route="per-node")
    resumed = run(folder)
    assert (resumed["route"] == "joint").all()
    np.testing.assert_allclose(resumed["decision_time"], whole["decision_time"], rtol=0.1)
    assert jd.load(folder).identical(resumed)
