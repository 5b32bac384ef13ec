"""Every verb checks its step against a shorter one, and begins again if the two disagree."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxddm as jd
from jaxddm._plan import step
from jaxddm._plan.marks import CORNER_SHARE, Marks
from jaxddm._plan.per_node import planner
from jaxddm._run import checking, driver
from tests.networks.test_sharp import SHARP, model_of
from tests.truth import NINE, ONE, ROUTES, assert_close, mean_and_se

CASE = SHARP["short_chain"]
CHAIN, TRUTH = model_of(CASE), (CASE["decision_time"], CASE["decision_time_se"])


@pytest.fixture
def bad_guess(monkeypatch):
    """The first step is so many times too long, and decisions are put at its middle or not, as before."""

    def spoil(factor):
        for module in (step, planner):
            real = module.longest_step
            monkeypatch.setattr(module, "longest_step", lambda *a, real=real, **k: factor * real(*a, **k))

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


def test_optimize_searches_again_at_a_shorter_step(bad_guess):
    model = jd.CoupledDDM(ONE, 1.0)
    bad_guess(12)
    best = jd.optimize(model, jd.Wald(0.1), tolerance=0.003)
    assert "agree," in best.step_check and best.converged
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
    monkeypatch.setattr(checking, "MOST_SHORTENINGS", 1)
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
            work[share.first >= checking.FIRST_TRIAL] += share.count * share.work.seconds
        return real(stack, report)

    monkeypatch.setattr(driver, "_run", counting)
    model = jd.CoupledDDM(nx.empty_graph(120), np.linspace(0.5, 1, 120))
    result = jd.simulate(model, 1.0, 1_024, route="per-node")
    assert "of 120 nodes, agree" in result.step_check
    assert 0 < work[1] < work[0] / 5


@given(st.lists(st.floats(0.01, 5), min_size=1, max_size=4, unique=True), st.floats(0.01, 2), st.booleans())
def test_a_fitted_step_ends_on_the_deadline_and_keeps_the_corners_share(times, dt, deadline):
    ones = np.ones(len(times))
    marks = Marks(6.0 if deadline else np.inf, np.sort(times), 30 * ones, ones, 10 * ones, 9 * ones)
    fitted = marks.fit(dt, 0.003)
    assert fitted <= dt * (1 + 1e-8)
    assert marks.bias(fitted) <= CORNER_SHARE * 0.003
    assert not deadline or 6 / fitted == pytest.approx(round(6 / fitted))
    assert marks.shortened(fitted, 0.003, 1) <= fitted / 2.2
