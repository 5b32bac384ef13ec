"""What to keep of each step.

A path survives a trial's steps with the product of their chances. Comparing that product with one uniform, drawn as the
trial begins, gives the deciding step its right law, and spares a draw in every step.
"""

from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .boundary import Cells, Crossing
from .pool import Pool
from .segment import Segment

# Tables [capacity, thresholds, nodes], kept flat: XLA would lay them out to suit their reader, and copy them to write.
Outcomes = dict[str, Float[Array, "cells"]]


def event(segment: Segment, choice: Cells) -> Cells:
    """A choice of ±1 and the step that made it, in one number that is never 0."""
    return choice * (segment.clock + 1)


class Recorder(eqx.Module):
    @abstractmethod
    def update(self, record: PyTree, segment: Segment, found: PyTree, /) -> PyTree:
        """Record one step, and what the boundary found in it."""


class OutcomeRecorder(eqx.Module):
    """A recorder whose trials end, and leave outcomes in a table with a row for each."""

    pool: Pool | None
    timed: eqx.AbstractVar[bool]
    """Whether it keeps what is needed to draw the moment of crossing inside the step."""

    @property
    @abstractmethod
    def fields(self) -> tuple[str, ...]: ...

    @abstractmethod
    def init(self, uniforms: Float[Array, "nodes lanes"], row: Int[Array, "lanes"], thresholds: int) -> PyTree:
        """The record of trials that have just begun."""

    @abstractmethod
    def finished(self, record: PyTree) -> Bool[Array, "lanes"]: ...

    def store_steps(self, outcomes: Outcomes, records: PyTree) -> Outcomes:
        """After a block of steps, with the record after each."""
        return outcomes

    def store_trials(self, outcomes: Outcomes, record: PyTree, place: Int[Array, "lanes"], horizon: Array) -> Outcomes:
        """When trials have ended. `place` is each lane's row, or past the table's end if it has nothing to store."""
        return outcomes

    def read(self, kept: dict[str, Cells]) -> dict[str, Cells]:
        """With trials last. Gives "choice", 0 if there was none, and the deciding step's "clock" and "pooled"."""
        if "event" not in kept:
            return kept
        return kept | {"choice": jnp.sign(kept["event"]), "clock": jnp.abs(kept["event"]) - 1}


class Passage(NamedTuple):
    survival: Cells
    """The chance of having survived so far, over one uniform. The node decides when it falls to 1."""
    outcomes: dict[str, Cells]
    """Facts about the last step that the node began undecided."""


class FirstPassage(OutcomeRecorder, Recorder):
    """Masks that freeze each node's outcomes at its first passage, while its evidence runs on."""

    timed: bool = eqx.field(static=True)
    two_sided: bool = eqx.field(static=True)
    """If so, one field, the `event`, stands for two. Each field costs a pass over memory in every step."""

    @property
    def fields(self) -> tuple[str, ...]:
        pooled = ("pooled",) if self.pool is not None else ()
        decision = ("event",) if self.two_sided else ("clock", "choice")
        return (*decision, *pooled, *(("first", "last", "span") if self.timed else ()))

    def init(self, uniforms: Float[Array, "nodes lanes"], row: Array, thresholds: int) -> Passage:
        # One rounding more, so that the largest uniform does not decide at once.
        survival = jnp.broadcast_to((1 + 2.0**-23) / uniforms, (thresholds, *uniforms.shape))
        return Passage(survival, dict.fromkeys(self.fields, jnp.zeros_like(survival)))

    def update(self, record: Passage, segment: Segment, crossing: Crossing) -> Passage:
        now: dict[str, PyTree] = {"clock": segment.clock, "span": segment.span, **crossing._asdict()}
        now["event"] = event(segment, crossing.choice)
        if self.pool is not None:
            now["pooled"] = self.pool(segment)[: record.survival.shape[1]]
        # Arithmetic in place of `where`, which compiles to masked stores that many CPUs run slowly.
        waiting = (record.survival > 1).astype(jnp.float32)
        outcomes = {name: kept - waiting * kept + waiting * now[name] for name, kept in record.outcomes.items()}
        # Evidence that has become NaN makes the survival NaN, and the node stays undecided.
        return Passage(jnp.where(record.survival <= 1, 0, record.survival * crossing.survival), outcomes)

    def finished(self, record: Passage) -> Bool[Array, "lanes"]:
        return (record.survival <= 1).all((0, 1))

    def store_trials(self, outcomes: Outcomes, record: Passage, place: Array, horizon: Array) -> Outcomes:
        kept = record.outcomes
        verdict = "event" if self.two_sided else "choice"
        clock = jnp.abs(kept["event"]) - 1 if self.two_sided else kept["clock"]
        stored = kept | {verdict: jnp.where((record.survival <= 1) & (clock < horizon), kept[verdict], 0)}
        return store_rows(outcomes, stored, place)


def store_rows(outcomes: Outcomes, cells: dict[str, Cells], place: Int[Array, "lanes"]) -> Outcomes:
    rows = {name: values.reshape(-1, len(place)).T for name, values in cells.items()}
    return {
        name: outcomes[name].reshape(-1, new.shape[1]).at[place].set(new, mode="drop").ravel()
        for name, new in rows.items()
    }
