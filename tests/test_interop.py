import numpy as np
import pyddm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxddm as jd
from jaxddm import interop
from tests.truth import ONE, assert_close, mean_and_se


def test_pyddm_loads_the_table():
    trials = jd.sample(jd.CoupledDDM(ONE, 1.0, non_decision=0.3), 1.0, 2_000)
    table = interop.trial_table(trials, "pyddm")
    loaded = pyddm.Sample.from_pandas_dataframe(table, rt_column_name="rt", choice_column_name="response")
    np.testing.assert_array_equal(loaded.choice_upper, trials.time[trials.choice == 1])
    np.testing.assert_array_equal(loaded.choice_lower, trials.time[trials.choice == -1])


def test_hssms_table_has_signed_responses_and_no_undecided_trials():
    with pytest.warns(jd.DoubtfulResultWarning):
        trials = jd.sample(jd.CoupledDDM(ONE, 1.0), 1.0, 500, max_time=0.5)
    table = interop.trial_table(trials)
    assert set(table["response"]) == {1, -1}
    assert len(table) == np.count_nonzero(trials.choice) < 500


def test_converted_parameters_give_rwieners_density():
    drift, threshold, start, delay = interop.from_hddm(v=0.4, a=2.1, z=0.55, t=0.3)
    assert jd.theory.ddm_density(1.1 - delay, drift, threshold, start=start, choice=1, log=True) == pytest.approx(
        -0.892976431870503
    )


@given(st.floats(-2, 2), st.floats(0.2, 3), st.floats(-0.9, 1.9))
def test_a_round_trip_keeps_the_predictions(drift, noise, start):
    back = interop.from_hddm(**interop.to_hddm(drift, 2.0, noise, start, -1.0))
    for function in (jd.theory.ddm_error_rate, jd.theory.ddm_decision_time):
        assert function(back.drift, back.threshold, 1, back.start) == pytest.approx(
            function(drift, 2.0, noise, start, -1.0)
        )


DECIDER = {"drift": 0.9, "threshold": 1.6, "noise": 1.5, "start": 0.2, "lower": -1.1}


def test_hssms_parameters_give_our_answers_in_ssm_simulators():
    from ssms.basic_simulators.simulator import simulator

    theta = {name: float(value) for name, value in interop.to_package("HSSM", **DECIDER, non_decision=0.3).items()}
    run = simulator(theta, "ddm", 10_000, delta_t=1e-4, random_state=0)
    # Its Euler steps overshoot by 0.006, which is 1.5% of either estimate.
    assert_close(*mean_and_se(run["choices"].ravel() < 0), jd.theory.ddm_error_rate(**DECIDER), bias=0.015)
    assert_close(*mean_and_se(run["rts"].ravel() - 0.3), jd.theory.ddm_decision_time(**DECIDER), bias=0.015)


def test_pyddms_parameters_give_our_answers_in_pyddm():
    theta = {name: float(value) for name, value in interop.to_package("pyddm", **DECIDER).items()}
    solved = pyddm.gddm(**theta, mixture_coef=0, T_dur=12, dx=0.002, dt=0.002).solve()
    assert solved.prob("error") == pytest.approx(jd.theory.ddm_error_rate(**DECIDER), rel=0.005)


@pytest.mark.parametrize("package", ["hssm", "ssm-simulators", "hddm", "rtdists", "pyddm"])
def test_each_package_converts_back(package):
    back = interop.from_package(package, **interop.to_package(package, **DECIDER, non_decision=0.3))
    np.testing.assert_allclose(back, (0.6, 0.9, -0.1 / 3, 0.3))
    with pytest.raises(ValueError, match="unknown key 'boundary'"):
        interop.from_package(package, boundary=1)


@pytest.mark.parametrize(
    ("package", "values", "advice"),
    [
        ("pyddm", {"drift": 1, "bound": 1, "starting_position": 1.5}, "starting_position is 1.5.*between -1 and 1"),
        ("rtdists", {"v": 1, "a": 2, "z": 3}, "z is 3.*between 0 and a"),
        ("hssm", {"v": 1, "a": 2, "z": -1}, "z is -1.*between 0 and 1"),
    ],
)
def test_a_start_out_of_range_gets_its_own_package_s_advice(package, values, advice):
    with pytest.raises(ValueError, match=advice):
        jd.interop.from_package(package, **values)
