"""The boundary of a race: one alternative leads every other by its threshold.

The lead over one rival is the difference of two paths, and so a bridge of variance 2. The best of several rivals is
convex in them, so at mid-step it is expected above the straight line between its ends. That is one more sag.
"""

from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._engine.boundary import Boundary, Bridge, Crossing, crossing
from ..._engine.levels import Levels
from ..._engine.segment import Segment

# With this temperature a soft maximum is the expected maximum of two level bridges at mid-step. Each has
# deviation ½ there, so that is ½/√π above either, and the soft maximum is temperature·ln 2 above.
_TEMPERATURE = 0.407
# Far from the threshold, a lead over two level rivals has variance 1.5, not 2, which would make this 1.
# It is fitted to cancel the leading bias near a tie, which is one singular term, the same in every race. The races of
# `benchmarks/run tolerance` hold it.
_CALMING = 1.1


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
        # The alternative to test is the one nearest to its own threshold, which need not be the one ahead.
        ahead = _first_largest(sums)
        top = reduce(jnp.maximum, sums)
        second = reduce(jnp.maximum, _without(ahead, sums))
        needed = end if self.bridge is None else begin + end
        leads = _first_largest([sums[j] - jnp.where(ahead[j], second, top) - needed[j] for j in range(count)])
        behind = [_without(leads, ends) for ends in (x, y, sums)]
        rival_x = reduce(jnp.maximum, behind[0])
        rival_y = reduce(jnp.maximum, behind[1])
        a = _pick(leads, begin) - _pick(leads, x) + rival_x
        b = _pick(leads, end) - _pick(leads, y) + rival_y
        choice = jnp.broadcast_to(_pick(leads, [jnp.float32(j + 1) for j in range(count)]), a.shape)
        retreat = jnp.float32(0) if level_sag is None else _pick(leads, level_sag)
        middles = [total / 2 for total in behind[2]]
        if segment.sag is not None:
            sags = [segment.sag[:nodes, j] for j in range(count)]
            middles = [middle + sag for middle, sag in zip(middles, sags, strict=True)]
            retreat = retreat - _pick(leads, sags)
        best = reduce(jnp.maximum, middles)
        variance = 2.0
        if count > 2:
            # The best of several close rivals is expected above any one of them, and varies less.
            crowd = _crowd(middles, best)
            best = best + _TEMPERATURE * jnp.log(crowd)
            variance = 2 - _CALMING * (1 - 1 / crowd)
        retreat = retreat + best - (rival_x + rival_y) / 2
        return crossing(self.bridge, a, b, retreat, choice, variance)


def _first_largest(values: list[Array]) -> list[Array]:
    """One mask for each value. Unlike argmax, this fuses with the arithmetic around it."""
    largest = reduce(jnp.maximum, values)
    taken = jnp.bool(False)
    masks = []
    for value in values:
        masks.append((value == largest) & ~taken)
        taken = taken | masks[-1]
    return masks


def _without(masks: list[Array], values: list[Array]) -> list[Array]:
    return [jnp.where(mask, -1e30, value) for mask, value in zip(masks, values, strict=True)]


def _pick(masks: list[Array], values: Array | list[Array]) -> Array:
    picked = values[0]
    for index in range(1, len(masks)):
        picked = jnp.where(masks[index], values[index], picked)
    return picked


def _crowd(values: list[Array], largest: Array) -> Array:
    """Σ exp((value − largest)/temperature), with (1 + v/4)⁴ for eᵛ: how many are level with the largest."""
    return reduce(jnp.add, [jnp.maximum(1 + (value - largest) / (4 * _TEMPERATURE), 0) ** 4 for value in values])
