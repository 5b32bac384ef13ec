"""Whether a path crossed a threshold between the two ends of a step, which looking only at the ends would miss.

By the reflection principle, a Brownian bridge of unit variance that begins at a distance a from a threshold, and ends
at a distance b on the same side, has touched it with chance exp(−2ab). docs/method.md extends that to coupled nodes.
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.arrays import at_least, at_most, side
from .levels import Levels
from .noise import horner
from .segment import Segment

Cells = Float[Array, "thresholds nodes lanes"]

# Mills' ratio, Φ(−s)/φ(s), is (s + A)/(s² + A·s + B) to 2%, for these A and B. It has the right limit of 1/s.
_MILLS = (1.78, 1.42)
# B is lowered by so much for each unit of pull, since a factor of first order undercorrects a strong one.
_STRONG_PULL = 0.14
# The factor is of first order in the sag. One that a large sag takes below this is meaningless.
_LEAST_FACTOR = 0.2
# exp(−2x) is (1 + x·cubic(x))¹⁶ to within 7e-5, up to an x at which it is 2e-9. `benchmarks/run polynomials` checks
# both.
_CUBIC = (-0.12495293, 0.0077070247, -0.00026487063)
_NEGLIGIBLE_EXPONENT = 10


class Crossing(NamedTuple):
    survival: Cells
    choice: Cells
    """What the node chooses if it did cross."""
    first: Cells | None = None
    last: Cells | None = None
    """The distances left to that threshold at the step's two ends, as if the path were a unit Brownian bridge."""


class Bridge(eqx.Module):
    """The chance that a path stayed below a threshold between two points.

    For Brownian motion it is 1 − exp(−2ab). A coupled node's path is bent towards its neighbours
    and strays less, so the exponent is rescaled; docs/method.md derives the factor.
    """

    stiffness: Float[Array, "nodes 1"]
    """A Brownian bridge's midpoint variance over this node's."""
    pull: Float[Array, "nodes 1"]
    """The share of a node's own displacement that is gone at the midpoint."""

    def factor(self, s: Array, retreat: Array) -> Array:
        """`s` is a + b, and `retreat` is how far the path sags away from the threshold."""
        shifted = s + _MILLS[0]
        mills = shifted / (s * shifted + (_MILLS[1] - _STRONG_PULL * self.pull))
        return at_least(1 - self.pull + (2 * retreat + self.pull * s) * mills, _LEAST_FACTOR)

    def survival(self, a: Cells, b: Cells, retreat: Cells | None) -> Cells:
        a = at_least(a, 0)
        b = at_least(b, 0)
        if retreat is None:
            return 1 - _decayed(a * b)
        return 1 - _decayed(a * b * self.stiffness * self.factor(a + b, retreat) ** 2)

    def as_brownian(self, a: Cells, b: Cells, retreat: Cells | None) -> tuple[Cells, Cells]:
        """The distances at which a Brownian bridge would be as likely to cross, for drawing when it does."""
        if retreat is None:
            return a, b
        # A path that ends past the threshold is the reflection of one that ends as far short of it.
        scale = jnp.sqrt(self.stiffness) * self.factor(at_least(a, 0) + jnp.abs(b), retreat)
        return a * scale, b * scale


def _decayed(x: Array) -> Array:
    """exp(−2x), for x ≥ 0, in half the instructions of XLA's exp."""
    x = at_most(x, _NEGLIGIBLE_EXPONENT)
    return (1 + x * horner(_CUBIC, x)) ** 16


class Boundary(eqx.Module):
    """Gives each node's chance of not having crossed in a step, and its choice if it did."""

    takes_exponentials: ClassVar[bool] = False

    @abstractmethod
    def cross(self, segment: Segment) -> Crossing:
        """Test one step."""


class TwoSided(Boundary):
    """An upper and a lower threshold. Only the nearer is tested; the step is short enough for that."""

    levels: Levels
    bridge: Bridge | None

    def cross(self, segment: Segment) -> Crossing:
        begin, end, level_sag = self.levels.during(segment)
        nodes = begin.shape[2]
        x = segment.before[:nodes, 0]
        y = segment.after[:nodes, 0]
        # The nearer threshold is judged at mid-step. Without a bridge, only the step's end is looked at.
        total = 2 * y if self.bridge is None else x + y
        lean = total - (begin[0] + begin[1] + end[0] + end[1]) / 2
        up = lean >= 0
        choice = side(lean)
        a = jnp.where(up, begin[0], -begin[1]) - choice * x
        b = jnp.where(up, end[0], -end[1]) - choice * y
        retreat = None if segment.sag is None else -choice * segment.sag[:nodes, 0]
        if level_sag is not None:
            receding = jnp.where(up, level_sag[0], -level_sag[1])
            retreat = receding if retreat is None else retreat + receding
        return crossing(self.bridge, a, b, retreat, choice, segment.span)


def crossing(
    bridge: Bridge | None, a: Cells, b: Cells, retreat: Cells | None, choice: Cells, variance: Array | float
) -> Crossing:
    """Test the distances a and b, for a step whose noise has this variance."""
    if bridge is None:
        return Crossing(1 - (b <= 0).astype(jnp.float32), choice, a, b)
    scale = variance**-0.5 if isinstance(variance, float) else lax.rsqrt(variance)
    a = a * scale
    b = b * scale
    retreat = None if retreat is None else retreat * scale
    return Crossing(bridge.survival(a, b, retreat), choice, *bridge.as_brownian(a, b, retreat))
