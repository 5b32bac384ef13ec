"""For `interrogate`: no thresholds, but at a fixed time every node chooses what its evidence favours."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._engine.boundary import Boundary, Crossing
from ..._engine.decisions import Readout, Trials, is_counted
from ..._engine.lanes import Job
from ..._engine.segment import Segment
from ..._engine.sums import summary_of
from ..._results.sums import Totals


class Deadline(Boundary):
    time: Float[Array, ""]
    start: Float[Array, "nodes channels 1"]

    def cross(self, segment: Segment) -> Crossing:
        y = segment.after[: len(self.start)] + self.start
        # Evidence that has become NaN favours nothing.
        choice = jnp.where(y[:, 0] > 0, 1, -1) * ~jnp.isnan(y[:, 0]) if y.shape[1] == 1 else y.argmax(1) + 1
        choice = choice[None].astype(jnp.float32)
        early = jnp.broadcast_to(segment.clock + segment.span < self.time, choice.shape)
        return Crossing(early.astype(jnp.float32), choice)


def count_choices(job: Job, readout: Readout, kept: dict[str, Trials]) -> Totals:
    """Every choice is made at the deadline, so no time is summed."""
    choice = jnp.where(is_counted(job, kept), kept["choice"], 0)
    wrong = (choice != readout.correct).astype(jnp.float32)
    return Totals(summary_of(choice, job.process.shape.channels, jnp.zeros_like(wrong), wrong))
