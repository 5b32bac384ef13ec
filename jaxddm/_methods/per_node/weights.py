"""Reads a tile of tilted trials."""

import jax.numpy as jnp

from ..._engine.decisions import Trials, decisions, is_counted, trial_numbers_of
from ..._engine.lanes import Job
from ..._engine.sums import summary_of
from ..._results.sums import Totals
from ..._stepping.process import Readout
from .kernel import NodeProcess
from .tilt import last_aim


def summarize_tilted(job: Job, readout: Readout, kept: dict[str, Trials]) -> Totals:
    """Every trial counts as decided. An error weighs 1 over its likelihood ratio, and any other trial nothing."""
    process = job.process
    assert isinstance(process, NodeProcess) and process.tilt is not None
    found = decisions(job, readout, kept)
    counted = is_counted(job, kept)
    # The aim is drawn again, which is cheaper than storing it.
    aim = process.tilt.draw(process.key, trial_numbers_of(job, kept))
    wrong = counted & (found["choice"] == -readout.correct) & (aim.time <= last_aim(kept["event"]))
    weight = jnp.where(wrong, 1 / kept["ratio"], 0)
    scale = jnp.maximum(weight.max(-1), 1e-30)
    choice = jnp.where(wrong, found["choice"], readout.correct) * counted.astype(jnp.float32)
    return Totals(summary_of(choice, 1, jnp.where(wrong, found["time"], 0), weight / scale[..., None], jnp.log(scale)))
