"""The paper's case as users write it today, and its cheapest step. Each `with_` gives the trial-steps that it took."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np

import jaxddm as jd
from jaxddm._base.devices import Machine

from .timing import PAPER, TRUTH

LAPLACIAN = nx.laplacian_matrix(jd.graphs.nine_node()).toarray().astype(np.float32)
DRIFT, THRESHOLD, ERROR = 0.1, 3.0, 0.01
# Siegmund: looking only between steps moves a threshold out by this many deviations of one step's noise.
OVERSHOOT = 0.5826
PAPERS = np.array([TRUTH["error_rate"], TRUTH["decision_time"]])


def pooled(values):
    """Over the nine nodes' three classes, whose members a symmetry exchanges."""
    return np.add.reduceat(values, [0, 1, 5], 1) / [1, 4, 4]


def best_step(seconds, dt, bias, variance, longest, error=ERROR):
    """The cheapest step for the total error, and its cost, from a run at `dt` whose bias grows with the step."""
    steps = np.geomspace(dt / 100, longest, 400)[:, None]
    room = error**2 - (np.ravel(bias) * steps / dt) ** 2
    trials = np.where(room > 0, np.ravel(variance) / room, np.inf).max(1)
    best = (trials / steps[:, 0]).argmin()
    return {
        "its best dt": steps[best, 0],
        "its trials": trials[best],
        "its seconds": trials[best] * seconds * dt / steps[best, 0],
    }


def ours_on_the_paper(error):
    return jd.simulate(PAPER, 3.0, target_se=(error**2 - 0.003**2) ** 0.5, tolerance=0.003, progress=False)


def on_all_cores(function):
    threads = Machine.current().threads
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda seed: jax.block_until_ready(function(jax.random.key(seed))), range(threads)))


def with_numba():
    import numba

    ends = np.argwhere(np.triu(LAPLACIAN, 1))

    @numba.njit(parallel=True, fastmath=True)
    def run(trials, dt):
        steps, errors, root = np.zeros(trials), np.zeros((trials, 9)), np.sqrt(dt)
        for trial in numba.prange(trials):
            x, pull, waiting, left = np.zeros(9), np.zeros(9), np.ones(9, np.bool_), 9
            while left:
                for edge in range(len(ends)):
                    gap = x[ends[edge, 1]] - x[ends[edge, 0]]
                    pull[ends[edge, 0]] += gap
                    pull[ends[edge, 1]] -= gap
                for node in range(9):
                    x[node] += (DRIFT + pull[node]) * dt + root * np.random.standard_normal()
                    pull[node] = 0
                    if waiting[node] and abs(x[node]) >= THRESHOLD:
                        waiting[node], errors[trial, node], left = False, x[node] < 0, left - 1
                steps[trial] += 1
        return steps.sum(), errors.sum(0) / trials

    return run


def with_scan(trials, dt, steps):
    run = scan_of(trials, dt, steps)
    return lambda: len(on_all_cores(run)) * trials * steps


def scan_of(trials, dt, steps, level=THRESHOLD):
    """From a key to each trial's times and choices. Every trial runs to a fixed horizon."""

    def trial(key):
        def step(carry, inputs):
            x, when, choice = carry
            x = x + (DRIFT - LAPLACIAN @ x) * dt + dt**0.5 * jax.random.normal(inputs[0], (9,))
            hit = (jnp.abs(x) >= level) & (choice == 0)
            return (x, jnp.where(hit, inputs[1], when), jnp.where(hit, jnp.sign(x), choice)), None

        return jax.lax.scan(step, (jnp.zeros(9),) * 3, (jax.random.split(key, steps), dt * (jnp.arange(steps) + 1)))[0][
            1:
        ]

    return jax.jit(lambda key: jax.vmap(trial)(jax.random.split(key, trials)))


def with_diffrax(trials, dt):
    """An event ends a solve, so it times one node. It is given the slowest, and credited with all nine."""
    import diffrax
    import lineax

    def trial(key):
        noise = diffrax.ControlTerm(
            lambda t, x, _: lineax.DiagonalLinearOperator(jnp.ones(9)), diffrax.UnsafeBrownianPath((9,), key)
        )
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, x, _: DRIFT - LAPLACIAN @ x), noise)
        event = diffrax.Event(lambda t, y, args, **_: jnp.abs(y[0]) >= THRESHOLD)
        options = {"event": event, "adjoint": diffrax.ForwardMode(), "max_steps": None}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, 1e3, dt, jnp.zeros(9), **options).stats["num_steps"]

    run = jax.jit(lambda key: jax.vmap(trial)(jax.random.split(key, trials)).sum())
    return lambda: int(sum(on_all_cores(run)))
