"""From a job's outcomes to each trial's times and choices."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, UInt32

from .._models.sde import choices_of
from .._stepping.boundaries import bridge_moment
from .._stepping.dynamics import plus
from .._stepping.noise import Stream, stream_keys, uniforms
from .._stepping.process import Readout
from .lanes import Job

Trials = Float[Array, "thresholds nodes trials"]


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
