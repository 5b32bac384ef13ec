"""From a tile of decisions to sums that the host can add up."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._models.sde import choices_of
from .._results.sums import Feature, Summary, Totals
from .._stepping.process import Readout
from .decisions import Trials, decisions, is_counted
from .lanes import Job


def summarize(job: Job, readout: Readout, kept: dict[str, Trials]) -> Totals:
    found = decisions(job, readout, kept)
    time = found["time"]
    choice = jnp.where(is_counted(job, kept), found["choice"], 0)

    def with_groups(values: Array, mode: str = "constant") -> Array:
        return jnp.pad(values, [(0, 0)] * (values.ndim - 2) + [(0, len(readout.quorums)), (0, 0)], mode)

    wrong = (choice != with_groups(readout.correct, "edge")).astype(jnp.float32)
    if job.recorder.pool is None:
        return Totals(summary_of(choice, job.process.shape.channels, time, wrong))
    posterior = with_groups(readout.posterior)
    odds = readout.error_odds(choice[:, : job.process.shape.nodes], kept["pooled"])
    odds = jnp.where(choice != 0, with_groups(odds), -1e30)
    log_scale = jnp.where(posterior[..., 0], jnp.minimum(odds.max(-1), 0), 0)
    # The logistic function of the odds, over exp(log_scale).
    chance = 1 / (jnp.exp(log_scale[..., None] - odds) + jnp.exp(log_scale[..., None]))
    control = with_groups(readout.control(kept["pooled"], kept["clock"]))
    error = jnp.where(posterior, chance, wrong)
    return Totals(summary_of(choice, job.process.shape.channels, time, error, log_scale, control))


def summary_of(
    choice: Trials,
    channels: int,
    time: Trials,
    error: Trials,
    log_scale: Float[Array, "thresholds columns"] | None = None,
    control: Trials | None = None,
) -> Summary:
    """The means are taken out before any square is summed, or float32 would lose a small variance."""
    decided = choice != 0
    choices = jnp.stack([(choice == value).sum(-1, dtype=jnp.int32) for value in choices_of(channels).values], -1)
    count = choices.sum(-1, dtype=jnp.int32)
    # One array for each feature: stacked, they would be copied twice on the way to a matrix product.
    features = {
        Feature.TIME: time,
        Feature.ERROR: error,
        Feature.ERROR_TIME: error * time,
        Feature.CONTROL: jnp.zeros_like(time) if control is None else control,
    }
    divisor = jnp.maximum(count, 1).astype(jnp.float32)
    means = [jnp.where(decided, features[name], 0).sum(-1) / divisor for name in Feature]
    centred = [jnp.where(decided, features[name] - means[name][..., None], 0) for name in Feature]
    pairs = [(i, j) for i in Feature for j in Feature if j <= i]
    sums = dict(zip(pairs, _sums([centred[i] * centred[j] for i, j in pairs]), strict=True))
    scatter = jnp.stack([sums[max(i, j), min(i, j)] for i in Feature for j in Feature], -1)
    log_scale = jnp.zeros(count.shape, jnp.float32) if log_scale is None else log_scale
    square = (*count.shape, len(Feature), len(Feature))
    return Summary._make([count, choices, log_scale, jnp.stack(means, -1), scatter.reshape(square)])


def _sums(terms: list[Array]) -> list[Array]:
    """Each one's sum over trials. On a CPU one reduction takes one pass; on a GPU it would overfill shared memory."""

    def together(terms: list[Array]) -> list[Array]:
        zeros = [np.zeros((), term.dtype) for term in terms]
        return list(lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), [terms[0].ndim - 1]))

    return lax.platform_dependent(terms, cpu=together, default=lambda terms: [term.sum(-1) for term in terms])
