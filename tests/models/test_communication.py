"""Gossip, bounded confidence and users' own drift functions."""

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from scipy import stats

import jaxddm as jd
from tests.truth import CASES, NINE, ONE, assert_close, assert_matches, graph_of, mean_and_se, single_ddm


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param("paper_low_threshold", marks=pytest.mark.slow), "directed"])
def test_gossip_by_many_small_exchanges_tends_to_the_coupled_ddm(name):
    case = CASES[name]

    def run(share):
        model = jd.Gossip(graph_of(case["graph"]), case["drift"], 1 / share, share, case["noise"])
        return jd.simulate(model, case["threshold"], 10_000)

    rough, close = run(0.5), run(0.02)
    # The difference is of first order in the share.
    assert_matches(close, case, bias=0.02)
    assert np.abs(rough.decision_time / case["decision_time"] - 1).max() > 0.05


def test_gossip_has_the_variance_of_its_meetings():
    # Two nodes that average at rate 1: their gap restarts from 0 at each meeting.
    ages = np.minimum(np.random.default_rng(0).exponential(size=10**6), 2.0)
    truth = mean_and_se(stats.norm.cdf(-0.5 * 2.0 / np.sqrt(2.0 / 2 + ages / 2)))
    asked = jd.interrogate(jd.Gossip(nx.path_graph(2), 0.5, rate=1.0), 2.0, trials=400_000)
    assert_close(asked.error_rate, asked.error_rate_se, *truth)


@pytest.mark.slow
def test_confidence_runs_from_isolation_to_the_coupled_ddm(allow_kernels):
    assert_matches(jd.simulate(jd.BoundedConfidence(NINE, 0.1, np.inf), 1.0, 30_000), CASES["paper_low_threshold"])
    allow_kernels(0)
    assert_matches(jd.simulate(jd.BoundedConfidence(NINE, 0.4, 1e-6), 1.0, 30_000), single_ddm(0.4, 1.0))


def test_a_nonlinear_drift_agrees_with_its_scale_function():
    x = np.linspace(-1.2, 1.2, 24_001)
    density = np.exp(-2 * (0.3 * x + x**2 / 2 - x**4 / 4))
    scale = np.cumsum(density) - density / 2 - density[0] / 2
    upper = scale / scale[-1]
    green = np.where(x < 0, upper * (1 - upper[12_000]), upper[12_000] * (1 - upper)) * scale[-1] * 1e-4
    truth = {"error_rate": 1 - upper[12_000], "decision_time": np.trapezoid(2 * green / density, x)}
    assert_matches(jd.simulate(jd.CustomModel(lambda x, t: 0.3 + x - x**3, 1), 1.2, 1_000_000), truth)


def test_a_drift_may_depend_on_time():
    asked = jd.interrogate(jd.CustomModel(lambda x, t: t**2, ["only"]), 1.5, trials=400_000)
    assert_close(asked.error_rate, asked.error_rate_se, stats.norm.cdf(-(1.5**3) / 3 / np.sqrt(1.5)))


@pytest.mark.slow
def test_a_drift_that_turns_nan_on_the_way_makes_no_decision():
    model = jd.CustomModel(lambda x, t: jnp.where((t > 1) & (x > 0.5) & (x < 0.6), jnp.nan, 0.1), 1)
    for method in ("exact", "euler"):
        with pytest.warns(jd.DoubtfulResultWarning, match="never NaN"):
            assert jd.simulate(model, 1.0, 2_000, max_time=20.0, method=method).undecided[0] > 0.005
    with pytest.raises(ValueError, match="became NaN"):
        jd.interrogate(model, 3.0, trials=2_000)


def test_a_custom_model_that_cannot_decide_is_refused():
    with pytest.raises(ValueError, match="out of practical reach"):
        jd.simulate(jd.CustomModel(lambda x, t: -x, ONE), 7.0)


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (0.1, "Pass a function"),
        (lambda x: x, "two arguments"),
        (lambda x, t: np.tanh(x), "jax.numpy"),
        (lambda x, t: x[:2], "each of the 9 nodes"),
        (lambda x, t: jnp.log(x - 1), "nan at node 1"),
    ],
)
def test_a_bad_drift_function_is_refused(drift, message):
    with pytest.raises(ValueError, match=message):
        jd.simulate(jd.CustomModel(drift, NINE), 1.0)
