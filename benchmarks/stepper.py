"""A user's own scan of `jd.stepper`, against the same scan of Euler's step with its thresholds moved in."""

import jax
import numpy as np

import jaxddm as jd

from .euler import (
    ERROR,
    OVERSHOOT,
    PAPERS,
    THRESHOLD,
    best_step,
    on_all_cores,
    ours_on_the_paper,
    pooled,
    scan_of,
)
from .timing import PAPER, race

# Under one trial in 10,000 lasts longer, which moves a mean time by under 0.1%.
HORIZON = 150.0
BATCH, PILOT_DT, PILOT_BATCHES, BIAS = 1_024, 0.1, 16, 0.003


def stepper_scan(stepper):
    def trial(key):
        first, rest = jax.random.split(key)
        keys = jax.random.split(rest, int(HORIZON / stepper.dt))
        state = jax.lax.scan(lambda state, key: (stepper.step(key, state), None), stepper.init(first), keys)[0]
        return state.decision_time, state.choice

    return jax.jit(lambda key: jax.vmap(trial)(jax.random.split(key, BATCH)))


def pilot(scan):
    """The error rates and the times, with the relative variance of one trial's; and the number of trials."""
    found = on_all_cores(lambda key: [scan(each) for each in jax.random.split(key, PILOT_BATCHES)])
    time, choice = (np.ma.concatenate(each) for each in zip(*sum(found, []), strict=True))
    values = np.ma.array([choice < 0, time], mask=[choice == 0] * 2)
    return values.mean(1).data, (values.var(1) / values.mean(1) ** 2).data, len(time)


def measure():
    """Seconds to 1% total error at every node. Both scans' are scaled from a pilot, in proportion to their steps."""
    stepper = jd.stepper(PAPER, THRESHOLD)
    euler = scan_of(BATCH, PILOT_DT, int(HORIZON / PILOT_DT), THRESHOLD - OVERSHOOT * PILOT_DT**0.5)
    scans = {"stepper": stepper_scan(stepper), "Euler": euler}
    contenders = {name: lambda scan=scan: pilot(scan) for name, scan in scans.items()}
    _, warm, found = race(contenders | {"simulate": lambda: ours_on_the_paper(ERROR)}, rounds=1)

    figures, variance, trials = found["Euler"]
    peer = best_step(warm["Euler"] / trials, PILOT_DT, pooled(figures / PAPERS - 1), pooled(variance), 0.25)
    figures, variance, trials = found["stepper"]
    needed = pooled(variance).max() / (ERROR**2 - BIAS**2)
    seconds = warm["stepper"] / trials * needed
    gaps = np.abs(figures / PAPERS - 1) / np.sqrt(variance / trials)
    return peer | {
        "the stepper's dt": stepper.dt,
        "its largest gap, in standard errors": gaps.max(),
        "the stepper's trials": needed,
        "the stepper's seconds": seconds,
        "ratio": peer["its seconds"] / seconds,
        "simulate's seconds": warm["simulate"],
        "times behind simulate": seconds / warm["simulate"],
    }
