"""Against other ways of getting the same answer."""

import numpy as np
from matplotlib.figure import Figure

import jaxddm as jd
from jaxddm._base.devices import Machine
from jaxddm._estimate.simulate import statistics
from jaxddm._montecarlo.registry import plan_for
from jaxddm._montecarlo.summed import check_effort
from jaxddm._stepping.request import Purpose, Request
from jaxddm.plot._style import colour

from . import euler
from .timing import OPTIMA, PAPER, RESULTS, TRUTH, installed, race, timed

FIELDS = ("error_rate", "decision_time")
RATE = np.array(TRUTH["error_rate"])
# Siegmund: looking only between steps moves a threshold out by 0.5826·σ√dt.
EULER_BIAS = euler.OVERSHOOT * np.abs(OPTIMA["slopes_at_threshold_3"]["error_rate"]) / RATE
# A fixed horizon must let all but a few trials in a thousand end.
HORIZON = 110.0


def euler_plan(error):
    """The step and trials that reach this total error at least cost: half the squared error goes to each."""
    return (error / EULER_BIAS.max()) ** 2 / 2, 2 * ((1 - RATE) / RATE).max() / error**2


def total_error(result):
    """At the worst node: the promised bias and the standard error together."""
    se = max((getattr(result, f"{field}_se") / TRUTH[field]).max() for field in FIELDS)
    return float(np.hypot(result.tolerance, se))


def time_to_one_per_cent():
    pilot = jd.simulate(PAPER, 3.0, 100_000, progress=False)
    trials = int(1.1 * 100_000 * (total_error(pilot) ** 2 - 0.003**2) / (0.01**2 - 0.003**2))
    last = jd.sample(PAPER, 3.0, 20_000, progress=False).time.max(1).mean()
    wide = 1 if Machine.current().is_cpu else 64
    contenders = {
        "jaxddm": lambda: jd.simulate(PAPER, 3.0, trials, 1),
        "JAX scan": euler.with_scan(1_024 * wide, 0.01, 2_000),
    }
    figures = {}
    if installed("numba"):
        loop = euler.with_numba()
        contenders["Numba"] = lambda: loop(2_000, 0.01)[0]
    if installed("diffrax"):
        contenders["diffrax"] = euler.with_diffrax(256 * wide, 0.02)
    cold, warm, results = race(contenders)
    if "Numba" in contenders:
        measured = 1 - loop(100_000, 0.04)[1][5:].mean() / RATE[5]
        figures["Euler's bias at dt 0.04, measured and by the law used"] = [measured, 1 - np.exp(-EULER_BIAS[5] * 0.2)]

    ours = results.pop("jaxddm")
    our_steps = trials * last / ours.dt
    figures["jaxddm"] = {
        "seconds": warm["jaxddm"],
        "trials": trials,
        "total error": total_error(ours),
        "largest gap from the truth": max(np.abs(getattr(ours, f) / TRUTH[f] - 1).max() for f in FIELDS),
    }
    durations = {"JAX scan": HORIZON, "Numba": last, "diffrax": TRUTH["decision_time"][0]}

    def seconds(name, error):
        dt, count = euler_plan(error)
        return count * durations[name] / dt * warm[name] / results[name]

    for name in results:
        ratio, method = (
            seconds(name, 0.01) / warm["jaxddm"],
            euler_plan(0.01)[1] * last / euler_plan(0.01)[0] / our_steps,
        )
        figures[name] = {
            "seconds (extrapolated)": seconds(name, 0.01),
            "ratio": ratio,
            "from the method": method,
            "from the kernel": ratio / method,
            "cold seconds of the timed run": cold[name],
        }
    _plot({name: lambda error, name=name: seconds(name, error) for name in results})
    return figures


def _plot(peers):
    figure = Figure((6.4, 4.2), layout="constrained")
    ax, points = figure.add_subplot(), []
    for target in (0.02, 0.01, 0.005, 0.002):
        seconds, result = timed(
            lambda t=target: jd.simulate(PAPER, 3.0, int(2 / t**2), tolerance=t / 2, progress=False)
        )
        points.append((seconds, 100 * total_error(result)))
    ax.loglog(*zip(*points, strict=True), "o-", color=colour(0), label="jaxddm, measured")
    errors = np.geomspace(0.002, 0.1, 20)
    for index, (name, seconds) in enumerate(peers.items(), 1):
        ax.loglog(seconds(errors), 100 * errors, "--", color=colour(index), label=f"Euler in {name}, extrapolated")
    ax.set(
        xlabel="seconds, warm",
        ylabel="total error at the worst node (%)",
        title="The paper's case: bias and noise together",
    )
    ax.legend(fontsize="small")
    figure.savefig(RESULTS / "error_against_time.png", dpi=130)


