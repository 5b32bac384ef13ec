"""Data drawn from a known model and fitted again, many times over. `benchmarks/` reports the same counts."""

import warnings

import networkx as nx
import numpy as np

import jaxddm as jd
from tests.truth import ONE

CLIQUE = jd.CoupledDDM(nx.complete_graph(4), 0.0).network


def one(p, _):
    return jd.CoupledDDM(ONE, p["drift"], non_decision=p["t0"]), p["threshold"]


def coupled(p, _):
    return jd.CoupledDDM(CLIQUE.scaled(p["coupling"]), p["drift"]), p["threshold"]


def social(p, _):
    return jd.SocialDDM(CLIQUE, p["drift"], social_drift=p["social"]), p["threshold"]


KINDS = {
    "evidence": (coupled, {"coupling": 0.7, "drift": 0.4, "threshold": 1.2}),
    "choices": (social, {"social": 0.7, "drift": 0.4, "threshold": 1.2}),
}


def quietly(function, *arguments):
    with warnings.catch_warnings(action="ignore", category=jd.DoubtfulResultWarning):
        return function(*arguments)


def coverage(rows, count):
    """For one decider with new values each time: whether each 95% interval holds, and if a misfit is claimed."""
    covered, alarms = [], []
    for key in range(count):
        drift, threshold, t0 = np.random.default_rng([rows, key]).uniform([-1.5, 0.5, 0.2], [1.5, 1.2, 0.5])
        truth = {"drift": drift, "threshold": threshold, "t0": t0}
        data = jd.sample(*one(truth, None), rows, key, progress=False)
        fitted = quietly(jd.fit, one, data, {"drift": 0.0, "threshold": 1.0, "t0": 0.1})
        covered.append([low <= truth[name] <= high for name, (low, high) in fitted.interval().items()])
        alarms.append(any("far from the observed" in text for text in fitted.warnings))
    return np.array(covered), np.array(alarms)


def fits_of(data):
    return {kind: quietly(jd.fit, make, data, first) for kind, (make, first) in KINDS.items()}


def lead(kind, key):
    """That of the true kind of model over the other, in standard errors; 0 if they cannot be told apart."""
    make, truth = KINDS[kind]
    try:
        table = quietly(jd.compare, fits_of(jd.sample(*make(truth, None), 200, key, progress=False)))
    except ValueError as error:
        assert "composite" in str(error)
        return 0.0
    return table["delta"].iloc[1] / table["delta_se"].iloc[1] * (1 if table.index[0] == kind else -1)
