"""The paper's case as users write it today. Each returns the number of trial-steps that it took."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np

import jaxddm as jd
from jaxddm._base.devices import Machine

LAPLACIAN = nx.laplacian_matrix(jd.graphs.nine_node()).toarray().astype(np.float32)
DRIFT, THRESHOLD = 0.1, 3.0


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
    """Every trial runs to a fixed horizon."""

    def trial(key):
        def step(carry, inputs):
            x, when, choice = carry
            x = x + (DRIFT - LAPLACIAN @ x) * dt + dt**0.5 * jax.random.normal(inputs[0], (9,))
            hit = (jnp.abs(x) >= THRESHOLD) & (choice == 0)
            return (x, jnp.where(hit, inputs[1], when), jnp.where(hit, jnp.sign(x), choice)), None

        return jax.lax.scan(step, (jnp.zeros(9),) * 3, (jax.random.split(key, steps), dt * jnp.arange(steps)))[0][1:]

    run = jax.jit(lambda key: jax.vmap(trial)(jax.random.split(key, trials)))
    return lambda: len(on_all_cores(run)) * trials * steps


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
