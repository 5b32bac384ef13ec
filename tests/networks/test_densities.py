"""Random networks' densities, censored rows and gradients, against the simulator with very short steps."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxddm as jd
from tests.deciders.series import graded
from tests.networks import fine
from tests.networks.cases import draw
from tests.networks.test_random import STORED, call_of
from tests.solver.test_values import quietly
from tests.truth import assert_close, mean_and_se

pytestmark = pytest.mark.skipif(not fine.has_compiler(), reason="the fine simulator is compiled by gcc")
CHEAP = [entry["seed"] for entry in STORED if entry["trials"] == 200_000]
TRIALS = 200_000
# That of a row's density, in docs/fitting.md.
BIAS = 0.01


def seeds(wanted, count, quick=None):
    found = itertools.islice((seed for seed in CHEAP if wanted(draw(seed))), count)
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed != quick)) for seed in found]


def is_simple(case):
    return len(case.times) == 1 and case.collapse is case.max_time is case.lower is None


@pytest.mark.parametrize(
    "seed", seeds(lambda case: len(case.noise) <= 6 and np.ptp(np.log(case.noise)) < 1, 40, quick=4)
)
def test_the_chances_of_windows_of_time_and_of_no_decision(seed):
    case = draw(seed)._replace(max_time=None)
    (model, threshold), keywords = call_of(case)
    if not quietly(model, threshold, **keywords, nodes=[len(case.noise) - 1], trials=2).converged[0]:
        pytest.skip("these rows are simulated, which has a test of its own")
    # The simulator knows a time only to within its step, which must be short beside the spread of the times.
    pilot = fine.simulate(case, fine.PILOT, seed)[0][-1]
    finer = max(np.median(pilot) / stats.iqr(pilot), 1)
    time, choice = (each[-1] for each in fine.simulate(case, TRIALS, seed, finer)[:2])
    for begin, end in itertools.pairwise(np.quantile(time, [0.01, 0.1, 0.4, 0.7, 0.95])):
        cuts = np.unique(np.clip([begin, *case.times, end], begin, end))
        times, weights = np.concatenate([graded(*pair, 8, 3) for pair in itertools.pairwise(cuts)], 1)
        data = {"rt": [*times, *times, None], "response": [*np.repeat([1, -1], len(times)), None]}
        data = jd.read_trials(data | {"trial": range(len(data["rt"])), "node": len(case.noise) - 1}, unit="s")
        logs = jd.log_likelihood(model, threshold, data, lower=keywords["lower"], max_time=end)
        found = np.r_[np.exp(logs[:-1]).reshape(2, -1) @ weights, np.exp(logs[-1])]
        within = (begin < time) & (time <= end)
        counts = np.sum([within & (choice == 1), within & (choice == -1), time > end], 1)
        assert_close(found[counts > 100], 0, *(each[counts > 100] / TRIALS for each in (counts, counts**0.5)), BIAS)


@jax.jit
def slopes(case, direction):
    def log_times(case):
        weights, drift, upper, noise, start, leak = case
        return jnp.log(jd.solve(jd.CoupledOU(weights, drift, leak, noise, start), upper).decision_time)

    return jax.jvp(log_times, (case,), (direction,))[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(lambda case: len(case.noise) == 4 and is_simple(case), 8))
def test_the_slopes_of_the_mean_times(seed):
    """Along a random change of up to 8% in every weight, drift and threshold, whose third order is under 1% of it."""
    case, rng = draw(seed), np.random.default_rng(seed)
    moves = {name: getattr(case, name) * 0.08 for name in ("weights", "drifts", "upper")}
    moves = {name: move * rng.uniform(-0.3, 1, move.shape) for name, move in moves.items()}
    ends = []
    for sign in (1, -1):
        moved = case._replace(**{name: getattr(case, name) + sign * move for name, move in moves.items()})
        ends.append(mean_and_se(fine.simulate(moved, 2 * TRIALS, seed + 1 + sign)[0].T))
    (ahead, ahead_se), (behind, behind_se) = ends
    point = (case.weights, case.drifts[0], case.upper, case.noise, case.start, case.leak)
    found = slopes(point, (moves["weights"], moves["drifts"][0], moves["upper"], *np.zeros((3, 4))))
    served = np.isfinite(found)
    assert served.any()
    truth, se = np.log(ahead / behind) / 2, np.hypot(ahead_se / ahead, behind_se / behind) / 2
    assert_close(found[served], 0, truth[served], se[served], bias=0.02)
