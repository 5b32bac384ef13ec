"""Many symmetric thresholds at little more than the cost of one.

In place of testing each threshold, draw how high the path went in each step. A node has passed the
thresholds below its running maximum, and a step is stored only when their number rises.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._base.arrays import at_least, at_most, side
from ..._engine.boundary import Bridge, Cells
from ..._engine.recorders import OutcomeRecorder, Outcomes, Recorder, event
from ..._engine.segment import Segment


class Height(NamedTuple):
    """How far from 0 the evidence went in a step."""

    size: Float[Array, "nodes lanes"]
    side: Float[Array, "nodes lanes"]


class Peak(eqx.Module):
    """Takes the place of a boundary.

    A level at distances a and b from the step's ends is passed with chance exp(−2ab), corrected as in `Bridge`. So the
    peak is the level at which that exponent equals an exponential draw. With s = a + b, 4ab is s² − (y − x)².
    """

    bridge: Bridge
    start: Float[Array, "nodes 1"]
    takes_exponentials: ClassVar[bool] = True

    def cross(self, segment: Segment) -> Height:
        assert segment.sag is not None and segment.exponentials is not None
        nodes = len(self.start)
        x = segment.before[:nodes, 0]
        y = segment.after[:nodes, 0]
        total = x + y + 2 * self.start
        choice = side(total)
        gap = (y - x) ** 2
        retreat = -choice * segment.sag[:nodes, 0]
        target = segment.exponentials[:, 0] / self.bridge.stiffness

        def improved(s: Array) -> Array:
            return jnp.sqrt(gap + target / self.bridge.factor(s, retreat) ** 2)

        # The level whose crossing exponent is the exponential draw has distances that sum to a fixed point
        # of `improved`. The iterates swing about it, so two of them and Aitken's extrapolation beat three.
        # The first guess is the tangent of the square root at 2, which is the usual size of s.
        guess = at_most(1 + (gap + target) / 4, 3)
        first = improved(guess)
        change = improved(first) - first
        bend = first - guess - change
        s = first + change * at_most(at_least(1 + change * bend / (bend * bend + 1e-12), 0), 2)
        return Height((jnp.abs(total) + s) / 2, choice)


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
