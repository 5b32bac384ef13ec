"""Fitting: one decider against PyDDM, a network, and the cost of more rows."""

import logging
from unittest import mock

import jax
import networkx as nx
import numpy as np
import pandas
import scipy.stats

import jaxddm as jd
from jaxddm._fit import likelihood
from tests.fit import replicates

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


def pyddm_fit(model, name):
    import pyddm

    logging.disable(logging.WARNING)
    table = pandas.read_csv(RESULTS / name)[["rt", "response", "coh"]]
    sample = pyddm.Sample.from_pandas_dataframe(table, rt_column_name="rt", choice_column_name="response")
    seconds = timed(lambda: model.fit(sample, verbose=False))[0]
    return {"seconds": seconds, "estimates": list(map(float, model.get_model_parameters()))}


def pyddms():
    import pyddm

    ranges = {"gain": (0, 20), "threshold": (0.1, 1.5), "t0": (0, 0.4)}
    model = pyddm.gddm(
        lambda gain, coh: gain * coh, bound="threshold", nondecision="t0", parameters=ranges, conditions=["coh"]
    )
    return pyddm_fit(model, "trials.csv")


COLLAPSE = {"gain": 10.3, "threshold": 1.2, "rate": 0.9, "t0": 0.25}
# PyDDM's own lapses and horizon.
LAPSE, HORIZON = 0.02, 3.0


def collapsing(p, data):
    return one(p, data)[0], jd.ExponentialCollapse(p["threshold"], p["rate"])


def collapse_data():
    drawn = jd.sample(*collapsing(COLLAPSE, {"coh": COHERENCE}), progress=False)
    return jd.interop.trial_table(drawn, "pyddm").assign(coh=COHERENCE).query("rt < @HORIZON - 0.1")


def ours_collapsing():
    table, fit = jd.read_trials(RESULTS / "collapse.csv"), jd.fit
    first, law = {"gain": 5, "threshold": 1, "rate": 0.5, "t0": 0.15}, scipy.stats.uniform(0, HORIZON)
    seconds, fitted = timed(lambda: fit(collapsing, table, first, lapse=LAPSE, lapse_time=law, progress=False))
    return {"seconds": seconds, **fitted.params, "se": fitted.se}


def pyddm_collapsing(parameters, step):
    import pyddm

    return pyddm.gddm(
        lambda gain, coh: gain * coh,
        bound=lambda threshold, rate, t: threshold * np.exp(-rate * t),
        nondecision="t0",
        parameters=parameters,
        conditions=["coh"],
        T_dur=HORIZON,
        dx=step,
        dt=step,
    )


def pyddms_collapsing():
    """At its default grid, which is less accurate than the solver: `density_errors` says by how much."""
    ranges = {"gain": (0, 20), "threshold": (0.5, 2), "rate": (0, 2), "t0": (0, 0.4)}
    return pyddm_fit(pyddm_collapsing(ranges, 0.005), "collapse.csv")


def density_errors():
    """The root mean square in a row's log density, from the mean of many pinned paths."""
    times, threshold = np.arange(0.4, 1.55, 0.1), jd.ExponentialCollapse(COLLAPSE["threshold"], COLLAPSE["rate"])
    model = jd.CoupledDDM(ONE, 0.128 * COLLAPSE["gain"], non_decision=COLLAPSE["t0"])
    rows = {"rt": times, "response": ["upper"] * len(times)}
    with simulated_likelihood():
        truth = np.mean([jd.log_likelihood(model, threshold, rows, key, paths=2**16, dt=0.02) for key in range(4)], 0)
    theirs = pyddm_collapsing(COLLAPSE, 0.005).solve({"coh": 0.128})
    theirs = (np.interp(times, theirs.t_domain, theirs.pdf("correct")) - LAPSE / 2 / HORIZON) / (1 - LAPSE)
    found = {"jaxddm": jd.log_likelihood(model, threshold, rows), "PyDDM": np.log(theirs)}
    return {name: np.sqrt(np.mean((logs - truth) ** 2)) for name, logs in found.items()}


def simulated_likelihood():
    return mock.patch.object(likelihood, "serves", lambda _: False)


def collapse():
    collapse_data().to_csv(RESULTS / "collapse.csv", index=False)
    figures = {"jaxddm, cold": in_fresh_process(ours_collapsing)}
    if installed("pyddm"):
        peer = in_fresh_process(pyddms_collapsing)
        figures |= {"PyDDM": peer, "ratio": peer["seconds"] / figures["jaxddm, cold"]["seconds"]}
        figures["errors"] = density_errors()
    return figures


def gradient():
    """Five nodes and 200 trials: in the drift, the threshold, the non-decision time and the coupling."""
    web, point = jd.CoupledDDM(nx.path_graph(5), 0.0).network, np.array([0.4, 1.0, 0.3, 0.7])

    def made(p):
        return jd.CoupledDDM(web.scaled(p[3]), p[0], non_decision=p[2]), p[1]

    data = jd.interop.trial_table(jd.sample(*made(point), 200, progress=False))

    def compiled():
        return jax.jit(jax.grad(lambda p: jd.log_likelihood(*made(p), data).sum())).lower(point).compile()

    compiling, solved = timed(compiled)
    with simulated_likelihood():
        simulated = compiled()
    _, warm, slopes = race({"solved": lambda: solved(point), "simulated": lambda: simulated(point)})
    slopes = {name: np.asarray(each) for name, each in slopes.items()}
    return warm | {"ratio": warm["simulated"] / warm["solved"], "compiling": compiling, "slopes": slopes}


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


def intervals():
    """Of 200 data sets of each size: how often each 95% interval holds the truth, and how often a misfit is claimed."""
    figures = {}
    for rows in (25, 100, 1_000):
        covered, alarms = replicates.coverage(rows, 200)
        figures[f"{rows} rows"] = {"covered": covered.mean(0), "false alarms": alarms.mean()}
    return figures


def recovery():
    """For 200 trials of a clique of 4 from each kind of model: the true one's lead, in standard errors."""
    return {kind: [replicates.lead(kind, key) for key in range(2)] for kind in replicates.KINDS}


def measure():
    table = jd.interop.trial_table(jd.sample(*one(MONKEY, {"coh": COHERENCE})), "pyddm").assign(coh=COHERENCE)
    table[table["rt"] < 1.95].to_csv(RESULTS / "trials.csv", index=False)
    figures = {"one decider, cold": in_fresh_process(ours)}
    if installed("pyddm"):
        peer = in_fresh_process(pyddms)
        figures |= {"PyDDM": peer, "ratio": peer["seconds"] / figures["one decider, cold"]["seconds"]}
    figures |= {"all three variabilities": in_fresh_process(full_ddm), "seen choices": in_fresh_process(seen_choices)}
    return figures | {"the network, cold": in_fresh_process(network)} | more_rows()
