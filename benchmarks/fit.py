"""Fitting: one decider against PyDDM, a network, and the cost of more rows."""

import networkx as nx
import numpy as np

import jaxddm as jd

from .timing import RESULTS, ROOT, in_fresh_process, installed, race, timed

ONE, WEB = jd.graphs.builtin("single"), jd.CoupledDDM(jd.graphs.nine_node(), 0.0).network
# The design and estimates of Roitman and Shadlen's (2002) first monkey.
COHERENCE, MONKEY = (
    np.resize([0, 0.032, 0.064, 0.128, 0.256, 0.512], 2_611),
    {"gain": 10.3, "threshold": 0.745, "t0": 0.31},
)
GROUP = {"drift": 0.4, "threshold": 1.0, "t0": 0.3, "coupling": 0.7}


def one(p, data):
    return jd.CoupledDDM(ONE, jd.PerTrial(p["gain"] * data["coh"]), non_decision=p["t0"]), p["threshold"]


def group(p, _):
    return jd.CoupledDDM(WEB.scaled(p["coupling"]), p["drift"], non_decision=p["t0"]), p["threshold"]


def ours():
    """As for PyDDM, importing is not timed."""
    table, fit = jd.read_trials(RESULTS / "trials.csv"), jd.fit
    seconds, fitted = timed(lambda: fit(one, table, {"gain": 5, "threshold": 1, "t0": 0.2}, lapse=0.02, progress=False))
    return {"seconds": seconds, **fitted.params}


def pyddms():
    import logging

    import pandas
    import pyddm

    logging.disable(logging.WARNING)
    table = pandas.read_csv(RESULTS / "trials.csv")[["rt", "response", "coh"]]
    sample = pyddm.Sample.from_pandas_dataframe(table, rt_column_name="rt", choice_column_name="response")
    ranges = {"gain": (0, 20), "threshold": (0.1, 1.5), "t0": (0, 0.4)}
    model = pyddm.gddm(
        lambda gain, coh: gain * coh, bound="threshold", nondecision="t0", parameters=ranges, conditions=["coh"]
    )
    seconds = timed(lambda: model.fit(sample, verbose=False))[0]
    return {"seconds": seconds, "estimates": list(map(float, model.get_model_parameters()))}


def network():
    data, first = jd.sample(*group(GROUP, None), 2_000), {"drift": 0.2, "threshold": 1.3, "t0": 0.15, "coupling": 1.0}
    seconds, fitted = timed(lambda: jd.fit(group, data, first, progress=False))
    return {"seconds": seconds, "estimates": fitted.params, "se": fitted.se, "converged": fitted.converged}


def more_rows():
    """The value's seconds at 200 and 2,000 trials of the network."""
    figures = {}
    for name, drifts in (
        ("one drift", lambda n: 0.4),
        ("a drift for each trial", lambda n: jd.PerTrial(np.linspace(0, 1, n))),
    ):
        models = {n: jd.CoupledDDM(WEB, drifts(n)) for n in (200, 2_000)}
        tables = {n: jd.interop.trial_table(jd.sample(model, 1.0, n)) for n, model in models.items()}
        warm = race({n: lambda m=models[n], t=tables[n]: jd.log_likelihood(m, 1.0, t) for n in models})[1]
        figures[name] = warm | {"ratio": warm[2_000] / warm[200]}
    return figures


def full_ddm():
    def make(p, _):
        variability = jd.Variability(p["drift_sd"], p["start_range"], p["t0_range"])
        return jd.CoupledDDM(ONE, p["drift"], non_decision=p["t0"], variability=variability), p["threshold"]

    first = {"drift": 0.7, "threshold": 0.75, "t0": 0.17, "drift_sd": 0.4, "start_range": 0.15, "t0_range": 0.08}
    seconds, fitted = timed(lambda: jd.fit(make, ROOT / "tests/data/inputs/ratcliff_1500.csv", first, progress=False))
    return {"seconds": seconds, "converged": fitted.converged}


def seen_choices():
    def make(p, _):
        return jd.SocialDDM(nx.complete_graph(4), p["drift"], social_drift=p["social"], exponent=p["q"]), p["threshold"]

    data = jd.sample(*make({"drift": 0.3, "threshold": 1.5, "social": 0.5, "q": 0.7}, None), 2_000)
    seconds, fitted = timed(
        lambda: jd.fit(make, data, {"drift": 0.1, "threshold": 1, "social": 0.2, "q": 1}, progress=False)
    )
    return {"seconds": seconds, "estimates": fitted.params, "se": fitted.se}


def measure():
    table = jd.interop.trial_table(jd.sample(*one(MONKEY, {"coh": COHERENCE})), "pyddm").assign(coh=COHERENCE)
    table[table["rt"] < 1.95].to_csv(RESULTS / "trials.csv", index=False)
    figures = {"one decider, cold": in_fresh_process(ours)}
    if installed("pyddm"):
        peer = in_fresh_process(pyddms)
        figures |= {"PyDDM": peer, "ratio": peer["seconds"] / figures["one decider, cold"]["seconds"]}
    figures |= {"all three variabilities": in_fresh_process(full_ddm), "seen choices": in_fresh_process(seen_choices)}
    return figures | {"the network, cold": in_fresh_process(network)} | more_rows()
