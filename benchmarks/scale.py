"""Many graphs, and large ones."""

from unittest import mock

import numpy as np

import jaxddm as jd
from jaxddm._plan import step

from .timing import PAPER, count_compilations, in_fresh_process, peak_megabytes, race, timed


def ensemble():
    graphs, compiled, runs = jd.graphs.erdos_renyi(1_000), count_compilations(), {}
    for name, count in (("cold", 100), ("small", 100), ("large", 1_000)):
        seconds, found = timed(
            lambda n=count: jd.sweep(
                jd.CoupledDDM, graphs[:n], {"drift": 0.1, "threshold": 3.0}, 10_000, progress=False
            )
        )
        runs[name] = {"graphs": count, "seconds": seconds, "peak MB": peak_megabytes()}
    compilations = len(compiled)
    _, warm, results = race({"one": lambda: jd.simulate(PAPER, 3.0, 500_000, progress=False)})
    # A node's steps are useful until it decides.
    alone = results["one"].decision_time.sum() / results["one"].dt * 500_000 / warm["one"]
    together = float((found["decision_time"] / found["dt"]).sum()) * 10_000 / seconds
    x = found["certainty"].values ** -0.5
    y = 0.1 * (
        jd.theory.ddm_decision_time(0.1, 3.0, np.array([[len(g) ** -0.5] for g in graphs]))
        - found["decision_time"].values
    )
    return runs | {
        "compilations": compilations,
        "share of the single-graph rate": together / alone,
        "ten times the sweep takes": runs["large"]["seconds"] / runs["small"]["seconds"],
        "slope of the correction": np.nansum(x * y) / np.nansum(x * x),
    }


def sweep():
    return in_fresh_process(ensemble)


def large_graphs():
    models = {size: jd.CoupledDDM(jd.graphs.regular(1, size, 4)[0], 0.1) for size in (1_000, 10_000)}
    seconds, result = timed(lambda: jd.simulate(models[10_000], 0.8, 64, progress=False))
    figures = {"10,000 nodes, 64 trials": {"cold seconds": seconds, "dt": result.dt, "peak MB": peak_megabytes()}}
    options = {"dt": 0.1, "max_time": 25.6, "progress": False}
    runs = {size: lambda m=m, n=size: jd.simulate(m, 50.0, 1_280_000 // n, **options) for size, m in models.items()}
    warm = race(runs, rounds=2)[1]
    figures["ten times the nodes cost, per step"] = 10 * warm[10_000] / warm[1_000]
    figures["million node-steps a second"] = 1.28 * 256 / warm[10_000]
    thin = jd.simulate(models[1_000], 0.8, 512, progress=False)
    with mock.patch.object(step, "prefers_sparse", lambda sde: False):
        full = jd.simulate(models[1_000], 0.8, 512, dt=thin.dt, progress=False)
    return figures | {"sparse over dense, mean time, same noise": thin.decision_time.mean() / full.decision_time.mean()}


def sparse():
    return in_fresh_process(large_graphs)
