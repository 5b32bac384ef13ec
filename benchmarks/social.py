"""Decisions that neighbours see: against a careful Euler loop in Numba, and on large sparse graphs."""

from functools import partial

import networkx as nx
import numba
import numpy as np

import jaxddm as jd
from jaxddm._montecarlo.social.method import SocialStep
from jaxddm._stepping.request import Request

from .euler import ERROR, OVERSHOOT, best_step
from .numba_euler import against
from .timing import race, timed, unchecked

DRIFT, THRESHOLD = 0.3, 1.5


@numba.njit(parallel=True, fastmath=True)
def _run(trials, dt, kick, strength, exponent, starts, listeners, threads):
    size, root, level = len(starts) - 1, np.sqrt(dt), THRESHOLD - OVERSHOOT * np.sqrt(dt)
    sums = np.zeros((threads, 3, size))
    for thread in numba.prange(threads):
        np.random.seed(thread)
        x, heard, waiting, wave = np.zeros(size), np.zeros(size, np.int64), np.arange(size), np.zeros(size, np.int64)
        counts = np.arange(-size, size + 1)
        push = (DRIFT + strength * np.sign(counts) * np.abs(counts) ** exponent) * dt
        choice = np.zeros(size, np.int64)
        for _ in range(trials // threads):
            x[:], heard[:], left, time = 0, 0, size, 0.0
            while left:
                time, crossed = time + dt, False
                for place in range(left):
                    node = waiting[place]
                    x[node] += push[size + heard[node]] + root * np.random.standard_normal()
                    crossed |= abs(x[node]) >= level
                while crossed:
                    count = 0
                    for place in range(left - 1, -1, -1):
                        node = waiting[place]
                        if abs(x[node]) >= level:
                            left -= 1
                            waiting[place] = waiting[left]
                            waiting[left] = node
                            wave[count] = node
                            choice[count] = 1 if x[node] > 0 else -1
                            count += 1
                    for member in range(count):
                        node = wave[member]
                        sums[thread, 0, node] += choice[member] < 0
                        sums[thread, 1, node] += time
                        sums[thread, 2, node] += time * time
                        for edge in range(starts[node], starts[node + 1]):
                            heard[listeners[edge]] += choice[member]
                            x[listeners[edge]] += kick * choice[member]
                    crossed = count > 0 and kick != 0
    return sums.sum(0) / (trials // threads * threads)


def _race(graph, pooled, kick=0.0, social_drift=0.0, exponent=1.0):
    """The peer's bias is measured at a long step, and scaled in proportion."""
    model, dt = jd.SocialDDM(graph, DRIFT, kick=kick, social_drift=social_drift, exponent=exponent), 0.04
    matrix, truth = nx.to_scipy_sparse_array(graph), jd.simulate(model, THRESHOLD, 500_000, 1, progress=False)
    arguments = (dt, kick, social_drift, exponent, matrix.indptr, matrix.indices, numba.get_num_threads())
    _run(arguments[-1], *arguments)
    seconds, (rate, time, square) = timed(lambda: _run(1_000_000, *arguments))
    bias = np.array([rate / truth.error_rate, time / truth.decision_time]) - 1
    variance = np.array([1 / rate - 1, square / time**2 - 1])
    bias, variance = (each.mean(1) if pooled else each for each in (bias, variance))
    peer = best_step(seconds / 1_000_000, dt, bias, variance, 0.25) | {f"its worst bias at dt {dt}": np.abs(bias).max()}
    target = (ERROR**2 - 0.003**2) ** 0.5
    return against(peer, lambda: jd.simulate(model, THRESHOLD, target_se=target, tolerance=0.003, progress=False))


def measure():
    return {
        "clique": _race(nx.complete_graph(50), True, social_drift=0.4, exponent=0.7),
        "karate": _race(jd.graphs.karate(), False, kick=0.5),
    } | growth()


def growth():
    models = {size: jd.SocialDDM(nx.random_regular_graph(6, size, 0), DRIFT, social_drift=0.2) for size in (100, 1_000)}
    trials = {100: 20_000, 1_000: 512}
    runs = {
        n: partial(unchecked, partial(jd.simulate, models[n], THRESHOLD, trials[n], progress=False)) for n in models
    }
    _, warm, _ = race(runs)
    # With no kick, each decision ends one step, so the planned count is close.
    steps = {n: SocialStep(Request.of(models[n], [THRESHOLD])).step.mean_steps for n in models}
    each = {n: warm[n] / trials[n] / steps[n] for n in models}
    return {"seconds a step": each, "1,000 nodes over 100": each[1_000] / each[100]}
