"""What a cell can keep of the trials that a smaller study ran."""

from typing import NamedTuple

import jax
import numpy as np

from .._methods.base import Plan
from .._results.estimates import Sums, added
from .._results.moments import masked
from .._run.summed import Goals
from .identity import Growth
from .parts import Part, Prior, fingerprints, sums_in


class Reuse(NamedTuple):
    done: Goals
    sums: Sums | None


def prior_of(parts: list[Part], growth: Growth, rules: int) -> Prior | None:
    sums = added([sums_in(part, growth.earlier_trials, rules) for part in parts])
    arrays = parts[0].arrays
    if "job" not in arrays:
        return Prior(sums, None) if growth.same_thresholds else None
    jobs = np.array([arrays["job"], arrays["tilted_job"]])[:, growth.levels] * (growth.levels >= 0)[:, None]
    return Prior(jax.tree.map(lambda values: values[growth.levels], sums), jobs)


def reuse_of(plan: Plan, prior: Prior | None) -> Reuse:
    """A job keeps its trials if every estimate that it gives has had the same number, of that very job."""
    if prior is None:
        return Reuse([np.zeros(len(jobs.works), int) for jobs in plan.jobs], None)
    sums = prior.sums
    if prior.jobs is None:
        dt = plan.plain.spread([work.dt for work in plan.plain.works])
        same = [(dt == sums.dt) & (plan.posterior == sums.posterior), False]
    else:
        same = fingerprints(plan) == prior.jobs
    done = []
    for jobs, trials, fits in zip(plan.jobs, (sums.trials, sums.tilted.decided), same, strict=True):
        most = jobs.largest(np.where(fits, trials, 0))
        spoilt = jobs.largest(~(fits & (trials == jobs.spread(most)))) > 0
        done.append(np.where(spoilt, 0, most).astype(int))
    plain, tilted = (jobs.spread(each).astype(np.int64) for jobs, each in zip(plan.jobs, done, strict=True))
    kept = sums._replace(
        plain=masked(sums.plain, plain > 0),
        tilted=masked(sums.tilted, tilted > 0),
        trials=plain,
        further=masked(sums.further, plain[:, 0] > 0),
    )
    return Reuse(done, kept)


def ran_these_jobs(part: Part, plan: Plan) -> bool:
    if "job" not in part.arrays:
        # Format 1 has only the step to go by, which has been matched already.
        return not plan.tilted.works and np.array_equal(part.arrays["posterior"] > 0, plan.posterior)
    return np.array_equal([part.arrays["job"], part.arrays["tilted_job"]], fingerprints(plan))
