"""Reading between a table's entries, and summing them. The polynomials use arithmetic alone, so kernels may too."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from .inputs import namespace
from .types import Floats

A = TypeVar("A", np.ndarray, jax.Array)


def _divided_differences(knots: Sequence[float], values: Sequence[A]) -> list[A]:
    """The coefficients cₖ of Newton's form, c₀ + (x − knot₀)(c₁ + (x − knot₁)(c₂ + …))."""
    table = list(values)
    for order in range(1, len(table)):
        for index in reversed(range(order, len(table))):
            table[index] = (table[index] - table[index - 1]) * (1 / (knots[index] - knots[index - order]))
    return table


def polynomial(knots: Sequence[float], values: Sequence[A], at: A) -> A:
    """The value of the polynomial that takes these values at these knots."""
    *earlier, total = _divided_differences(knots, values)
    for knot, coefficient in reversed(list(zip(knots, earlier, strict=False))):
        total = coefficient + (at - knot) * total
    return total


def polynomial_slope(knots: Sequence[float], values: Sequence[A], at: A) -> A:
    """Its derivative, by the product rule on each bracket of Newton's form."""
    *earlier, total = _divided_differences(knots, values)
    slope = 0 * total
    for knot, coefficient in reversed(list(zip(knots, earlier, strict=False))):
        slope = total + (at - knot) * slope
        total = coefficient + (at - knot) * total
    return slope


def straight_lines(
    knots: Float[np.ndarray, "knots"], table: Float[np.ndarray, "knots *rest"], at: Float[np.ndarray, "count"]
) -> Float[np.ndarray, "count *rest"]:
    """As `np.interp`, for a table with further axes. A value is held if the next has overflowed."""
    place = np.interp(at, knots, np.arange(len(knots)))
    low = place.astype(int)
    with np.errstate(invalid="ignore"):  # infinity less infinity
        rise = table[np.minimum(low + 1, len(knots) - 1)] - table[low]
    share = (place - low).reshape(-1, *[1] * (table.ndim - 1))
    return table[low] + share * np.where(np.isfinite(rise), rise, 0)


def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss and Legendre's points and weights, from 0 to 1."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def log_sum(exponents: Floats, factors: Floats) -> Floats:
    """log Σ factors·exp(exponents), over the last axis."""
    xp = namespace(exponents, factors)
    top = exponents.max(-1)
    return top + xp.log(xp.maximum((factors * xp.exp(exponents - top[..., None])).sum(-1), 1e-37))
