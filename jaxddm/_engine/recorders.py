"""The third seam: what to keep of each step."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .boundary import Cells, Crossing
from .dynamics import Segment
from .operators import Pool


class Recorder(eqx.Module):
    @abstractmethod
    def update(self, record: Any, segment: Segment, crossing: Crossing) -> Any:
        """Take note of one step."""


class Passage(NamedTuple):
    budget: Cells
    """The chance of having survived so far, over one uniform. The node decides when it falls to 1."""
    notes: dict[str, Cells]
    """Facts about the last step that the node began undecided."""


class FirstPassage(Recorder):
    """Masks that freeze each node's notes at its first passage, while its evidence runs on."""

    pool: Pool | None
    timed: bool = eqx.field(static=True)
    """Whether to keep what is needed to draw the moment of crossing inside the step."""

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

    def filed(self, record: Passage, horizon: Array) -> dict[str, Cells]:
        """The notes, with choice 0 for a node that had not decided by the horizon."""
        decided = (record.budget <= 1) & (record.notes["clock"] < horizon)
        return record.notes | {"choice": jnp.where(decided, record.notes["choice"], 0)}
