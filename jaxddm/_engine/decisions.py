"""From a job's outcomes to each trial's times and choices."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, UInt32

from .._models.sde import choices_of
from .lanes import Job
from .moment import bridge_moment
from .noise import Stream, stream_keys, uniforms
from .segment import plus

Trials = Float[Array, "thresholds nodes trials"]


class Readout(eqx.Module):
    """How decisions are to be read."""

    correct: Float[Array, "nodes 1"]
    moment: Float[Array, ""]
    """Where in its step a decision is put, unless that is drawn."""
    delay: Float[Array, "nodes 1"]
    delay_range: Float[Array, "nodes 1"] | None
    pooled_drift: Float[Array, "nodes 1"]
    evidence: Float[Array, "nodes 1"]
    """The log odds of the drift's sign, for each unit of pooled evidence: 2·|drift|/variance."""
    posterior: Bool[Array, "thresholds nodes 1"]
    """Where those odds may stand in for counting errors."""
    quorums: tuple[int, ...] = eqx.field(static=True)

    def error_odds(self, choice: Array, pooled: Array) -> Array:
        """The posterior log odds that this choice is wrong, if the drift's two signs were equally likely.

        The model is its own mirror image, so the chance of an error is the same under either sign. The mean of the
        posterior chance is then the error rate, with far less variance than a count.
        """
        return -self.evidence * choice * pooled

    def control(self, pooled: Array, clock: Array) -> Array:
        """Pooled evidence less its drift, at the end of the deciding step.

        A stopped martingale, so its mean is zero.
        """
        return pooled - self.pooled_drift * (clock + 1)


def trial_numbers_of(job: Job, kept: dict[str, Trials]) -> UInt32[Array, "trials"]:
    return job.first + jnp.arange(kept["choice"].shape[-1], dtype=jnp.uint32)


def is_counted(job: Job, kept: dict[str, Trials]) -> Bool[Array, "trials"]:
    """A job's last tile has room for more trials than were run."""
    return jnp.arange(kept["choice"].shape[-1], dtype=jnp.int32) < job.count


def decisions(job: Job, readout: Readout, kept: dict[str, Trials]) -> dict[str, Trials]:
    """The "time" and the "choice": the nodes', then each group's. Choice 0 is no decision."""
    shape = job.process.shape
    trial = trial_numbers_of(job, kept)

    def draw(stream: Stream, index: int = 0) -> Array:
        return uniforms(stream_keys(job.process.key, stream, shape.nodes), trial, index)[:, 0]

    moment = readout.moment
    if job.recorder.timed:
        normal = jnp.asarray(ndtri(draw(Stream.MOMENT)))
        moment = kept["span"] * bridge_moment(kept["first"], kept["last"], normal, draw(Stream.MOMENT, 1))
    time = plus(kept["clock"] + moment + readout.delay, job.process.own_delay(trial))
    if readout.delay_range is not None:
        time = time + readout.delay_range * (draw(Stream.DELAY) - 0.5)
    choice = kept["choice"]
    if not readout.quorums:
        return {"time": time, "choice": choice}
    # Nodes that decide at the same instant come in the order of their waves, and within one at random.
    order = kept["rank"] + draw(Stream.MOMENT) if "rank" in kept else None
    group_time, group_choice = _groups(time, choice, order, choices_of(shape.channels).values, readout.quorums)
    return {"time": jnp.concatenate([time, group_time], 1), "choice": jnp.concatenate([choice, group_choice], 1)}


def _groups(
    time: Trials, choice: Trials, order: Trials | None, values: tuple[int, ...], quorums: tuple[int, ...]
) -> tuple[Trials, Trials]:
    """A group chooses whatever is first to have been chosen by its quorum of nodes. `order` settles ties."""
    options = jnp.asarray(values, jnp.float32)
    arrivals = jnp.where(choice == options[:, None, None, None], time, jnp.inf)
    keys = [arrivals] if order is None else [arrivals, jnp.broadcast_to(order, arrivals.shape)]
    reached, *places = (
        jnp.stack([each[:, :, quorum - 1] for quorum in quorums], axis=2)
        for each in lax.sort(keys, dimension=2, num_keys=len(keys))
    )
    first = reached.min(0)
    winner = (jnp.where(reached == first, places[0], jnp.inf) if places else reached).argmin(0)
    return jnp.where(first < jnp.inf, first, 0), jnp.where(first < jnp.inf, options[winner], 0)
