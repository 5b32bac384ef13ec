"""What a cell can keep of the trials that a smaller study ran."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from .._montecarlo.plan import Plan, same_values
from .._montecarlo.summed import Goals
from .._results.sums import Sums, added, masked
from .identity import Growth
from .parts import Part, Prior, sums_in


class Reuse(NamedTuple):
    done: Goals
    sums: Sums | None


def _bands(jobs: np.ndarray) -> np.ndarray:
    """From a label for the job at each threshold and column."""
    return (jobs == jobs[:, None]).sum(0)


def _as_prior(parts: list[Part], trials: int, rules: int) -> Prior:
    sums = added([sums_in(part, trials, rules) for part in parts])
    arrays = parts[0].arrays
    # Format 1 does not say which thresholds shared a job.
    band = _bands(arrays["job"]) if "job" in arrays else np.zeros(sums.dt.shape, int)
    return Prior(sums, bool(np.any(arrays.get("per_node"))), band)


def prior_of(parts: list[Part], growth: Growth, rules: int) -> Prior | None:
    sums, per_node, band = _as_prior(parts, growth.earlier_trials, rules)
    if not (band.any() or growth.same_thresholds):
        return None
    sums, band = jax.tree.map(lambda values: values[growth.levels], (sums, band))
    # No job has a step of 0, so a new threshold matches none.
    known = (growth.levels >= 0)[:, None]
    return Prior(sums._replace(dt=sums.dt * known, tilted_dt=sums.tilted_dt * known), per_node, band)


def _same_jobs(plan: Plan, prior: Prior) -> Bool[np.ndarray, "2 thresholds columns"]:
    """Plain and tilted. The study fixes the model and the noise, so a job is known by its step and its estimator.

    Its arrays would not do, since their last digits differ from one processor to the next.
    """
    sums = prior.sums
    same = same_values(np.array([sums.dt, sums.tilted_dt]), plan.steps)
    same[0] &= (plan.posterior == sums.posterior) & (prior.per_node == (plan.route == "per-node"))
    same[0] &= (prior.band == 0) | (prior.band == _bands(plan.plain.owner))
    return same


def reuse_of(plan: Plan, prior: Prior | None) -> Reuse:
    """A job keeps its trials if every estimate that it gives has had the same number, of that very job."""
    if prior is None:
        return Reuse([np.zeros(len(jobs.works), int) for jobs in plan.jobs], None)
    sums = prior.sums
    same = _same_jobs(plan, prior)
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


def ran_these_jobs(part: Part, plan: Plan, trials: int) -> bool:
    """`trials` are the study's."""
    return bool(_same_jobs(plan, _as_prior([part], trials, len(plan.request.groups))).all())
