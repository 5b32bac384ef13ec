"""Many graphs, and large ones."""

import time
from unittest import mock

import numpy as np

import jaxddm as jd
from jaxddm._stepping import schemes

from .timing import PAPER, count_compilations, in_fresh_process, peak_megabytes, race, timed, unchecked


def ensemble():
    graphs, compiled, runs = jd.graphs.erdos_renyi(10_000), count_compilations(), {}

    def over(count):
        return jd.sweep(jd.CoupledDDM, graphs[:count], {"drift": 0.1, "threshold": 3.0}, 10_000, progress=False)

    for count in (100, 1_000, 10_000):
        begin = time.thread_time()
        seconds = timed(lambda count=count: over(count))[0]
        host = 1e3 * (time.thread_time() - begin) / count
        runs[f"{count:,} graphs"] = {"first run, seconds": seconds, "host ms each": host, "peak MB": peak_megabytes()}
    compilations = len(compiled)
    contenders = {
        "one": lambda: jd.simulate(PAPER, 3.0, 2_000_000, route="joint", progress=False),
        "small": lambda: over(100),
        "large": lambda: over(1_000),
    }
    _, warm, results = race(contenders, rounds=3)
    found = results["large"]
    # A node's steps are useful until it decides.
    alone = results["one"].decision_time.sum() / results["one"].dt * 2_000_000 / warm["one"]
    together = float((found["decision_time"] / found["dt"]).sum()) * 10_000 / warm["large"]
    x = found["certainty"].values ** -0.5
    y = 0.1 * (
        jd.theory.ddm_decision_time(0.1, 3.0, np.array([[len(g) ** -0.5] for g in graphs[:1_000]]))
        - found["decision_time"].values
    )
    return runs | {
        "compilations": compilations,
        "share of the single-graph rate": together / alone,
        "warm seconds": warm["large"],
        "ten times the sweep takes": warm["large"] / warm["small"],
        "slope of the correction": np.nansum(x * y) / np.nansum(x * x),
    }


def sweep():
    return in_fresh_process(ensemble)


def large_graphs():
    models = {size: jd.CoupledDDM(jd.graphs.regular(1, size, 4)[0], 0.1) for size in (1_000, 10_000)}
    seconds, result = timed(lambda: jd.simulate(models[10_000], 0.8, 64, route="joint", nodes=[0], progress=False))
    figures = {"10,000 nodes, 64 trials": {"cold seconds": seconds, "dt": result.dt, "peak MB": peak_megabytes()}}

    def run(size, steps):
        # Every node is stepped. Only one is reported, or bounding the others' errors would be nearly all of the time.
        options = {"dt": 0.125, "max_time": steps / 8, "route": "joint", "nodes": [0], "progress": False}
        return lambda: unchecked(lambda: jd.simulate(models[size], 50.0, 1_280_000 // size, **options))

    # The gap between a long run and a short one is the time of 256 steps, without planning or summing.
    warm = race({(size, steps): run(size, steps) for size in models for steps in (32, 288)})[1]
    stepping = {size: warm[size, 288] - warm[size, 32] for size in models}
    figures["ten times the nodes cost, per step"] = 10 * stepping[10_000] / stepping[1_000]
    figures["the same, with planning and summing"] = 10 * warm[10_000, 288] / warm[1_000, 288]
    figures["million node-steps a second"] = 1.28 * 256 / stepping[10_000]
    thin = jd.simulate(models[1_000], 0.8, 512, route="joint", progress=False)
    with mock.patch.object(schemes, "prefers_sparse", lambda *_: False):
        full = jd.simulate(models[1_000], 0.8, 512, dt=thin.dt, route="joint", progress=False)
    return figures | {"sparse over dense, mean time, same noise": thin.decision_time.mean() / full.decision_time.mean()}


def sparse():
    return in_fresh_process(large_graphs)
