"""Every verb checks its step against a shorter one, and begins again if the two disagree."""

import jax
import networkx as nx
import numpy as np
import pytest

import jaxddm as jd
from jaxddm._montecarlo import driver, runner
from jaxddm._stepping.step_size import Guess
from tests.networks.test_sharp import SHARP, model_of
from tests.truth import NINE, ONE, ROUTES, assert_close, mean_and_se

CASE = SHARP["short_chain"]
CHAIN, TRUTH = model_of(CASE), (CASE["decision_time"], CASE["decision_time_se"])


@pytest.fixture
def bad_guess(monkeypatch):
    """The first step is so many times too long, and decisions are put at its middle or not, as before."""

    def spoil(factor):
        real = Guess.longest
        monkeypatch.setattr(Guess, "longest", lambda *arguments, **keywords: factor * real(*arguments, **keywords))

    return spoil


def assert_mended(times, se, dt, first_dt):
    """The check sees only what is past the tolerance, and the shorter step has up to as much bias again."""
    assert_close(times, se, *TRUTH, bias=0.006)
    assert dt < first_dt / 2


@pytest.mark.parametrize("route", ROUTES)
def test_simulate_and_tradeoff_shorten_a_bad_guess(route, bad_guess):
    usual = jd.simulate(CHAIN, 1.0, route=route).node_dt[1]
    bad_guess(6)
    result, curve = jd.simulate(CHAIN, 1.0, route=route), jd.tradeoff(CHAIN, [1.0, 1.1], route=route)
    assert_mended(result.decision_time, result.decision_time_se, result.node_dt[1], 6 * usual)
    assert_mended(curve.decision_time[0], curve.decision_time_se[0], curve.node_dt[0, 1], 6 * usual)
    assert "3,125 trials at a shorter step agree" in result.step_check and result.step_check in str(result)
    assert "check passed" in str(result) and result.step_resolution[0] == result.to_xarray().step_resolution_time < 0.01


def test_sample_shortens_a_bad_guess_with_or_without_values_for_each_trial(bad_guess):
    levels = (1.0, jd.PerTrial(np.linspace(0.9999, 1.0001, 100_000)))
    usual = jd.sample(CHAIN, 1.0).dt
    bad_guess(10)
    for level in levels:
        trials = jd.sample(CHAIN, level, 100_000)
        assert_mended(*mean_and_se(trials.time), trials.dt, 10 * usual)
        assert "3,125 trials at a shorter step agree" in trials.to_xarray().attrs["step_check"]


@pytest.mark.parametrize("effort", [{"trials": 20_000}, {"target_se": {"decision_time": 2e-4}, "tolerance": 0.003}])
def test_a_sweep_shortens_a_bad_guess_and_its_folder_remembers(effort, bad_guess, tmp_path, trials_run):
    def run():
        fixed = {"drift": CASE["drift"], "noise": CASE["noise"], "threshold": 1.0}
        return jd.sweep(jd.CoupledDDM, [CHAIN.network], {}, fixed=fixed, out=tmp_path, **effort)

    usual = jd.simulate(CHAIN, 1.0).dt
    bad_guess(6)
    found = run()
    assert_mended(found["decision_time"].values[0], found["decision_time_se"].values[0], found["dt"][0], 6 * usual)
    assert found["step_check"].values.tolist() == ["agreed"]
    trials_run.clear()
    assert jd.load(tmp_path).identical(found) and run().identical(found)
    assert not trials_run


def test_a_simulated_search_goes_on_at_a_shorter_step(bad_guess, no_solver):
    model = jd.CoupledDDM(ONE, 1.0)
    bad_guess(12)
    best = jd.optimize(model, jd.Wald(0.1), tolerance=0.003)
    assert "passed" in best.step_check and best.converged and 0 < best.step_resolution[0] < 0.2
    assert_close(best.threshold, best.threshold_se, np.log(9) / 2, bias=0.02)


