"""From a job's outcomes to its decisions, and from those to sums that the host can add up."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from .lanes import Job
from .moment import bridge_moment
from .noise import Stream, stream_keys, uniforms
from .per_node import NodeProcess
from .tilt import last_aim
from .variation import Tables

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
    """The log odds of the drift's sign, for each unit of pooled evidence."""
    posterior: Bool[Array, "thresholds nodes 1"]
    """Where those odds may stand in for counting errors."""
    quorums: tuple[int, ...] = eqx.field(static=True)

    def error_odds(self, choice: Array, pooled: Array) -> Array:
        """The posterior log odds that this choice is wrong."""
        return -self.evidence * choice * pooled

    def control(self, pooled: Array, clock: Array) -> Array:
        """Pooled evidence less its drift, at the end of the deciding step. Its mean is zero."""
        return pooled - self.pooled_drift * (clock + 1)


class Summary(NamedTuple):
    """Over a job's decided trials, for each threshold and each node or group.

    The four features are the time t, the error weight w, their product, and the control variate.
    w is held over exp(log_scale), so that rates far below float32's range keep their variance.
    """

    decided: Int[Array | np.ndarray, "thresholds columns"]
    choices: Int[Array | np.ndarray, "thresholds columns choices"]
    log_scale: Float[Array | np.ndarray, "thresholds columns"]
    mean: Float[Array | np.ndarray, "thresholds columns 4"]
    scatter: Float[Array | np.ndarray, "thresholds columns 4 4"]


def choice_values(channels: int) -> tuple[int, ...]:
    return (1, -1) if channels == 1 else tuple(range(1, channels + 1))


def decisions(job: Job, readout: Readout, kept: dict[str, Trials]) -> tuple[Trials, Trials]:
    """Times and choices: the nodes', then each group's. Choice 0 is no decision."""
    shape, trial = job.process.shape, job.first + jnp.arange(kept["choice"].shape[-1], dtype=jnp.uint32)

    def draw(stream: Stream, index: int = 0) -> Array:
        return uniforms(stream_keys(job.process.key, stream, shape.nodes), trial, index)[:, 0]

    moment = readout.moment
    if job.recorder.timed:
        normal, uniform = jnp.asarray(ndtri(draw(Stream.MOMENT))), draw(Stream.MOMENT, 1)
        moment = kept["span"] * bridge_moment(kept["first"], kept["last"], normal, uniform)
    time, choice = kept["clock"] + moment + readout.delay, kept["choice"]
    if isinstance(tables := getattr(job.process, "variation", None), Tables):
        time = time + tables.rows(tables.delay, trial)
    if readout.delay_range is not None:
        time = time + readout.delay_range * (draw(Stream.DELAY) - 0.5)
    if not readout.quorums:
        return time, choice
    order = kept["rank"] + draw(Stream.MOMENT) if "rank" in kept else None
    group_time, group_choice = _groups(time, choice, order, choice_values(shape.channels), readout.quorums)
    return jnp.concatenate([time, group_time], 1), jnp.concatenate([choice, group_choice], 1)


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


def summarize(job: Job, readout: Readout, kept: dict[str, Trials]) -> Summary:
    time, choice = decisions(job, readout, kept)
    choice = jnp.where(jnp.arange(choice.shape[-1], dtype=jnp.int32) < job.count, choice, 0)
    decided, nodes = choice != 0, job.process.shape.nodes

    def with_groups(values: Array, mode: str = "constant") -> Array:
        return jnp.pad(values, [(0, 0)] * (values.ndim - 2) + [(0, len(readout.quorums)), (0, 0)], mode)

    weight = (choice != with_groups(readout.correct, "edge")).astype(jnp.float32)
    log_scale, control = jnp.zeros(time.shape[:2], jnp.float32), jnp.zeros_like(time)
    if job.recorder.pool is not None:
        posterior = with_groups(readout.posterior)
        control = with_groups(readout.control(kept["pooled"], kept["clock"]))
        odds = jnp.where(decided, with_groups(readout.error_odds(choice[:, :nodes], kept["pooled"])), -1e30)
        log_scale = jnp.where(posterior[..., 0], jnp.minimum(odds.max(-1), 0), 0)
        # The logistic function of the odds, over exp(log_scale).
        scaled = 1 / (jnp.exp(log_scale[..., None] - odds) + jnp.exp(log_scale[..., None]))
        weight = jnp.where(posterior, scaled, weight)
    return summary_of(choice, job.process.shape.channels, log_scale, time, weight, control)


def summarize_tilted(job: Job, readout: Readout, kept: dict[str, Trials]) -> Summary:
    """Every trial counts as decided. An error weighs 1 over its likelihood ratio, and any other trial nothing."""
    time, choice = decisions(job, readout, kept)
    counted = jnp.arange(choice.shape[-1], dtype=jnp.int32) < job.count
    assert isinstance(job.process, NodeProcess) and job.process.tilt is not None
    aim = job.process.tilt.draw(job.process.key, job.first + jnp.arange(choice.shape[-1], dtype=jnp.uint32))
    wrong = counted & (choice == -readout.correct) & (aim.time <= last_aim(kept["event"]))
    weight = jnp.where(wrong, 1 / kept["ratio"], 0)
    scale = jnp.maximum(weight.max(-1), 1e-30)
    choice = jnp.where(wrong, choice, readout.correct) * counted.astype(jnp.float32)
    return summary_of(choice, 1, jnp.log(scale), jnp.where(wrong, time, 0), weight / scale[..., None], 0 * weight)


def summary_of(
    choice: Trials, channels: int, log_scale: Array, time: Trials, weight: Trials, control: Trials
) -> Summary:
    decided = choice != 0
    choices = jnp.stack([(choice == value).sum(-1, dtype=jnp.int32) for value in choice_values(channels)], -1)
    count = choices.sum(-1, dtype=jnp.int32)
    # One array for each feature: stacked, they would be copied twice on the way to a matrix product.
    features = [time, weight, weight * time, control]
    means = [jnp.where(decided, each, 0).sum(-1) / jnp.maximum(count, 1).astype(jnp.float32) for each in features]
    centred = [jnp.where(decided, each - mean[..., None], 0) for each, mean in zip(features, means, strict=True)]
    pairs = [(i, j) for i in range(4) for j in range(i + 1)]
    sums = dict(zip(pairs, _sums([centred[i] * centred[j] for i, j in pairs]), strict=True))
    scatter = jnp.stack([sums[max(i, j), min(i, j)] for i in range(4) for j in range(4)], -1)
    return Summary(count, choices, log_scale, jnp.stack(means, -1), scatter.reshape(*count.shape, 4, 4))


def _sums(terms: list[Array]) -> list[Array]:
    """Each one's sum over trials. On a CPU one reduction takes one pass; on a GPU it would overfill shared memory."""

    def together(terms: list[Array]) -> list[Array]:
        zeros = [np.zeros((), term.dtype) for term in terms]
        return list(lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), [terms[0].ndim - 1]))

    return lax.platform_dependent(terms, cpu=together, default=lambda terms: [term.sum(-1) for term in terms])
