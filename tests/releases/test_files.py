"""Stored data keeps opening: releases 5d11bfc and 0260e0a saved the files here, by make_format_2.py and _3.py."""

import shutil

import numpy as np
import pytest
import xarray

import jaxddm as jd
from jaxddm._results.disk import FORMAT_VERSION
from jaxddm._sweep import scheduler
from tests.releases import studies
from tests.sweep.test_store import snapshot
from tests.truth import DATA, assert_close

SAVED = DATA / "format-2"


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(scheduler, "_PART_SECONDS", studies.PART_SECONDS)


RESULTS = ["result", "samples", "optimum"]


@pytest.mark.parametrize(
    ("version", "name"), [*((2, name) for name in RESULTS), *((3, name) for name in [*RESULTS, "solution", "design"])]
)
def test_a_netcdf_file_opens_whole_and_runs_again(version, name):
    path = DATA / f"format-{version}" / f"{name}.nc"
    found, again = jd.load(path), jd.rerun(path).to_xarray()
    assert found.attrs["format_version"] == version
    assert found.identical(xarray.load_dataset(path, engine="h5netcdf"))
    assert set(found.variables) <= set(again.variables)
    for field in {"error_rate", "decision_time", "threshold"} & {name[:-3] for name in found.data_vars}:
        assert_close(*(each[field + part].values for each in (again, found) for part in ("", "_se")))


def test_saved_fits_open_whole_and_give_their_model_back():
    one, each = (jd.load(DATA / "format-3" / name) for name in ("fit.nc", "fits.nc"))
    assert one.identical(xarray.load_dataset(DATA / "format-3" / "fit.nc", engine="h5netcdf"))
    assert jd.rebuild(one).drift == one["estimate"].sel(parameter="v")
    assert each["subject"].values.tolist() == ["=a", "b"]
    assert_close(each["v"].values, each["v_se"].values, 1.0)


@pytest.mark.parametrize("path", sorted(DATA.glob("format-[23]/*.csv")), ids=lambda path: "-".join(path.parts[-2:]))
def test_a_csv_holds_what_its_netcdf_twin_does(path):
    table, twin = jd.load(path), jd.load(path.with_suffix(".nc"))
    shared = [name for name, each in table.data_vars.items() if name in twin and each.dtype.kind == "f"]
    assert shared and ("node" not in twin or table["node"].values.tolist() == twin["node"].values.tolist())
    assert path.stem != "result" or {"error_rate", "decision_time_se", "node_dt", "group_error_rate"} < set(shared)
    for field in shared:
        np.testing.assert_allclose(table[field].squeeze(), twin[field].squeeze(), rtol=1e-12)


def test_a_half_finished_sweep_of_format_3_resumes_and_grows(tmp_path, capsys, trials_run, other_processor):
    """sweep.nc is what that release itself made of the whole study."""
    folder = shutil.copytree(DATA / "format-3" / "sweep", tmp_path / "sweep")
    theirs = xarray.load_dataset(DATA / "format-3" / "sweep.nc", engine="h5netcdf")
    with pytest.warns(jd.DoubtfulResultWarning, match="Only 1 of 2 cells are finished"):
        before, saved = jd.load(folder), snapshot(folder)
    other_processor()
    resumed = studies.on_a_path(folder)
    assert resumed.sel(drift=0.5).equals(before.sel(drift=0.5))
    xarray.testing.assert_allclose(resumed, theirs, rtol=2e-4)
    assert "starts again" not in capsys.readouterr().err and 0 < sum(trials_run) < 40_000
    assert saved.items() <= snapshot(folder).items()

    trials_run.clear()
    grown = studies.on_a_path(folder, trials=44_000)
    assert sum(trials_run) == 2 * 4_000 and grown["certainty"].equals(before["certainty"])


def test_a_half_finished_solved_sweep_resumes(tmp_path):
    resumed = studies.solved(shutil.copytree(DATA / "format-3" / "solved", tmp_path / "sweep"))
    np.testing.assert_allclose(resumed["error_rate"], jd.theory.ddm_error_rate(1.0, 0.6, noise=0.6), rtol=1e-3)


