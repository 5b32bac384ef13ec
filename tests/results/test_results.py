import networkx as nx
import numpy as np
import pandas
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import jaxddm as jd
from jaxddm._base.printing import with_error
from jaxddm._results.disk import FORMAT_VERSION
from jaxddm._results.sums import Summary, merge
from tests.truth import DATA

NAMES = ["=1+1", "<b>$x$\x1b[2J", ("a", 1), 7]
MODEL = jd.CoupledDDM(nx.path_graph(NAMES), 0.3)


@pytest.fixture(scope="module")
def result():
    return jd.simulate(MODEL, 1.0, 2_000, group="first")


def test_names_stay_text_in_a_terminal_a_notebook_and_a_spreadsheet(result, tmp_path):
    assert "\x1b" not in str(result)
    assert "&lt;b&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    result.save(tmp_path / "r.csv")
    table = pandas.read_csv(tmp_path / "r.csv")
    assert (table["node"][0], table["group"].iloc[-1], table["format_version"][0]) == ("'=1+1", "first", FORMAT_VERSION)
    np.testing.assert_allclose(table["error_rate"], [*result.error_rate, *result.group.error_rate])


def test_conversions_keep_the_labels(result):
    assert list(result.to_dataframe().index) == NAMES
    assert result.to_xarray()["decision_time"].sel(node=7) == result.decision_time[3]
    curve = jd.tradeoff(MODEL, [1.0, 1.5], 2_000)
    assert curve.to_xarray()["error_rate"].sel(threshold=1.5, node="=1+1") == curve.error_rate[1, 0]
    assert curve.to_dataframe().shape[0] == len(str(curve).splitlines()) - 2 == 8
    assert jd.sample(MODEL, 1.0, 10).to_dataframe()[["time", "choice"]].shape == (40, 2)


def test_netcdf_comes_back_whole(result, tmp_path):
    result.save(tmp_path / "r.nc")
    found, expected = jd.load(tmp_path / "r.nc"), result.to_xarray()
    xarray.testing.assert_equal(found, expected.assign_coords(node=list(map(str, NAMES))))
    assert expected.attrs.items() <= found.attrs.items()


def test_format_1_opens_and_a_later_one_is_refused(tmp_path):
    found = jd.load(DATA / "format-1" / "result.nc")
    assert found["error_rate"].sel(node=0) == pytest.approx(0.119203, rel=0.02)
    assert found.attrs["trials"] == 100_000
    found.assign_attrs(format_version=FORMAT_VERSION + 1).to_netcdf(tmp_path / "later.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="Upgrade"):
        jd.load(tmp_path / "later.nc")


@pytest.mark.parametrize(
    ("value", "se", "text"),
    [
        (24.1843, 0.0074, "24.1843 ± 0.0074"),
        (5.48e-12, 9.6e-15, "(5.4800 ± 0.0096)e-12"),
        (0.5, 0, "0.5"),
        (np.nan, 1, "-"),
    ],
)
def test_figures_are_shown_to_their_error(value, se, text):
    assert with_error(value, se) == text


@given(st.integers(0, 999), st.integers(0, 30), st.floats(-300, 0))
def test_merged_sums_are_the_sums_of_the_whole(seed, cut, log_scale):
    features = np.random.default_rng(seed).normal(5, 1, (30, 4))

    def summary(rows, scale):
        rows = rows * np.exp(log_scale - scale) ** np.array([0, 1, 1, 0])
        mean = rows.sum(0) / max(len(rows), 1)
        return Summary(
            np.array(len(rows)), np.array([len(rows)]), np.array(scale), mean, (rows - mean).T @ (rows - mean)
        )

    tiles = zip(summary(features[cut::2], log_scale), summary(features[cut + 1 :: 2], log_scale - 1), strict=True)
    merged = merge(
        [Summary(*(v[None] for v in summary(features[:cut], log_scale - 3))), Summary(*map(np.stack, tiles))]
    )
    for found, truth in zip(merged, summary(features, log_scale), strict=True):
        np.testing.assert_allclose(found, truth, rtol=1e-9)


def test_a_long_table_is_summed_up_and_a_bound_is_explained():
    result = jd.solve(jd.CoupledDDM(nx.star_graph(49), 1.0), 3.0, progress=False)
    *_, rates, times, bound = result._text(None).splitlines()
    assert rates.startswith("Of 50 rows, error rate: least < 1e-15 at 0;")
    assert times.endswith(f"greatest {result.decision_time[0]:.4g} at 0.")
    assert bound.startswith('"< x" is an upper bound')
