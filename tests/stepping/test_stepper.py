"""The step that users hold, under their own scan and vmap."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxddm as jd
from tests.deciders.solver import Decider, solve
from tests.networks import test_sharp
from tests.stepping.test_lowering import check
from tests.truth import CASES, NINE, ONE, assert_close, mean_and_se, model_of

slow = pytest.mark.slow
PAIR = nx.path_graph(2)


def keys(count):
    return jax.random.split(jax.random.key(0), count)


def scanned(stepper, key, steps):
    first, rest = jax.random.split(key)
    each = jax.random.split(rest, steps)
    return jax.lax.scan(lambda state, key: (stepper.step(key, state), None), stepper.init(first), each)[0]


def trials(stepper, count, until):
    steps = int(until / stepper.dt) + 1
    return jax.jit(jax.vmap(lambda key: scanned(stepper, key, steps)))(keys(count))


def runs(stepper, count, max_time=None):
    return jax.vmap(lambda key: stepper.run(key, max_time))(keys(count))


def marked(names, quick):
    return [pytest.param(name, marks=[slow] * (name not in quick)) for name in names]


@pytest.mark.parametrize("name", marked(CASES, ("directed", "reduced_ou_node6", "paper_race")))
def test_a_users_scan_matches_the_independent_values(name):
    case = CASES[name]
    stepper = jd.stepper(model_of(case), case["threshold"], case.get("lower"))
    rare = name == "paper_rare_errors"
    states = trials(
        stepper, 3_000 if rare or "race" in name else 10_000, (3 if rare else 14) * np.max(case["decision_time"])
    )
    assert (states.choice != 0).all()
    assert_close(*mean_and_se(states.decision_time), np.array(case["decision_time"]), case["decision_time_se"])
    for errors in () if rare else (states.choice != 1, states.chances[..., 1:].sum(-1)):
        assert_close(*mean_and_se(errors), np.array(case["error_rate"]), case["error_rate_se"])


@pytest.mark.parametrize("name", marked(test_sharp.SHARP, ["short_chain"]))
def test_and_the_sharp_ones(name):
    case = test_sharp.SHARP[name]
    states = runs(jd.stepper(test_sharp.model_of(case), case["threshold"]), 4_000)
    assert_close(*mean_and_se(states.decision_time), np.array(case["decision_time"]), case["decision_time_se"])


@pytest.mark.parametrize(
    ("model", "threshold", "decider"),
    [
        (
            jd.CoupledDDM(ONE, jd.Schedule([0, 0.3], [-1, 2]), 0.8, 0.1, variability=jd.Variability(0.7, 0.6)),
            jd.LinearCollapse(1.0, 0.5),
            Decider(1.0, (-1, 2), (0, 0.3), None, 0.8, 0.1, 0, "linear", 0.5, 0.7, 0.6),
        ),
        (
            jd.CustomModel(lambda x, t: jnp.where(t < 0.31, -1.0, 2.0) - 0.4 * x, 1, jumps=[0.31]),
            1.0,
            Decider(1.0, (-1, 2), (0, 0.31), leak=0.4),
        ),
    ],
    ids=["varying", "custom"],
)
def test_one_decider_has_the_backward_equations_values(model, threshold, decider):
    states, truth = runs(jd.stepper(model, threshold), 50_000), solve(decider, 1)
    assert_close(*mean_and_se(states.choice < 0), *truth["error_rate"])
    assert_close(*mean_and_se(states.decision_time), *truth["decision_time"])


def test_gossip_is_that_of_simulate():
    model = jd.Gossip(nx.path_graph(3), 0.5)
    states, truth = runs(jd.stepper(model, 1.0), 20_000), jd.simulate(model, 1.0)
    assert_close(*mean_and_se(states.choice < 0), truth.error_rate, truth.error_rate_se)
    assert_close(*mean_and_se(states.decision_time), truth.decision_time, truth.decision_time_se)


def test_a_run_ends_at_max_time_which_leaves_out_the_non_decision_time():
    model = jd.CoupledDDM(ONE, 1.0, non_decision=0.5, variability=jd.Variability(non_decision_range=0.4))
    states = runs(jd.stepper(model, 1.0, dt=0.1), 50_000, 0.43)
    assert_close(*mean_and_se(states.choice != 0), jd.theory.ddm_distribution(0.43, 1.0, 1.0))
    np.testing.assert_array_equal(np.isnan(states.decision_time), states.choice == 0)
    assert 1.1 < np.nanmax(states.decision_time) <= 0.43 + 0.7


def test_steppers_of_any_graphs_of_one_size_stack():
    graphs = [nx.path_graph(3), nx.path_graph(3, nx.DiGraph), nx.empty_graph(3)]
    steppers = [jd.stepper(jd.CoupledDDM(graph, 0.5), 1.0) for graph in graphs]
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *steppers)
    together = jax.jit(jax.vmap(lambda one: jax.vmap(lambda key: scanned(one, key, 10))(keys(50))))(stack)
    for index, one in enumerate(steppers):
        alone = jax.vmap(scanned, (None, 0, None))(one, keys(50), 10)
        np.testing.assert_allclose(together.chances[index], alone.chances, atol=1e-4)
    with pytest.raises(ValueError, match="stack of steppers"):
        stack.init(0)


def lower_chances(point, key):
    model = jd.CoupledDDM(jd.CoupledDDM(PAIR, 0.0).network.scaled(point[2]), point[0] * jnp.array([1.0, 0.0]))
    return scanned(jd.stepper(model, point[1], dt=0.05), key, 40).chances[:, 1]


def test_the_gradients_of_the_chances_are_the_solvers():
    def solved(point):
        model = jd.CoupledDDM(point[2] * nx.to_numpy_array(PAIR), [point[0], 0.0])
        with pytest.warns(jd.DoubtfulResultWarning, match="undecided"):
            solution = jd.solve(model, point[1], max_time=2.0)
        return solution.error_rate * (1 - solution.undecided)

    point = np.array([1.0, 0.9, 1.0])
    truth = np.transpose([(solved(point + move) - solved(point - move)) / 0.06 for move in 0.03 * np.eye(3)])
    gradient = jax.jacrev(lambda point, keys: jax.vmap(lower_chances, (None, 0))(point, keys).mean(0))
    batches = jax.jit(lambda all: jax.lax.map(lambda keys: gradient(point, keys), all))(keys(80_000).reshape(20, -1))
    assert_close(*mean_and_se(batches), truth, bias=0.01, widest=0.3)


def test_second_derivatives_are_refused():
    def chance(threshold):
        return scanned(jd.stepper(jd.CoupledDDM(ONE, 1.0), threshold, dt=0.1), keys(1)[0], 2).chances[0, 0]

    for twice in (jax.hessian(chance), jax.grad(jax.grad(chance))):
        with pytest.raises(ValueError, match="no second derivatives"):
            jax.make_jaxpr(twice)(1.0)


@pytest.mark.parametrize("x64", [False, True])
def test_one_that_is_built_inside_the_loop_takes_the_same_steps(x64):
    known = jd.stepper(jd.CoupledDDM(nx.path_graph(3, nx.DiGraph), 0.3, 0.5), 1.0, dt=0.1)
    weights = nx.to_numpy_array(nx.path_graph(3, nx.DiGraph))

    def rebuilt(state, key):
        one = 1 + 0 * state.time
        return jd.stepper(jd.CoupledDDM(one * weights, 0.3 * one, 0.5 * one), one, dt=0.1 * one).step(key, state), None

    with jax.enable_x64(x64):
        usual = jax.lax.scan(lambda state, key: (known.step(key, state), None), known.init(0), keys(60))[0]
        found = jax.lax.scan(rebuilt, known.init(0), keys(60))[0]
    assert usual.choice.any() and found.evidence.dtype == np.float32
    for ours, theirs in zip(found[:5], usual[:5], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_a_traced_threshold_gets_the_step_of_a_known_one():
    model = jd.CoupledDDM(PAIR, 0.5)
    assert jax.jit(lambda level: jd.stepper(model, level).dt)(1.5) == jd.stepper(model, 1.5).dt


LEAKY = jd.stepper(jd.CoupledOU(PAIR, 0.5, 0.2, [1.0, 0.3], 0.1), 1.0, -0.5)


@given(st.integers(0, 2**31), st.floats(-20, 20))
def test_evidence_may_be_replaced_and_a_decision_stands(seed, evidence):
    first = LEAKY.step(seed, LEAKY.init(0)._replace(evidence=jnp.full(2, evidence)))
    second = LEAKY.step(seed + 1, first._replace(evidence=-first.evidence))
    decided = np.asarray(first.choice != 0)
    if abs(evidence) > 2:
        assert (first.choice == np.sign(evidence)).all() and (first.chances.sum(1) == 1).all()
    assert (second.chances >= first.chances).all() and (second.chances.sum(1) <= 1 + 1e-6).all()
    for name in ("choice", "decision_time"):
        np.testing.assert_array_equal(getattr(second, name)[decided], getattr(first, name)[decided])


def test_it_lowers_for_a_gpu_without_the_host():
    check(jax.grad(lambda point: lower_chances(point, keys(1)[0]).sum()), np.ones(3, "f4"))
    check(lambda level: jd.stepper(jd.CoupledRace(NINE, [0.3, 0, 0]), level, dt=0.1).run(0), np.float32(1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.stepper(jd.SocialDDM(PAIR, 0.5, kick=0.1), 1.0), "no fixed step"),
        (lambda: jd.stepper(jd.CoupledDDM(ONE, jd.PerTrial([1, 2])), 1.0), "PerTrial"),
        (lambda: jd.stepper(jd.CoupledDDM(ONE, 1.0), 1.0, dt=0), "dt is 0"),
        (lambda: jd.stepper(jd.CoupledOU(ONE, 0.0, 5.0), 50.0), "out of practical reach.*pass dt="),
        (lambda: LEAKY.run(0, -1), "max_time is -1"),
        (lambda: LEAKY.step(0, LEAKY.init(0)._replace(evidence=jnp.zeros((5, 2)))), "under jax.vmap"),
        (lambda: LEAKY.init(keys(2)), "one key"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_one_may_be_built_under_vmap_or_jit():
    def falling(level):
        return jd.stepper(jd.CoupledDDM(ONE, 1.0), jd.LinearCollapse(level, 0.1), dt=0.05)

    times = jax.vmap(lambda one: one.run(0).decision_time)(jax.vmap(falling)(jnp.array([1.0, 2.0])))
    np.testing.assert_allclose(times[1], falling(2.0).run(0).decision_time, rtol=1e-4)
    custom = jd.CustomModel(lambda x, t: 0.5 - x, 1)
    assert jax.jit(lambda: jd.stepper(custom, 1.0).dt)() == jd.stepper(custom, 1.0).dt