def own_method_in_numba():
    if not installed("numba"):
        return {"skipped": "numba"}
    import numba

    from .numba_bridge import run

    trials = 1_000_000
    (work,) = plan_for(Request.of(PAPER, [3.0]), 0).plain.works
    process = work.job.process
    step, bridge, level = process.dynamics, process.boundary.bridge, process.boundary.levels.values.max()
    arrays = (step.decay.matrix, step.mix.matrix, step.bend.even.matrix, bridge.stiffness[:, 0], bridge.pull[:, 0])
    arrays = [np.ascontiguousarray(each) for each in arrays]
    cold, warm, results = race(
        {
            "jaxddm": lambda: jd.simulate(PAPER, 3.0, trials, progress=False),
            "Numba": lambda: run(trials, *arrays, step.push.values.max(), level, numba.get_num_threads()),
        }
    )
    gap = np.abs(results["Numba"] * [[1], [work.dt]] / [TRUTH[field] for field in FIELDS] - 1).max()
    rates = {f"{name}, trials a second": trials / seconds for name, seconds in warm.items()}
    return rates | {
        "ratio": warm["Numba"] / warm["jaxddm"],
        "cold seconds": cold,
        "Numba's largest gap from the truth": gap,
    }


def per_node_in_numba():
    """A leaf of the karate club, at drift 0.1 and threshold 1.5."""
    if not installed("numba"):
        return {"skipped": "numba"}
    import numba

    from .numba_lone import run

    model, trials = jd.CoupledDDM(jd.graphs.karate(), 0.1), 2_000_000
    request = Request.of(model, [1.5], purpose=Purpose(negligible=None), nodes=[16])
    (work,) = plan_for(request, 0, "per-node").plain.works
    process = work.job.process
    strides, names = process.strides, ("span", "decay", "mix", "shift", "radius", "margin")
    arrays = [np.ascontiguousarray(each) for each in (*(getattr(strides, name) for name in names), strides.sag[0, 0])]
    scalars = (strides.stiffness[0], strides.pull[0], np.float32(process.mean.slope), process.levels.values.max())
    cold, warm, results = race(
        {
            "jaxddm": lambda: statistics(request, 0, check_effort(trials), "per-node"),
            "Numba": lambda: run(trials, *arrays, *scalars, numba.get_num_threads()),
        }
    )
    rates = {f"{name}, trials a second": trials / seconds for name, seconds in warm.items()}
    gap = results["Numba"][1] * work.dt / results["jaxddm"].decision_time[0] - 1
    return rates | {
        "modes": process.shape.states,
        "ratio": warm["Numba"] / warm["jaxddm"],
        "cold seconds": cold,
        "gap in time": gap,
    }


def headline():
    if not installed("numba"):
        return {"skipped": "numba"}
    from . import numba_euler

    return numba_euler.whole()


def careful_euler():
    if not installed("numba"):
        return {"skipped": "numba"}
    from . import numba_euler

    return {"the paper's case": numba_euler.paper(), "1,000 nodes with hubs": numba_euler.large()}


def raw_samples():
    """One DDM, drift 1 and threshold 1, at 0.5% bias."""
    model, ours, theirs = jd.CoupledDDM(jd.graphs.builtin("single"), 1.0), 4_000_000, 2_000
    truth = jd.theory.ddm_error_rate(1, 1), jd.theory.ddm_decision_time(1, 1)
    contenders = {"jaxddm": lambda: jd.sample(model, 1.0, ours, tolerance=0.005, progress=False)}
    dt, threads = (0.005 / (euler.OVERSHOOT * 2 * (1 - truth[0]))) ** 2, Machine.current().threads
    if installed("ssms"):
        from ssms.basic_simulators.simulator import simulator

        theta = {"v": 1.0, "a": 1.0, "z": 0.5, "t": 0.0}
        options = {"n_samples": theirs, "delta_t": dt, "max_t": 12.0, "random_state": 0}
        contenders["ssm-simulators"] = lambda: simulator(theta, "ddm", **options)
    cold, warm, results = race(contenders)
    trials, own = results["jaxddm"], ours / warm.pop("jaxddm")
    gaps = np.array([(trials.choice < 0).mean(), trials.time.mean()]) / truth - 1
    figures = {"jaxddm, samples a second": own, "its gaps from the closed forms": gaps, "cold seconds": cold}
    if warm:
        # Its threads need GSL, which its wheel lacks. So it runs on one core, and is credited with perfect scaling.
        rate = threads * theirs / warm["ssm-simulators"]
        figures["ssm-simulators, samples a second on all cores (extrapolated)"], ratio = rate, own / rate
        figures |= {"ratio": ratio, "from the method": trials.dt / dt, "from the kernel": ratio * dt / trials.dt}
    return figures


def social():
    if not installed("numba"):
        return {}
    from .social import measure

    return measure()
