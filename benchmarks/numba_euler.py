"""The Euler loop that a careful user would write: parallel, sparse, and with its thresholds moved in."""

import networkx as nx
import numba
import numpy as np

import jaxddm as jd

from .euler import DRIFT, ERROR, OVERSHOOT, PAPERS, best_step, ours_on_the_paper, pooled
from .networks import heavy_tailed
from .timing import timed


@numba.njit(parallel=True, fastmath=True)
def _run(trials, dt, level, starts, neighbours, weights, threads):
    size, root = len(starts) - 1, np.sqrt(dt)
    sums = np.zeros((threads, 3, size))
    for thread in numba.prange(threads):
        np.random.seed(thread)
        x, y, waiting = np.zeros(size), np.zeros(size), np.zeros(size, np.bool_)
        for _ in range(trials // threads):
            x[:], waiting[:], left, time = 0, True, size, 0.0
            while left:
                time += dt
                for node in range(size):
                    pull = DRIFT
                    for edge in range(starts[node], starts[node + 1]):
                        pull += weights[edge] * (x[neighbours[edge]] - x[node])
                    y[node] = x[node] + pull * dt + root * np.random.standard_normal()
                    if waiting[node] and abs(y[node]) >= level:
                        waiting[node], left = False, left - 1
                        sums[thread, 0, node] += y[node] < 0
                        sums[thread, 1, node] += time
                        sums[thread, 2, node] += time * time
                x, y = y, x
    return sums.sum(0) / (trials // threads * threads)


def euler(graph, threshold, trials, dt):
    """The seconds a trial, then the error rates and times, and the relative variance of one trial's."""
    matrix = nx.to_scipy_sparse_array(graph, dtype=float)
    arguments = (
        dt,
        threshold - OVERSHOOT * dt**0.5,
        matrix.indptr,
        matrix.indices,
        matrix.data,
        numba.get_num_threads(),
    )
    _run(arguments[-1], *arguments)
    seconds, (rate, time, square) = timed(lambda: _run(trials, *arguments))
    with np.errstate(divide="ignore"):
        return seconds / trials, np.array([rate, time]), np.array([1 / rate - 1, square / time**2 - 1])


def against(peer, call):
    cold, warm = timed(call)[0], np.median([timed(call)[0] for _ in range(3)])
    return peer | {"jaxddm's seconds": warm, "cold": cold, "ratio": peer["its seconds"] / warm}


def plan_for_the_paper(error):
    dt = 0.1
    seconds, figures, variance = euler(jd.graphs.nine_node(), 3.0, 400_000, dt)
    bias = pooled(figures / PAPERS - 1)
    return best_step(seconds, dt, bias, pooled(variance), 0.25, error) | {f"its bias at dt {dt}": bias}


def paper():
    """Both figures at every node."""
    return against(plan_for_the_paper(ERROR), lambda: ours_on_the_paper(ERROR))


def whole(error=0.03):
    """Both are run to the end, at an error that the peer can afford. Its compiling and its pilot are not timed."""
    plan = plan_for_the_paper(error)
    trials = int(plan["its trials"])
    seconds, figures, _ = euler(jd.graphs.nine_node(), 3.0, trials, plan["its best dt"])
    found = against(plan | {"its seconds": seconds * trials}, lambda: ours_on_the_paper(error))
    ours = ours_on_the_paper(error)
    gaps = {"its": figures, "our": np.array([ours.error_rate, ours.decision_time])}
    return found | {f"{whose} largest gap": np.abs(each / PAPERS - 1).max() for whose, each in gaps.items()}


def large():
    """Decision times at every node. Euler's step is unstable past 2 over the largest eigenvalue."""
    graph = heavy_tailed(1_000)
    model, dt = jd.CoupledDDM(graph, DRIFT), 1 / nx.laplacian_spectrum(graph).max()
    options = {"tolerance": 0.003, "progress": False}
    truth = jd.simulate(model, 1.5, 8_192, **options).decision_time
    seconds, figures, variance = euler(graph, 1.5, 1_000, dt)
    # Pooled by degree, since the worst of a thousand nodes would be mostly noise. That favours the peer.
    kinds = np.log2([degree for _, degree in graph.degree]).astype(int)
    bias, variance = (
        np.bincount(kinds, each) / np.maximum(np.bincount(kinds), 1) for each in (figures[1] / truth - 1, variance[1])
    )
    peer = best_step(seconds, dt, bias, variance, 1.8 * dt) | {f"its bias at dt {dt:.2g}": bias}
    target = {"decision_time": (ERROR**2 - 0.003**2) ** 0.5}
    return against(peer, lambda: jd.simulate(model, 1.5, target_se=target, **options))
