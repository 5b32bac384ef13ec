"""What is published from a fit: its intervals, and which model is better."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import jaxddm as jd
from jaxddm._fit.likelihood import Made
from tests.deciders.series import Plain
from tests.fit import replicates
from tests.fit.replicates import one
from tests.fit.test_lab_files import FIRST, INPUTS
from tests.truth import assert_close

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def small():
    return jd.fit(one, INPUTS / "small_sample.csv", FIRST)


def test_the_standard_errors_of_a_few_rows(small):
    assert list(small.se.values()) == pytest.approx([0.286, 0.071, 0.033], rel=0.02)


def test_an_interval_ends_where_an_independent_profile_falls_by_students_quantile(small):
    rt, response = small.data[["rt", "response"]].to_numpy().T

    def loss(free, t0):
        return -sum(Plain(*free).log_density(rt[response == side] - t0, side).sum() for side in (1, -1))

    for end in small.interval()["t0"]:
        fall = small.log_likelihood + optimize.minimize(loss, [0.3, 0.7], (end,), "Nelder-Mead").fun
        assert np.sqrt(2 * fall) == pytest.approx(stats.t.ppf(0.975, len(rt) - 3), rel=0.02)


@pytest.mark.parametrize(
    ("rows", "count"), [(25, 12), (100, 4), *(pytest.param(rows, 200, marks=slow) for rows in (25, 100, 1_000))]
)
def test_intervals_cover_and_a_true_model_is_seldom_called_a_misfit(rows, count):
    covered, alarms = replicates.coverage(rows, count)
    assert_close(covered.mean(0), (0.95 * 0.05 / count) ** 0.5, 0.95, bias=0)
    assert alarms.sum() <= count / 100


def test_whole_fits_keep_their_own_aic_and_other_data_are_refused(small):
    def fixed(data, drift):
        return jd.fit(lambda p, _: one(p | {"drift": drift, "t0": 0.4}, _), data, {"threshold": 0.8})

    fits = {"wrong": replicates.quietly(fixed, small.data, -0.8), "free": small, "right": fixed(small.data, 0.35)}
    table = jd.compare(fits)
    assert table["aic"].to_dict() == {name: fits[name].aic for name in ("right", "free", "wrong")}
    assert list(table.index) == ["right", "free", "wrong"] and set(table["footing"]) == {"whole"}
    with pytest.raises(ValueError, match="differ in their number of rows"):
        jd.compare({"all": small, "fewer": fixed(small.data[1:], 0.35)})
    with pytest.raises(ValueError, match="Pass a dict of fits"):
        jd.compare([small])


def test_a_standard_error_that_the_profile_belies_is_doubted(small):
    with pytest.warns(jd.DoubtfulResultWarning, match="ridge.*'root'"):
        fitted = jd.fit(lambda p, _: one(small.params | {"drift": p["root"] ** 3}, _), small.data, {"root": 0.6})
    assert fitted.interval()["root"][0] < 0


@slow
def test_a_free_couplings_ridge_is_doubted():
    """The data are of a clique of 4 with coupling 0.7, drift 0.4 and threshold 1.2."""
    fits = replicates.fits_of(INPUTS / "four_coupled.csv")
    assert any("ridge" in text and "'coupling'" in text for text in fits["evidence"].warnings)
    assert list(jd.compare(fits).index) == ["evidence", "choices"]


def test_shared_evidence_is_told_from_shared_choices():
    data, (_, truth) = INPUTS / "four_coupled.csv", replicates.KINDS["evidence"]
    evidence = jd.fit(lambda p, _: replicates.coupled(truth | p, _), data, {"threshold": 1.2})
    choices = replicates.quietly(jd.fit, replicates.social, data, replicates.KINDS["choices"][1])
    fits = {"choices": choices, "evidence": evidence}
    assert "composite AIC" in str(evidence) and "omposite" not in str(choices)
    assert choices.aic < evidence.aic and list(jd.compare(fits).index) == ["evidence", "choices"]

    # A profile may run off to a coupling that could not be simulated in days.
    vast = Made(*replicates.coupled(truth | {"coupling": 3e6}, None), None, 0.0)
    assert jd.compare(fits | {"evidence": replace(evidence, _plausible=(vast,))}).index[0] == "evidence"

    times, agreement, gaps = jd.plot.predictive(evidence).figure.axes
    majorities = evidence.data.groupby("trial")["response"].sum().abs() / 2 + 2
    shares = majorities.value_counts(normalize=True).sort_index()
    np.testing.assert_allclose([bar.get_height() for bar in agreement.patches], shares)
    assert sum(bar.get_height() for bar in gaps.patches) == pytest.approx(0.99, abs=0.005)
    assert sum(abs(bar.get_height()) for bar in times.patches) == pytest.approx(0.99, abs=0.005)


@slow
@pytest.mark.parametrize("key", range(2))
@pytest.mark.parametrize("kind", replicates.KINDS)
def test_the_true_kind_of_model_is_recovered(kind, key):
    assert replicates.lead(kind, key) > 0


def test_trials_drawn_from_a_fit_have_its_chance_of_each_choice(small):
    upper, lower = (line.get_ydata().sum() for line in jd.plot.predictive(small).lines)
    edge = np.quantile(small.data["rt"], 0.99)
    times = np.linspace(0, edge - small.params["t0"], 2_001)[1:]
    truth = [
        np.exp(Plain(*list(small.params.values())[:2]).log_density(times, side)).sum() * times[0] for side in (1, -1)
    ]
    assert_close([upper, -lower], np.sqrt(0.25 / 40_000), np.array(truth))


def test_a_parameter_on_its_bound_prints_as_that_bound_with_an_interval():
    fitted = replicates.quietly(jd.fit, one, INPUTS / "session_clock.csv", FIRST)
    name, estimate, low, _, high = next(line.split() for line in str(fitted).splitlines() if line.startswith("t0"))
    assert (estimate, low) == ("0", "0") and float(high) > 0
