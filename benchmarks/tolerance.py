"""Checks the promise of `tolerance=` on a seeded spread of cases, against steps a third as long."""

import networkx as nx
import numpy as np

import jaxddm as jd
from jaxddm._stepping.joint_step import JointStep
from jaxddm._stepping.request import Request

CASES = 56
NODE_STEPS = 1.2e8
GRAPHS = {
    "star": lambda n, seed: nx.star_graph(n - 1),
    "path": lambda n, seed: nx.path_graph(n),
    "complete": lambda n, seed: nx.complete_graph(n),
    "scale-free": lambda n, seed: nx.barabasi_albert_graph(n, 2, seed),
    "weighted": lambda n, seed: nx.connected_watts_strogatz_graph(n, 3, 0.4, seed=seed),
    "directed": lambda n, seed: nx.gnp_random_graph(n, 2.5 / n, seed, directed=True),
    "leaky": lambda n, seed: nx.barabasi_albert_graph(n, 1, seed),
    "race": lambda n, seed: nx.barabasi_albert_graph(n, 2, seed),
}


def case(index):
    rng, kind = np.random.default_rng(index), list(GRAPHS)[index % len(GRAPHS)]
    size = int(rng.choice([4, 12] if kind in ("directed", "leaky", "race") else [4, 12, 24]))
    graph = GRAPHS[kind](size, index)
    for _, _, data in graph.edges(data=True):
        data["weight"] = (
            3 / size if kind == "complete" else rng.lognormal(0, 1) if kind in ("weighted", "directed") else 1
        )
    threshold = float(np.exp(rng.uniform(np.log(0.3), np.log(1.3 if kind == "leaky" else 2.5))))
    drift = rng.uniform(0.1, 1.5) / threshold / size**0.7
    if kind == "race":
        model = jd.CoupledRace(graph, [2 * drift, *[0.0] * (2 if size > 4 else 4)])
    elif kind == "leaky":
        model = jd.CoupledOU(graph, drift, rng.uniform(0, 0.5, size))
    elif kind == "directed":
        model = jd.CoupledDDM(graph, drift * rng.uniform(0, 2, size), rng.uniform(0.6, 1.5, size), 0.3 * threshold)
    else:
        model = jd.CoupledDDM(graph, drift)
    return f"{kind}, {size} nodes, drift {drift:.2g}, threshold {threshold:.2g}", model, threshold


def spread():
    rows = []
    for index in range(CASES):
        name, model, threshold = case(index)
        request = Request.of(model, [threshold])
        trials = int(min(NODE_STEPS / max(JointStep(request).step.mean_steps, 1) / request.sde.drift.size, 1e6))
        usual = jd.simulate(model, threshold, trials, 2 * index, progress=False)
        fine = jd.simulate(model, threshold, trials, 2 * index + 1, dt=usual.dt / 3, progress=False)
        for field in ("error_rate", "decision_time"):
            gaps = getattr(usual, field) / getattr(fine, field) - 1
            errors = np.hypot(getattr(usual, f"{field}_se"), getattr(fine, f"{field}_se")) / getattr(fine, field)
            rows += [{"case": name, "field": field, "gap": g, "se": e} for g, e in zip(gaps, errors, strict=True)]
    sharp = [row for row in rows if row["se"] < 0.001]
    return {
        "cases": CASES,
        "figures": len(rows),
        "figures past 0.3% plus 4 standard errors": sum(abs(row["gap"]) > 0.003 + 4 * row["se"] for row in rows),
        "the clearest bias": max(rows, key=lambda row: abs(row["gap"]) - 3 * row["se"]),
        "figures with a standard error under 0.1%": len(sharp),
        "the largest gap among those": max(sharp, key=lambda row: abs(row["gap"])),
        "details": rows,
    }
