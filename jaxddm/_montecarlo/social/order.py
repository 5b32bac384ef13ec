"""The order of decisions: who is first, how the k-th fares, and how large cascades are. Its sums, and its estimates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._base.inputs import list_where
from ..._models.sde import TwoSides
from ..._results.sums import FEW_ERRORS, Estimates, Summary, Sums, Totals, estimates_of
from ..._stepping.noise import Stream, stream_keys, uniforms
from ..._stepping.process import Readout
from ..decisions import Trials, decisions, is_counted, summarize, summary_of, trial_numbers_of
from ..lanes import Job

ByNode = Float[np.ndarray, "thresholds nodes"]


class Cascades(NamedTuple):
    """Plain sums over trials. Column k is of the cascades of k + 1 nodes; those of all sizes are the same in each."""

    trials: ByNode
    sized: ByNode
    every: ByNode
    sized_squared: ByNode
    sized_by_every: ByNode
    every_squared: ByNode


class Order(NamedTuple):
    ranks: Summary
    """Column k is of the decision that had k before it."""
    first: ByNode
    """The trials in which each node was the first."""
    cascades: Cascades

    @classmethod
    def blank(cls, thresholds: int, nodes: int) -> "Order":
        zeros = np.zeros((thresholds, nodes))
        return cls(Summary.blank(zeros.shape, 2), zeros, Cascades._make([zeros] * len(Cascades._fields)))

    def estimates(self, dt: Float[np.ndarray, "thresholds 1"]) -> tuple[Estimates, list[str]]:
        trials, sized, every, sized_squared, sized_by_every, every_squared = self.cascades
        ranks, counts = estimates_of(Sums.counted(self.ranks, trials, dt, 1), TwoSides.values)
        with np.errstate(divide="ignore", invalid="ignore"):  # a run that was stopped may have no trial at a threshold
            first = self.first / trials
            first_se = np.sqrt(first * (1 - first) / (trials - 1))
            # A ratio of two means is, to first order, the mean of sized − share·every, over the mean of every.
            share = sized / every
            scatter = sized_squared - 2 * share * sized_by_every + share**2 * every_squared
            share_se = np.sqrt(np.abs(scatter) * trials / (trials - 1)) / every
        # What was never seen has no spread of its own. Laplace's rule of succession gives it one.
        found = {
            "first_probability": first,
            "first_probability_se": np.maximum(first_se, 1 / (trials + 2)),
            "cascade_size_probability": share,
            "cascade_size_probability_se": np.maximum(share_se, 1 / (every + 2)),
        }
        for name, source in (("error_rate_by_rank", "error_rate"), ("time_by_rank", "decision_time")):
            found |= {name: ranks[source], f"{name}_se": ranks[f"{source}_se"]}
        if not counts.doubtful.any():
            return found, []
        few = list_where(tuple(range(1, trials.shape[1] + 1)), counts.doubtful, "rank")
        return found, [
            f"Fewer than {FEW_ERRORS} errors were seen at {few}, so that rate is unreliable. Run more trials."
        ]

    def from_format_2(self, summary: Summary) -> Totals:
        """Format 2 kept an order like this one in two blocks of columns, after the nodes' and the groups'.

        The first block is the ranks. In the second, the features are the cascades of one size, whether the node was
        first, nothing, and the cascades of every size.
        """
        nodes = self.first.shape[-1]
        axis = summary.decided.ndim - 1
        parts = [np.split(field, [-2 * nodes, -nodes], axis) for field in summary]
        own, ranks, rest = map(Summary._make, zip(*parts, strict=True))
        trials = rest.decided.astype(float)
        sized, first, _, every = np.moveaxis(rest.mean * trials[..., None], -1, 0)
        products = rest.scatter + trials[..., None, None] * rest.mean[..., None] * rest.mean[..., None, :]
        cascades = Cascades(trials, sized, every, products[..., 0, 0], products[..., 0, 3], products[..., 3, 3])
        return Totals(own, Order(ranks, first, cascades))


def ordered_decisions(job: Job, readout: Readout, kept: dict[str, Trials]) -> dict[str, Trials]:
    """As `decisions`, with the nodes' "rank" from 1, and their "wave"."""
    decided = kept["choice"] != 0
    order = {"rank": jnp.where(decided, kept["rank"] + 1, 0), "wave": jnp.where(decided, kept["wave"], -1)}
    return decisions(job, readout, kept) | order


def summarize_ordered(job: Job, readout: Readout, kept: dict[str, Trials]) -> Totals:
    """A job that is ordered has one threshold. Arrays here are [nodes or ranks, trials]."""
    nodes, trials = kept["choice"].shape[1:]
    found = decisions(job, readout, kept)
    choice = found["choice"][0, :nodes]
    counted = is_counted(job, kept)
    decided = (choice != 0) & counted
    deciders = decided.sum(0, dtype=jnp.int32)
    place = jnp.arange(nodes, dtype=jnp.int32)[:, None]
    # The nodes of a wave share its first rank. One that never decided gets a rank past the last.
    rank = jnp.where(decided, kept["rank"][0].astype(jnp.int32), nodes)

    def gathered(rows: Array, *values: Array) -> Array:
        """Summed into those rows; a row past the last is dropped."""
        stacked = jnp.stack([each.astype(jnp.float32) for each in values], -1)
        sums = jnp.zeros_like(stacked).at[rows, jnp.arange(trials, dtype=jnp.int32)].add(stacked, mode="drop")
        return jnp.moveaxis(sums, -1, 0)

    size, wrong, time, unprompted = gathered(
        rank, decided, choice != readout.correct, found["time"][0, :nodes], kept["wave"][0] == 0
    )
    # A wave fills as many ranks as it has nodes, in random order. So each of them is wrong with the wave's share.
    own_wave = lax.cummax(place * (size > 0), 0)
    size, wrong, time = jnp.take_along_axis(jnp.stack([size, wrong, time]), own_wave[None], 1)
    draw = uniforms(stream_keys(job.process.key, Stream.MOMENT, nodes), trial_numbers_of(job, kept), 1)[:, 0]
    wrong = (draw * size < wrong).astype(jnp.float32)
    verdict = jnp.where(place < deciders, 1 - 2 * wrong, 0)
    ranks = summary_of(verdict[None], 1, (time / jnp.maximum(size, 1))[None], wrong[None])

    # A cascade runs from one unprompted decision to the next, or to the last decision.
    begins = unprompted > 0
    next_begins = lax.cummin(jnp.concatenate([jnp.where(begins, place, deciders)[1:], deciders[None]]), 0, reverse=True)
    (sized,) = gathered(jnp.where(begins, next_begins - place - 1, nodes), begins)
    every = sized.sum(0)

    def total(values: Array) -> Array:
        return jnp.broadcast_to(values.astype(jnp.float32).sum(-1), (1, nodes))

    cascades = Cascades._make(map(total, (counted, sized, every, sized * sized, sized * every, every * every)))
    return summarize(job, readout, kept)._replace(further=Order._make([ranks, total(rank == 0), cascades]))
