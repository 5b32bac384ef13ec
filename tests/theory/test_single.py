import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import jaxddm as jd
from jaxddm import theory
from tests.truth import ONE, assert_close, assert_matches

DRIFTS, NOISES, SHARES = st.floats(-4, 4), st.floats(0.5, 2), st.floats(0.05, 0.95)


def test_the_textbook_values():
    assert theory.ddm_error_rate(1, 1) == pytest.approx(0.119203, abs=1e-6)
    assert theory.ddm_decision_time(1, 1) == pytest.approx(0.761594, abs=1e-6)
    assert (theory.ddm_error_rate(0, 1), theory.ddm_decision_time(0, 1)) == (0.5, 1)
    drift = np.array([1e-9, 0.14, 0.16, 0.29, 0.31, 300])
    np.testing.assert_allclose(theory.ddm_decision_time(drift, 1), np.tanh(drift) / drift, rtol=1e-11)
    np.testing.assert_allclose(theory.ddm_error_rate(drift, 1), 1 / (1 + np.exp(2 * drift)), rtol=1e-11)


@pytest.mark.parametrize(
    ("function", "y", "a", "t0", "w", "v", "truth"),
    [
        # RWiener and WienR, as recorded in Stan's tests.
        (theory.ddm_density, 1.1, 2.1, 0.3, 0.55, 0.4, -0.892976431870503),
        (theory.ddm_density, 2.1, 4.1, 0.6, 0.05, 0.1, -5.28933922584833),
        (theory.ddm_density, 50.1, 4.3, 1.05, 0.65, 0.15, -15.3049368722015),
        (theory.ddm_distribution, 0.2, 3, 0, 0.7, -1, -4.09435375436108),
        (theory.ddm_distribution, 0.3, 1.7, 0, 0.92, -7.3, -1.98560937871925),
    ],
)
def test_published_logarithms(function, y, a, t0, w, v, truth):
    assert function(y - t0, v, a / 2, start=a * (w - 0.5), choice=1, log=True) == pytest.approx(truth, abs=1e-8)


def test_the_densities_of_rtdists():
    assert [theory.ddm_density(0.2, 2, 0.5, choice=c) for c in (1, -1)] == pytest.approx(
        [2.131129, 0.2884169], rel=1e-6
    )


@given(DRIFTS, NOISES, SHARES, st.floats(0.05, 8))
def test_the_density_integrates_to_the_distribution_the_error_rate_and_the_mean(drift, noise, share, time):
    model = (drift, 1.5, noise, 2.5 * share - 1, -1.0)
    grid = np.geomspace(1e-6, 400, 6_001)

    def integral(values, over=grid):
        return integrate.simpson(values * over, x=np.log(over))

    wrong = -1 if drift >= 0 else 1
    assert integral(theory.ddm_density(grid, *model, choice=wrong)) == pytest.approx(
        theory.ddm_error_rate(*model), rel=1e-6
    )
    assert integral(grid * theory.ddm_density(grid, *model)) == pytest.approx(
        theory.ddm_decision_time(*model), rel=1e-6
    )
    early = np.geomspace(1e-6, time, 6_001)
    for choice in (1, -1):
        truth = integral(theory.ddm_density(early, *model, choice=choice), early)
        assert theory.ddm_distribution(time, *model, choice=choice) == pytest.approx(truth, rel=1e-4)


@pytest.mark.slow
def test_values_and_gradients_are_finite_at_the_extremes():
    def figures(point):
        times = jnp.array([0.0, 1e-3, 0.5, 30.0])
        means = jnp.array([theory.ddm_error_rate(*point), theory.ddm_decision_time(*point)])
        return jnp.concatenate([means, theory.ddm_density(times, *point), theory.ddm_distribution(times, *point)])

    values, slopes = jax.jit(figures), jax.jit(jax.jacrev(figures))
    for drift in (0.0, 1e-6, 1_000.0, -1_000.0):
        point = jnp.array([drift, 1.0, 1.0, 0.1])
        assert np.isfinite(slopes(point)).all()
        np.testing.assert_allclose(values(point), figures(np.array(point, float)), rtol=2e-3, atol=1e-30)


