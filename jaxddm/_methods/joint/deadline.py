"""For `interrogate`: no thresholds, but at a fixed time every node chooses what its evidence favours."""

import jax.numpy as jnp

from ..._engine.decisions import Trials, is_counted
from ..._engine.lanes import Job
from ..._engine.sums import summary_of
from ..._results.sums import Totals
from ..._stepping.process import Readout


def count_choices(job: Job, readout: Readout, kept: dict[str, Trials]) -> Totals:
    """Every choice is made at the deadline, so no time is summed."""
    choice = jnp.where(is_counted(job, kept), kept["choice"], 0)
    wrong = (choice != readout.correct).astype(jnp.float32)
    return Totals(summary_of(choice, job.process.shape.channels, jnp.zeros_like(wrong), wrong))
