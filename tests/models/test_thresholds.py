import json

import jax.numpy as jnp
import numpy as np
import pytest

import jaxddm as jd
from tests.truth import CASES, DATA, NINE, ONE, assert_close, assert_matches

STORED = json.loads((DATA / "pyddm.json").read_text())
OURS = {
    "linear": (jd.CoupledDDM(ONE, 0.8), jd.LinearCollapse(1.5, 0.5)),
    "exponential": (jd.CoupledDDM(ONE, 0.8), jd.ExponentialCollapse(1.5, 0.6)),
    "leak": (jd.CoupledOU(ONE, 0.8, 1.0), 1.0),
}


def solve_with_pyddm(name):
    import pyddm

    drift = (lambda x: 0.8 - x) if name == "leak" else 0.8
    bounds = {"linear": lambda t: max(1.5 - 0.5 * t, 0.0), "exponential": lambda t: 1.5 * np.exp(-0.6 * t), "leak": 1.0}
    horizon = {"linear": 2.99, "exponential": 5.0, "leak": 15.0}[name]
    model = pyddm.gddm(drift, 1.0, bounds[name], mixture_coef=0, dx=0.001, dt=0.0005, T_dur=horizon)
    solution = model.solve_numerical_implicit()
    density = solution.pdf("correct") + solution.pdf("error")
    return {"error_rate": solution.prob("error"), "decision_time": float(density @ model.t_domain() / density.sum())}


@pytest.mark.parametrize("name", OURS)
def test_one_node_agrees_with_pyddm_within_one_per_cent(name):
    result = jd.simulate(*OURS[name], 2_000_000)
    for field, truth in STORED[name].items():
        assert getattr(result, field)[0] == pytest.approx(truth, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", OURS)
def test_the_stored_values_are_pyddms(name):
    assert solve_with_pyddm(name) == pytest.approx(STORED[name], rel=1e-4)


def test_a_constant_function_is_a_fixed_threshold():
    result = jd.simulate(jd.CoupledDDM(NINE, 0.1, start=0.5), lambda t: 2.0, 40_000, lower=lambda t: -jnp.ones(9))
    assert_matches(result, CASES["paper_biased"])


def test_a_deadline_forces_the_interrogation_choice():
    result = jd.simulate(jd.CoupledDDM(ONE, 0.5), lambda t: jnp.where(t < 1, 6.0, 0.0), 200_000)
    assert_matches(result, {"error_rate": 0.308538, "decision_time": 1.0})


def test_a_collapse_to_zero_forces_a_choice_in_a_race_too():
    model = jd.CoupledRace(ONE, [0.8 * np.sqrt(2), 0])
    trials = jd.sample(model, jd.LinearCollapse(1.5 * np.sqrt(2), 0.5 * np.sqrt(2)), 100_000)
    assert trials.time.max() <= 3 + trials.dt
    assert_close(trials.time.mean(), trials.time.std() / np.sqrt(100_000), STORED["linear"]["decision_time"])


@pytest.mark.parametrize(
    ("threshold", "message"),
    [
        (lambda t: 1.0 if t < 1 else 0.5, "jnp.where"),
        (lambda t: jnp.ones(4), "one value per node"),
        (lambda t: jnp.sqrt(1 - t), "NaN at time"),
        (jd.LinearCollapse(0.0, 1.0), "on or outside"),
    ],
)
def test_a_bad_function_is_refused(threshold, message):
    with pytest.raises(ValueError, match=message):
        jd.simulate(jd.CoupledDDM(NINE, 0.1), threshold)
