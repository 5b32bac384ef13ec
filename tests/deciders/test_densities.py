"""Densities, censored rows and their gradients in random cases, against truths that share no code with ours."""

import jax
import numpy as np
import pytest

import jaxddm as jd
from tests.deciders.series import Plain, graded
from tests.deciders.solver import chances
from tests.deciders.test_random import draw, model_of, threshold_of
from tests.solver.test_values import quietly
from tests.truth import ONE

SILENT = {0: None, 1: "upper", -1: "lower"}


def seeds(quick, all):
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, all))]


def ours(case, times, cutoff=None, silent=0, leak=0):
    """Both choices at each time; or with a cutoff, one row without a response."""
    variability = jd.Variability(case.drift_sd, case.start_range)
    model = jd.CoupledOU(ONE, case.drift, leak, start=case.start, variability=variability)
    if cutoff is None:
        data = {"rt": np.tile(times, 2), "response": np.repeat([1, -1], len(times))}
        return jd.log_likelihood(model, case.threshold, jd.read_trials(data, unit="s")).reshape(2, -1)
    data = jd.read_trials({"rt": [cutoff / 2, None], "response": [-silent or 1, None]}, upper=1, unit="s")
    return jd.log_likelihood(model, case.threshold, data, max_time=cutoff, silent=SILENT[silent])[1]


def plain(seed):
    rng = np.random.default_rng(seed)
    threshold, start = np.exp(rng.uniform(-2, 2)), rng.uniform(-0.9, 0.9) * (rng.random() < 0.5)
    drift, drift_sd = np.exp(rng.uniform(-2, [3, 2])) * [rng.choice([-1, 1]), rng.random() < 0.7] / threshold
    start_range = 2 * (1 - abs(start)) * (1 - np.exp(rng.uniform(-5, 0))) * (rng.random() < 0.7)
    times = threshold**2 * np.exp(rng.uniform(-8, 3, 6))
    return Plain(drift, threshold, start * threshold, drift_sd, start_range * threshold), times, rng.choice([0, 1, -1])


@pytest.mark.parametrize("seed", seeds(12, 300))
def test_a_plain_ddms_densities_and_censored_rows_are_those_of_brute_force(seed):
    case, times, silent = plain(seed)
    np.testing.assert_allclose(ours(case, times), [case.log_density(times, side) for side in (1, -1)], atol=0.003)
    for cutoff in times[:2]:
        assert ours(case, (), cutoff, silent) == pytest.approx(case.log_survival(cutoff, silent), abs=0.003)


@pytest.mark.parametrize("seed", seeds(0, 20))
def test_their_gradients_are_too(seed):
    rng = np.random.default_rng(seed)
    case = Plain(*rng.uniform([-2, 0.8, -0.1, 0.3, 0.3], [2, 2, 0.1, 2, 1.3]))
    times, cutoff = np.exp(rng.uniform(-4, 1, 3)), np.exp(rng.uniform(-2, 2))

    def total(case):
        return ours(case, times).sum() + ours(case, (), cutoff) + ours(case, (), cutoff, -1)

    def truth(case):
        densities = sum(case.log_density(times, side).sum() for side in (1, -1))
        return densities + case.log_survival(cutoff) + case.log_survival(cutoff, -1)

    direction = rng.normal(size=5)
    slope = (truth(Plain(*(case + 1e-4 * direction))) - truth(Plain(*(case - 1e-4 * direction)))) / 2e-4
    assert np.dot(jax.jit(jax.grad(total))(case), direction) == pytest.approx(slope, rel=0.003, abs=0.01)


def test_a_censored_row_when_the_drift_varies():
    assert ours(Plain(0.5, 2.0, drift_sd=2.0), (), 15.0) == pytest.approx(-6.446, abs=0.001)


@pytest.mark.parametrize(("leak", "error"), [(0, 0.001), (1e-9, 0.01)], ids=["series", "solved"])
def test_an_early_time_when_the_start_varies_widely(leak, error):
    assert ours(Plain(1.0, 1.0, start_range=1.9), [0.002], leak=leak)[0, 0] == pytest.approx(0.998, abs=error)


def test_the_future_does_not_reach_back_past_a_corner():
    for corner, times in [(0.5, [0.45, 0.499]), (0.02, [0.01, 0.019])]:
        model = jd.CoupledDDM(ONE, jd.Schedule([0, corner], [0.5, 6]))
        truth = [Plain(0.5, 1.0).log_density(times, side) for side in (1, -1)]
        found = jd.log_likelihood(model, 1.0, {"rt": 2 * times, "response": [1, 1, -1, -1]})
        np.testing.assert_allclose(found, np.ravel(truth), atol=0.01, rtol=0.002)


def test_a_solution_has_the_early_density_of_a_wide_range_of_starts():
    case, times = Plain(1.0, 1.0, 0.02, start_range=1.9), [0.0005, 0.002, 0.01, 0.5]
    model = jd.CoupledDDM(ONE, 1.0, start=0.02, variability=jd.Variability(start_range=1.9))
    truth = [case.log_density(times, side) for side in (1, -1)]
    np.testing.assert_allclose(np.log(jd.solve(model, 1.0).density(times)[:, 0].T), truth, atol=0.01)


def window_gaps(seed):
    """For narrow windows of time, some ending on a corner: whether it is in a solved law's body, and our error.

    The chances are of each choice in the window, and of none by its end.
    """
    case, _, _, usual = draw(seed)
    if case.collapse:
        usual = min(usual, case.upper / case.rate / 3 if case.collapse == "linear" else 1 / case.rate)
    ends = np.r_[case.times[1:], usual * np.exp(np.random.default_rng(seed).uniform(-3, 1, 3))]
    model, threshold = model_of(case), threshold_of(case)
    is_solved = quietly(model, threshold, lower=case.lower, trials=2).converged[0]
    for end in ends[ends < (case.settled if case.collapse == "linear" else np.inf)]:
        times, weights = graded(0.97 * end, end, 3, 1)
        before, after = (chances(case._replace(max_time=time), 52, 150, 25)[0] for time in (0.97 * end, end))
        truth = np.r_[after - before, 1 - after.sum()]
        data = {"rt": [*times, *times, None], "response": [*np.repeat([1, -1], len(times)), None]}
        logs = jd.log_likelihood(model, threshold, jd.read_trials(data, unit="s"), lower=case.lower, max_time=end)
        found = np.r_[np.exp(logs[:-1]).reshape(2, -1) @ weights, np.exp(logs[-1])]
        # The truth's own error is absolute, so it tells nothing of smaller chances.
        is_body = is_solved and before.sum() > 0.001 and after.sum() < 0.99
        yield from ((is_body, np.log(own / true)) for own, true in zip(found, truth, strict=True) if true > 1e-4)


@pytest.mark.parametrize("seed", seeds(2, 150))
def test_a_solved_deciders_densities_and_censored_rows_are_the_backward_equations(seed):
    """The body is from the 0.1% quantile to the 99%, as in docs/solver.md. Beyond, docs/fitting.md allows 0.1."""
    is_body, gaps = np.transpose(list(window_gaps(seed)))
    assert (np.abs(gaps) < np.where(is_body, 0.02, 0.1)).all(), draw(seed)
