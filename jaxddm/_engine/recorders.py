"""The third seam: what to keep of each step."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .boundary import Cells, Crossing
from .dynamics import Segment
from .operators import Pool

Notes = dict[str, Float[Array, "capacity thresholds nodes"]]


class Recorder(eqx.Module):
    @abstractmethod
    def update(self, record: Any, segment: Segment, crossing: Crossing) -> Any:
        """Take note of one step."""


class Filing(Recorder):
    """A recorder whose trials end, and leave notes in a table with a row for each.

    `place` is each lane's row; a lane with nothing to file has one past the table's end.
    """

    pool: Pool | None
    timed: eqx.AbstractVar[bool]
    """Whether it keeps what is needed to draw the moment of crossing inside the step."""

    @property
    @abstractmethod
    def fields(self) -> tuple[str, ...]: ...

    @abstractmethod
    def init(self, uniforms: Float[Array, "nodes lanes"], thresholds: int) -> Any:
        """The record of trials that have just begun."""

    @abstractmethod
    def finished(self, record: Any) -> Bool[Array, "lanes"]: ...

    def file_steps(self, notes: Notes, records: Any, place: Int[Array, "lanes"]) -> Notes:
        """After a block of steps, with the record after each."""
        return notes

    def file_trials(self, notes: Notes, record: Any, place: Int[Array, "lanes"], horizon: Array) -> Notes:
        """When trials have ended."""
        return notes

    def read(self, notes: Notes) -> dict[str, Cells]:
        """With trials last: "choice", 0 if there was none, and the deciding step's "clock" and "pooled"."""
        return {name: jnp.moveaxis(values, 0, -1) for name, values in notes.items()}


class Passage(NamedTuple):
    budget: Cells
    """The chance of having survived so far, over one uniform. The node decides when it falls to 1."""
    notes: dict[str, Cells]
    """Facts about the last step that the node began undecided."""


class FirstPassage(Filing):
    """Masks that freeze each node's notes at its first passage, while its evidence runs on."""

    timed: bool = eqx.field(static=True)

    @property
    def fields(self) -> tuple[str, ...]:
        pooled = ("pooled",) if self.pool is not None else ()
        return ("clock", "choice", *pooled, *(("first", "last", "span") if self.timed else ()))

    def init(self, uniforms: Float[Array, "nodes lanes"], thresholds: int) -> Passage:
        budget = jnp.broadcast_to((1 + 2.0**-23) / uniforms, (thresholds, *uniforms.shape))
        return Passage(budget, dict.fromkeys(self.fields, jnp.zeros_like(budget)))

    def update(self, record: Passage, segment: Segment, crossing: Crossing) -> Passage:
        now: dict[str, Any] = {"clock": segment.clock, "span": segment.span, **crossing._asdict()}
        if self.pool is not None:
            now["pooled"] = self.pool(segment.after)[: record.budget.shape[1]]
        # Arithmetic in place of `where`, which compiles to masked stores that many CPUs run slowly.
        waiting = (record.budget > 1).astype(jnp.float32)
        notes = {name: kept - waiting * kept + waiting * now[name] for name, kept in record.notes.items()}
        return Passage(jnp.where(record.budget > 1, record.budget * crossing.survival, 0), notes)

    def finished(self, record: Passage) -> Bool[Array, "lanes"]:
        return (record.budget <= 1).all((0, 1))

    def file_trials(self, notes: Notes, record: Passage, place: Array, horizon: Array) -> Notes:
        decided = (record.budget <= 1) & (record.notes["clock"] < horizon)
        filed = record.notes | {"choice": jnp.where(decided, record.notes["choice"], 0)}
        return {name: notes[name].at[place].set(jnp.moveaxis(filed[name], -1, 0), mode="drop") for name in notes}