def test_the_slope_at_zero_drift_is_right():
    assert jax.grad(theory.ddm_error_rate)(0.0, 2.0) == pytest.approx(-1.0)


@given(DRIFTS, NOISES, SHARES)
def test_the_ou_model_without_leak_is_the_ddm(drift, noise, share):
    rest = (1.5, noise, 2.5 * share - 1, -1.0)
    assert theory.ou_error_rate(drift, 0, *rest) == pytest.approx(theory.ddm_error_rate(drift, *rest), rel=1e-6)
    assert theory.ou_decision_time(drift, 0, *rest) == pytest.approx(theory.ddm_decision_time(drift, *rest), rel=1e-6)


def test_the_ou_model_agrees_with_simulation():
    arguments = (-0.4, 1.5, 1.0, 1.3, 0.3, -1.4)
    truth = {"error_rate": theory.ou_error_rate(*arguments), "decision_time": theory.ou_decision_time(*arguments)}
    assert_matches(jd.simulate(jd.CoupledOU(ONE, -0.4, 1.5, 1.3, 0.3), 1.0, 1_000_000, lower=-1.4), truth)


def test_the_passage_time_gives_the_known_figures():
    found = theory.ou_passage_time(1.6, np.array([1, 2, 3]) / np.sqrt(1.6))
    np.testing.assert_allclose(found, [2.616758, 13.035512, 108.664525], rtol=1e-6)
    # OEIS A249417.
    assert theory.ou_passage_time(2, 1, np.sqrt(2)) == pytest.approx(2.093406649678322, rel=1e-12)
    assert theory.p_lower(3, 8.1, 20) == pytest.approx(0.143, abs=5e-4)


@given(st.floats(0.2, 20), st.floats(0.05, 5), NOISES)
def test_the_passage_time_is_the_scale_functions_and_lies_within_its_bounds(mu, k, noise):
    level = k * noise / np.sqrt(mu)
    truth = theory.ou_decision_time(0, mu / 2, level, noise, lower=-10 * noise / np.sqrt(mu))
    low, high = theory.ou_passage_bounds(mu, level, noise)
    assert theory.ou_passage_time(mu, level, noise) == pytest.approx(truth, rel=1e-4)
    assert low < truth < high


def test_large_thresholds_do_not_overflow():
    with np.errstate(over="raise", invalid="raise"):
        low, high = theory.ou_passage_bounds(2.0, 100.0, log=True)
        assert low < theory.ou_passage_time(2.0, 100.0, log=True) < high < 10_010
        assert theory.ou_passage_time(2.0, 100.0) == np.inf
        assert (theory.p_lower(100, 2.0, 1e9), theory.ou_passage_density(2.0, 100.0, 1.0)) == (1, 0)


def test_the_exponential_law_and_the_uniform_bounds_hold_in_simulation():
    model, bound = jd.CoupledOU(ONE, 0.0, 8.1 / 2, 2.0), theory.uniform_bound(3, 8.1, 4.0, 2.0)
    one_sided = jd.sample(model, bound.level, 20_000, lower=-10.0).time
    grid = np.linspace(0, 20, 201)
    law = 1 - np.trapezoid(theory.ou_passage_density(8.1, bound.level, grid, 2.0), grid)
    assert law == pytest.approx(0.394, abs=1e-3)
    assert_close((one_sided > 20).mean(), 0.5 / np.sqrt(20_000), law, bias=0.01)
    assert theory.p_lower(3, 8.1, 20) < (one_sided > 20).mean()
    assert 0.6 < bound.one_sided < (one_sided > 4).mean()
    assert 0.3 < bound.two_sided < (jd.sample(model, bound.level, 20_000).time > 4).mean()


def test_a_start_outside_the_thresholds_is_refused():
    with pytest.raises(ValueError, match="start is 2"):
        theory.ddm_error_rate(1, 1, start=2)