def test_a_half_finished_sweep_opens_and_resumes(tmp_path, capsys, trials_run):
    folder = shutil.copytree(SAVED / "sweep", tmp_path / "sweep")
    with pytest.warns(jd.DoubtfulResultWarning, match="Only 1 of 3 cells are finished"):
        before, saved = jd.load(folder), snapshot(folder)
    resumed, said = studies.in_parts(folder), capsys.readouterr().err

    assert resumed.sel(graph="finished").equals(before.sel(graph="finished"))
    assert resumed["step_check"].values.tolist() == ["unchecked", "agreed", "agreed"]
    assert "1 of them are kept with an unchecked step" in said
    # The lone node keeps the quarter of its trials that it has. The clique runs all of its own, and its tilted ones.
    assert said.count("starts again") == 1 and "'clique' was left unfinished at another step" in said
    assert sum(trials_run) == 30_000 + 40_000 + 10_000

    assert saved.items() <= snapshot(folder).items()
    assert jd.load(folder).identical(resumed)
    fresh = studies.in_parts(None)
    xarray.testing.assert_allclose(resumed.drop_vars("step_check"), fresh.drop_vars("step_check"), rtol=2e-4)


@pytest.mark.parametrize(("version", "name", "kept"), [(2, "lone", 4_096), (2, "clique", 0), (3, "lone", 4_096)])
def test_a_journal_is_used_unless_the_step_has_changed(version, name, kept, tmp_path, capsys, trials_run):
    graph = getattr(studies, name.upper())
    fresh, needed = studies.to_a_target(graph, None), sum(trials_run)
    folder = shutil.copytree(DATA / f"format-{version}" / f"journal-{name}", tmp_path / "sweep")
    xarray.testing.assert_allclose(studies.to_a_target(graph, folder), fresh, rtol=2e-4)
    assert sum(trials_run) == 2 * needed - kept
    assert ("starts again" in capsys.readouterr().err) == (not kept)
    assert not list(folder.glob("journal-*"))


def test_a_social_sweep_keeps_its_order_of_decisions_and_resumes_and_grows(tmp_path, capsys, trials_run):
    """social.nc is what that release itself made of the whole study."""
    folder = shutil.copytree(SAVED / "social", tmp_path / "sweep")
    theirs = xarray.load_dataset(SAVED / "social.nc", engine="h5netcdf")
    fields = [name for name in theirs.data_vars if theirs[name].dtype.kind == "f"]
    assert {"cascade_size_probability_se", "first_probability_se", "time_by_rank", "group_error_rate"} < set(fields)
    with pytest.warns(jd.DoubtfulResultWarning, match="Only 1 of 2 cells are finished"):
        opened = jd.load(folder)
    xarray.testing.assert_allclose(*(each[fields].sel(graph="finished") for each in (opened, theirs)), rtol=1e-5)

    xarray.testing.assert_allclose(studies.social_in_parts(folder)[fields], theirs[fields], rtol=2e-4)
    assert "starts again" not in capsys.readouterr().err and 0 < sum(trials_run) < 2 * 8_192

    trials_run.clear()
    grown = studies.social_in_parts(folder, 12_288)
    assert sum(trials_run) == 2 * 2 * 4_096
    xarray.testing.assert_allclose(grown[fields], studies.social_in_parts(None, 12_288)[fields], rtol=2e-4)


def test_a_social_journal_keeps_its_order_of_decisions(tmp_path, trials_run):
    fresh, needed = studies.social_to_a_target(None), sum(trials_run)
    folder = shutil.copytree(SAVED / "journal-social", tmp_path / "sweep")
    xarray.testing.assert_allclose(studies.social_to_a_target(folder), fresh, rtol=2e-4)
    assert sum(trials_run) == 2 * needed - 2 * 4_096


def test_a_later_releases_journal_is_refused_and_kept(tmp_path):
    folder = shutil.copytree(SAVED / "journal-lone", tmp_path / "sweep")
    (path,) = folder.glob("journal-*")
    np.savez(path, format_version=FORMAT_VERSION + 1)
    with pytest.raises(ValueError, match="Upgrade"):
        studies.to_a_target(studies.LONE, folder)
    assert path.exists()
