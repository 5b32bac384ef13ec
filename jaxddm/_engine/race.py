"""The boundary of a race: one alternative leads every other by its threshold."""

from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array, Float

from .boundary import Boundary, Bridge, Crossing, crossing
from .dynamics import Segment
from .levels import Levels

# With this temperature a soft maximum is the expected maximum of two level bridges at mid-step.
_TEMPERATURE = 0.407


class Race(Boundary):
    """Bridges the leader's lead over its best rival, allowing for a second rival that may pass that one."""

    levels: Levels
    bridge: Bridge | None
    start: Float[Array, "nodes channels 1"]

    def cross(self, segment: Segment) -> Crossing:
        nodes, count, _ = self.start.shape
        begin, end, level_sag = self.levels.during(segment)
        x, y = ([state[:nodes, j] + self.start[:, j] for j in range(count)] for state in segment[:2])
        sums = y if self.bridge is None else [x[j] + y[j] for j in range(count)]
        leads = _first_largest(sums)
        behind = [[jnp.where(leads[j], -1e30, ends[j]) for j in range(count)] for ends in (x, y, sums)]
        rival_x, rival_y = reduce(jnp.maximum, behind[0]), reduce(jnp.maximum, behind[1])
        a = _pick(leads, begin) - _pick(leads, x) + rival_x
        b = _pick(leads, end) - _pick(leads, y) + rival_y
        choice = jnp.broadcast_to(_pick(leads, [jnp.float32(j + 1) for j in range(count)]), a.shape)
        retreat = jnp.float32(0) if level_sag is None else _pick(leads, level_sag)
        middles = straight = [total / 2 for total in behind[2]]
        if segment.sag is not None:
            sags = [segment.sag[:nodes, j] for j in range(count)]
            middles = [middle + sag for middle, sag in zip(straight, sags, strict=True)]
            retreat = retreat - _pick(leads, sags)
        # The best of several close rivals is expected above any one of them.
        best = reduce(jnp.maximum, middles) if count == 2 else _soft_maximum(middles)
        retreat = retreat + best - reduce(jnp.maximum, straight)
        return crossing(self.bridge, a, b, retreat, choice, 2 * segment.span)


def _first_largest(values: list[Array]) -> list[Array]:
    """One mask for each value. Unlike argmax, this fuses with the arithmetic around it."""
    largest, taken, masks = reduce(jnp.maximum, values), jnp.bool(False), []
    for value in values:
        masks.append((value == largest) & ~taken)
        taken = taken | masks[-1]
    return masks


def _pick(masks: list[Array], values: Array | list[Array]) -> Array:
    picked = values[0]
    for index in range(1, len(masks)):
        picked = jnp.where(masks[index], values[index], picked)
    return picked


def _soft_maximum(values: list[Array]) -> Array:
    """With (1 + v/4)⁴ in place of eᵛ."""
    largest = reduce(jnp.maximum, values)
    terms = [jnp.maximum(1 + (value - largest) / (4 * _TEMPERATURE), 0) ** 4 for value in values]
    return largest + _TEMPERATURE * jnp.log(reduce(jnp.add, terms))