def test_a_step_that_the_user_gave_is_kept_with_a_doubt():
    calls = [lambda route=route: jd.simulate(CHAIN, 1.0, dt=0.4, route=route) for route in ROUTES]
    for call in [*calls, lambda: jd.sample(CHAIN, 1.0, dt=0.4)]:
        with pytest.warns(jd.DoubtfulResultWarning, match="Two steps disagree.*Pass a smaller dt"):
            found = call()
        assert found.dt == 0.4 and "disagree" in found.step_check
    fixed = {"drift": CASE["drift"], "noise": CASE["noise"], "threshold": 1.0}
    with pytest.warns(jd.DoubtfulResultWarning, match="need a smaller dt"):
        found = jd.sweep(jd.CoupledDDM, [CHAIN.network], {}, 20_000, fixed=fixed, dt=0.4)
    assert (found["dt"].item(), found["step_check"].item()) == (0.4, "disagreed")


def test_a_guess_that_no_shortening_mends_is_a_doubt_whose_claim_covers_the_bias(bad_guess, monkeypatch):
    monkeypatch.setattr(runner, "MOST_SHORTENINGS", 1)
    bad_guess(15)
    with pytest.warns(jd.DoubtfulResultWarning, match="Two steps disagree"):
        low, high = jd.simulate(CHAIN, 1.0).interval().decision_time
    assert ((low < TRUTH[0]) & (TRUTH[0] < high)).all()


@pytest.mark.parametrize(
    "model",
    [
        jd.CoupledRace(ONE, [1.0, 0.0]),
        jd.Gossip(nx.path_graph(2), 0.5),
        jd.SocialDDM(nx.path_graph(2), 0.5, kick=0.3),
        jd.CoupledDDM(NINE, 0.1).reduced(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_kind_of_model_is_checked_without_compiling_again(model, allow_kernels):
    allow_kernels(1)
    assert "625 trials at a shorter step agree" in jd.simulate(model, 1.0, 20_000).step_check


def test_of_many_short_jobs_some_are_checked_within_a_fifth_of_the_work(monkeypatch):
    work, real = [0.0, 0.0], driver._run

    def counting(stack, report):
        for share in stack.shares:
            work[share.first >= runner.FIRST_TRIAL] += share.count * share.work.seconds
        return real(stack, report)

    monkeypatch.setattr(driver, "_run", counting)
    model = jd.CoupledDDM(nx.empty_graph(120), np.linspace(0.5, 1, 120))
    result = jd.simulate(model, 1.0, 1_024, route="per-node")
    assert "of 120 nodes, agree" in result.step_check
    assert 0 < work[1] < work[0] / 5


def test_a_simulated_interrogation_is_checked_too():
    leaky = jd.CustomModel(lambda x, t: 1 - 2 * x, 1)
    truth = jd.interrogate(jd.CoupledOU(ONE, 1.0, 2.0), 3.0).error_rate
    with pytest.warns(jd.DoubtfulResultWarning, match="Two steps disagree"):
        assert "disagree" in jd.interrogate(leaky, 3.0, dt=0.75).step_check
    found = jd.interrogate(leaky, 3.0)
    assert_close(found.error_rate, found.error_rate_se, truth)
    assert "3,125 trials at a shorter step agree" in str(found)


def test_a_doubt_points_at_the_callers_own_line():
    with pytest.warns(jd.DoubtfulResultWarning, match="undecided") as caught:
        jd.simulate(CHAIN, 1.0, 2_000, max_time=0.5)
    assert {warning.filename for warning in caught} == {__file__}


def test_a_sweeps_cell_whose_trials_never_end_fails_as_simulate_would():
    def make(graph, leak):
        return jd.CustomModel(jax.tree_util.Partial(lambda leak, x, t: 0.5 - leak * x, np.array(leak, "f4")), 1)

    with pytest.warns(jd.DoubtfulResultWarning, match="1 of 2 cells failed"):
        found = jd.sweep(make, [ONE], {"leak": [0.0, 20.0], "threshold": 1.5}, 2_000)
    assert found["finished"].values.tolist() == [[True, False]]
    assert "out of practical reach" in found["failure"].values[0, 1]
