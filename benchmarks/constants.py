"""Measures the fitted constants of the step's first guess, and of the error bars. Each names the constant it backs."""

from unittest import mock

import networkx as nx
import numpy as np
from scipy import special

import jaxddm as jd
from jaxddm._gaussian.flow import Flow
from jaxddm._optimize import descent
from jaxddm._stepping import boundaries, noise

NINE = nx.to_numpy_array(jd.graphs.nine_node())
CLIQUE = nx.to_numpy_array(nx.complete_graph(9))
# A model whose mean is straight, its threshold, and the nodes that are alike.
TIMED = {
    "a clique with tight times": (jd.CoupledDDM(CLIQUE, 5.0), 3.0, slice(None)),
    "a stiff clique": (jd.CoupledDDM(2 * CLIQUE, 0.5), 0.7, slice(None)),
    "the hub of the nine nodes": (jd.CoupledDDM(0.7 * NINE, 0.4), 1.0, slice(1)),
}
LEVELS = (0.006, 0.1, 0.5)


def moments():
    """For `_MISPLACED` and `_MISPLACED_QUANTILE`: how far drawn times are out, in steps, over rate × dt.

    Each figure comes with its standard error.
    """
    found = {}
    for name, (model, threshold, alike) in TIMED.items():
        rate = Flow(model._sde()).rate[alike].max()

        def figures(dt, model=model, threshold=threshold, alike=alike):
            times = jd.sample(model, threshold, 600_000, dt=dt, progress=False).time[:, alike]
            # Ten batches give each figure's noise.
            batches = np.array([[each.mean(), *np.quantile(each, LEVELS)] for each in np.split(times, 10)])
            return batches.mean(0), batches.std(0, ddof=1) / 10**0.5

        truth, truth_se = figures(0.1 / rate)
        found[name] = {}
        for relaxation in (1.5, 3):
            values, se = figures(relaxation / rate)
            misses, noise = np.array([np.abs(values - truth), np.hypot(se, truth_se)]) * rate / relaxation**2
            quantile = 1 + misses[1:].argmax()
            found[name][relaxation] = {
                "the mean": [misses[0], noise[0]],
                "a quantile": [misses[quantile], noise[quantile]],
            }
    return found


def tails():
    """For `_SKEW`: the misses of an error time from tilted paths, in its own standard errors, over many keys."""
    one = nx.empty_graph(1)
    cases = {
        # The truths are from quadrature of the scale and speed densities, and from the symmetry of the plain DDM.
        "late errors under a leak": (jd.CoupledOU(one, 1.0, 2.0, 0.4), 1.0, 7.93),
        "a plain DDM": (jd.CoupledDDM(one, 1.0), 2.5, jd.theory.ddm_decision_time(1.0, 2.5)),
    }
    found = {}
    for name, (model, threshold, truth) in cases.items():
        runs = [jd.simulate(model, threshold, 20_000, key, route="per-node", progress=False) for key in range(150)]
        misses = np.array([(run.error_time[0] - truth) / run.error_time_se[0] for run in runs])
        found[name] = {"spread": misses.std(), "lowest": misses.min(), "within 1.96": (np.abs(misses) < 1.96).mean()}
    return found


def polynomials():
    """The largest errors of the kernels' own exponential, sine, logarithm and Mills' ratio."""
    x, t, m = np.linspace(0, 20, 20_001), np.linspace(1e-6, 1, 1_001), np.linspace(0.5**0.5 - 1, 2**0.5 - 1, 1_000)
    first, second = boundaries._MILLS
    mills = np.sqrt(np.pi / 2) * special.erfcx(x / np.sqrt(2))
    return {
        "exp(−2x)": np.abs(boundaries._decayed(x) - np.exp(-2 * x)).max(),
        "sin(πt/2)": np.abs(t * noise.horner(noise._SINE, t * t) - np.sin(np.pi * t / 2)).max(),
        "−2·log(1 + m)": np.abs(m * noise.horner(noise._LOG, m) + 2 * np.log1p(m)).max(),
        "Mills' ratio, relative": np.abs((x + first) / (x * (x + first) + second) / mills - 1).max(),
    }


def reach():
    """For `_CURVE_ERROR`: how far a wide curve moves the optimum from a narrow one's, over the square of its reach."""

    def optimum(model, criterion, width):
        with mock.patch.object(descent, "_REGION", descent._REGION._replace(least_reach=width)):
            options = {"precision": 1e-4, "max_trials": 500_000, "tolerance": 0.003, "progress": False}
            return np.log(jd.optimize(model, criterion, **options).threshold)

    cases = {
        "the nine nodes": (jd.CoupledDDM(NINE, 0.1), jd.BayesRisk(200.0)),
        "their reward rate": (jd.CoupledDDM(NINE, 0.1), jd.RewardRate(0.5, 40.0, 60.0)),
        "one node": (jd.CoupledDDM(nx.empty_graph(1), 1.0), jd.BayesRisk(20.0)),
    }
    return {
        name: (optimum(*case, 0.25) - optimum(*case, 0.1)).mean() / (0.25**2 - 0.1**2) for name, case in cases.items()
    }
