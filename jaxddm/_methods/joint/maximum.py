"""Many symmetric thresholds at little more than the cost of one.

In place of testing each threshold, draw how high the path went in each step. A node has passed the
thresholds below its running maximum, and a step is stored only when their number rises.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._base.arrays import at_most
from ..._stepping.boundaries import Cells, Height
from ..._stepping.dynamics import Segment
from ..._stepping.process import OutcomeRecorder, Outcomes, Recorder, event


class Maximum(NamedTuple):
    passed: Int[Array, "nodes lanes"]
    floor: Int[Array, "nodes lanes"]
    """Where the node's outcomes would go if it had passed no threshold."""
    cell: Int[Array, "nodes lanes"]
    """Where the last step's outcomes go: under the highest threshold that it reached, or nowhere if none was new."""
    outcomes: dict[str, Float[Array, "nodes lanes"]]


class RunningMaximum(OutcomeRecorder, Recorder):
    levels: Float[Array, "thresholds nodes 1"]
    """Rising, for each node."""
    density: Float[Array, "nodes 1"] | None
    """Thresholds in a unit of height, if they are evenly spaced."""
    places: Int[Array, "thresholds nodes 1"] | None
    """The rank of each threshold, if the user's order is another."""
    horizon: Float[Array, ""]
    timed: bool = eqx.field(static=True, default=False)

    @property
    def fields(self) -> tuple[str, ...]:
        return ("event",) if self.pool is None else ("event", "pooled")

    def init(self, uniforms: Float[Array, "nodes lanes"], row: Array, thresholds: int) -> Maximum:
        floor = (row * thresholds - 1) * len(uniforms) + jnp.arange(len(uniforms), dtype=jnp.int32)[:, None]
        return Maximum(0 * floor, floor, floor, dict.fromkeys(self.fields, jnp.zeros_like(uniforms)))

    def _passed(self, height: Array) -> Array:
        if self.density is None:
            return (height >= self.levels).sum(0, dtype=jnp.int32)
        return at_most((height - self.levels[0]) * self.density + 1, len(self.levels)).astype(jnp.int32)

    def update(self, record: Maximum, segment: Segment, height: Height) -> Maximum:
        passed = jnp.maximum(jnp.where(segment.clock < self.horizon, self._passed(height.size), 0), record.passed)
        cell = jnp.where(passed > record.passed, record.floor + passed * len(passed), -1)
        outcomes = {"event": event(segment, height.side)}
        if self.pool is not None:
            outcomes["pooled"] = jnp.broadcast_to(self.pool(segment)[: len(passed)], passed.shape)
        return Maximum(passed, record.floor, cell, outcomes)

    def finished(self, record: Maximum) -> Array:
        return (record.passed >= len(self.levels)).all(0)

    def store_steps(self, outcomes: Outcomes, records: Maximum) -> Outcomes:
        return {
            name: kept.at[records.cell].set(records.outcomes[name], mode="drop", wrap_negative_indices=False)
            for name, kept in outcomes.items()
        }

    def read(self, kept: dict[str, Cells]) -> dict[str, Cells]:
        """A threshold without an event was passed in the step that reached the next one up."""

        def fill(above: dict[str, Array], own: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
            filled = {name: jnp.where(own["event"] != 0, own[name], above[name]) for name in own}
            return filled, filled

        kept = lax.scan(fill, {name: values[-1] for name, values in kept.items()}, kept, reverse=True)[1]
        if self.places is not None:
            rows = (self.places[..., 0], jnp.arange(self.places.shape[1]))
            kept = {name: values[rows] for name, values in kept.items()}
        return super().read(kept)
