"""Reads the order of decisions: ranks, waves and cascades."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .estimators import Readout, Summary, Trials, decisions, summarize, summary_of
from .lanes import Job
from .noise import Stream, stream_keys, uniforms


def ordered_decisions(job: Job, readout: Readout, kept: dict[str, Trials]) -> tuple[Trials, ...]:
    """Times and choices as from `decisions`, and then the nodes' ranks from 1, and their waves."""
    decided = kept["choice"] != 0
    return *decisions(job, readout, kept), jnp.where(decided, kept["rank"] + 1, 0), jnp.where(decided, kept["wave"], -1)


def summarize_ordered(job: Job, readout: Readout, kept: dict[str, Trials]) -> Summary:
    """After the nodes and groups come two more columns for each k up to the number of nodes.

    In the first block is the k-th decision. In the second, the time's place holds the cascades of size k,
    the control's place all cascades, and the weight's place whether node k was first.
    """
    nodes, trials = kept["choice"].shape[1:]
    time, choice = (each[0, :nodes] for each in decisions(job, readout, kept))
    place, trial = jnp.arange(nodes, dtype=jnp.int32)[:, None], jnp.arange(trials, dtype=jnp.int32)
    counted = trial < job.count
    decided = (choice != 0) & counted
    rank = jnp.where(decided, kept["rank"][0].astype(jnp.int32), nodes)

    def gathered(rows: Array, *values: Array) -> Array:
        """Summed into those rows; a row past the last is dropped."""
        stacked = jnp.stack([each.astype(jnp.float32) for each in values], -1)
        return jnp.moveaxis(jnp.zeros_like(stacked).at[rows, trial].add(stacked, mode="drop"), -1, 0)

    waves = gathered(rank, decided, choice != readout.correct, time, kept["wave"][0] == 0)
    # A wave stands at its first rank, and fills as many ranks as it has nodes.
    size, wrong, time = jnp.take_along_axis(waves[:3], lax.cummax(place * (waves[0] > 0), 0)[None], 1)
    total, begins = decided.sum(0, dtype=jnp.int32), waves[3] > 0
    draw = uniforms(stream_keys(job.process.key, Stream.MOMENT, nodes), job.first + trial.astype(jnp.uint32), 1)[:, 0]
    wrong, time = (draw * size < wrong).astype(jnp.float32), time / jnp.maximum(size, 1)
    by_rank = jnp.where(place < total, 1 - 2 * wrong, 0), time, wrong, 0 * wrong

    later = jnp.concatenate([jnp.where(begins, place, total)[1:], total[None]])
    (sizes,) = gathered(jnp.where(begins, lax.cummin(later, 0, reverse=True) - place - 1, nodes), begins)
    ones = jnp.ones_like(sizes)
    rest = ones * counted, sizes, (rank == 0).astype(jnp.float32), ones * sizes.sum(0)

    choice, *features = (jnp.concatenate(pair)[None] for pair in zip(by_rank, rest, strict=True))
    extra = summary_of(choice, 1, jnp.zeros((1, 2 * nodes), jnp.float32), *features)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, 1), summarize(job, readout, kept), extra)
