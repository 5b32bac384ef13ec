"""Many symmetric thresholds at little more than the cost of one.

In place of testing each threshold, draw how high the path went in each step. A node's rung is the number of
thresholds below its record, and a step is noted only when that rises.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .boundary import Boundary, Bridge, Cells, Crossing, at_least
from .dynamics import Segment
from .recorders import Filing, Notes


class Peak(Boundary):
    """Its crossing has no survival to speak of; `first` is the height reached, on the side of `choice`."""

    bridge: Bridge
    start: Float[Array, "nodes 1"]
    takes_luck: ClassVar[bool] = True

    def cross(self, segment: Segment) -> Crossing:
        assert segment.sag is not None and segment.luck is not None
        nodes = len(self.start)
        x, y = segment.before[:nodes, 0], segment.after[:nodes, 0]
        total = x + y + 2 * self.start
        choice = jnp.where(total > 0, jnp.float32(1), jnp.float32(-1))
        # The level whose crossing exponent is the exponential draw has distances that sum to s.
        gap, target, retreat = (
            (y - x) ** 2,
            segment.luck[:, 0] / self.bridge.stiffness,
            -choice * segment.sag[:nodes, 0],
        )
        s = jnp.sqrt(gap + target)
        for _ in range(3):
            s = jnp.sqrt(gap + target / self.bridge.factor(s, retreat) ** 2)
        height = (jnp.abs(total) + s) / 2
        return Crossing(height, choice, height, height)


class Climb(NamedTuple):
    rung: Float[Array, "nodes lanes"]
    event: Float[Array, "nodes lanes"]
    """If the last step raised the rung, its choice × the time at its end; else 0."""
    pooled: Float[Array, "nodes lanes"]


class Ladder(Filing):
    levels: Float[Array, "thresholds nodes 1"]
    """Rising, for each node."""
    places: Int[Array, "thresholds nodes 1"] | None
    """The rung of each threshold, if the user's order is another."""
    horizon: Float[Array, ""]
    timed: bool = eqx.field(static=True, default=False)

    @property
    def fields(self) -> tuple[str, ...]:
        return ("event",) if self.pool is None else ("event", "pooled")

    def init(self, uniforms: Float[Array, "nodes lanes"], thresholds: int) -> Climb:
        return Climb(*[jnp.zeros_like(uniforms)] * 3)

    def update(self, record: Climb, segment: Segment, crossing: Crossing) -> Climb:
        reached = (crossing.first >= self.levels).astype(jnp.float32).sum(0)
        rung = at_least(jnp.where(segment.clock < self.horizon, reached, 0), record.rung)
        event = jnp.where(rung > record.rung, crossing.choice * (segment.clock + 1), 0)
        pooled = record.pooled if self.pool is None else self.pool(segment.after)[: len(rung)]
        return Climb(rung, event, jnp.broadcast_to(pooled, rung.shape))

    def finished(self, record: Climb) -> Array:
        return (record.rung >= len(self.levels)).all(0)

    def file_steps(self, notes: Notes, records: Climb, place: Array) -> Notes:
        """Each event goes under the highest threshold that it reached."""
        capacity, thresholds, nodes = notes["event"].shape
        cell = (place * thresholds + records.rung.astype(jnp.int32) - 1) * nodes + jnp.arange(nodes, dtype=jnp.int32)[
            :, None
        ]
        cell = jnp.where((records.event != 0) & (place < capacity), cell, notes["event"].size).ravel()
        return {
            name: kept.ravel().at[cell].set(getattr(records, name).ravel(), mode="drop").reshape(kept.shape)
            for name, kept in notes.items()
        }

    def read(self, notes: Notes) -> dict[str, Cells]:
        """A threshold without an event was passed in the step that reached the next one up."""

        def fill(above: Notes, own: Notes) -> tuple[Notes, Notes]:
            filled = {name: jnp.where(own["event"] != 0, own[name], above[name]) for name in own}
            return filled, filled

        kept = super().read(notes)
        kept = lax.scan(fill, {name: values[-1] for name, values in kept.items()}, kept, reverse=True)[1]
        if self.places is not None:
            rows = (self.places[..., 0], jnp.arange(self.places.shape[1]))
            kept = {name: values[rows] for name, values in kept.items()}
        event = kept.pop("event")
        return kept | {"choice": jnp.sign(event), "clock": jnp.abs(event) - 1}
