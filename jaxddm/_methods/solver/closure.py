"""The integral equation at one time, and its solution for the newest passages.

Everything is whitened: a free path's state is a standard normal, whose first entry is the evidence and whose others
are *hidden*. A free path that is on a threshold now must have first passed one earlier. So the earlier passages, carried
forward to the threshold, must add up to the free law there: in their weight, and in the hidden entries' mean and
covariance. Over the free density, that sum of `moments` is (1, 0, 0).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .small import apply, flipped, identity, outer, sandwich, solved

Packed = Float[Array, "unknowns *stack"]
"""A number, a hidden mean, and the upper triangle of a hidden covariance less the identity."""

# No earlier passage truly outweighs the free density. A cap keeps the rounding of vast scores from overflowing.
_MOST_LOG_WEIGHT = 30.0
# A trial value of the covariance may not be positive. The evidence still gets this share of the variance of its noise.
LEAST_VARIANCE = 1e-3
# Modes that forget within a step leave their moments all but free. They are held to their last values, by this share of
# the newest cell's weight, and by a weight that is below the equation's own error.
_HOLD = 1e-3
_FAINT = 1e-4
# Newton's method moves no moment by more than half a deviation at once. It converges as the square, so after a move of
# `_SETTLED` it is off by about a thousandth of that cell's passages, which the next cell makes up.
_TRUST = 0.5
_SETTLED = 0.04
_MOST_TURNS = 12


def unknowns(modes: int) -> int:
    return modes * (modes + 1) // 2


def _packed(number: Array, mean: Array, excess: Array) -> Packed:
    return jnp.concatenate([number[None], mean, *(row[index:] for index, row in enumerate(excess))])


def unpacked(values: Packed) -> tuple[Array, Array, Array]:
    hidden = math.isqrt(2 * len(values)) - 1
    place = np.zeros((hidden, hidden), int)
    place[np.triu_indices(hidden)] = np.arange(1 + hidden, len(values))
    return values[0], values[1 : 1 + hidden], values[np.maximum(place, place.T)]


class Arrivals(NamedTuple):
    """Earlier passages, as Gaussians in the state now. The stack's first axis runs over them."""

    size: Float[Array, "*stack"]
    surprise: Float[Array, "*stack"]
    """Their probability is size·exp(−surprise)/√2π."""
    evidence: Float[Array, "*stack"]
    variance: Float[Array, "*stack"]
    mean: Float[Array, "hidden *stack"]
    link: Float[Array, "hidden *stack"]
    """The covariance of the evidence with the hidden entries."""
    excess: Float[Array, "hidden hidden *stack"]

    def pinned(self, score: Array) -> "Pinned":
        """Given that the evidence is `score`."""
        miss = score - self.evidence
        pull = miss / self.variance
        power = jnp.minimum((score**2 - miss * pull) / 2 - self.surprise, _MOST_LOG_WEIGHT)
        mean = self.mean + self.link * pull
        second = self.excess - outer(self.link, self.link / self.variance) + outer(mean, mean)
        moments = _packed(jnp.ones_like(pull), mean, second)
        return Pinned(jnp.exp(power) * lax.rsqrt(2 * np.pi * self.variance), pull, moments)

    def moments(self, score: Array) -> Packed:
        pinned = self.pinned(score)
        return (pinned.weight * self.size * pinned.moments).sum(1)


class Pinned(NamedTuple):
    weight: Float[Array, "*stack"]
    """Their density on the threshold over the free one, for each unit of size."""
    pull: Float[Array, "*stack"]
    """How far the threshold is from their mean, over their variance."""
    moments: Packed
    """1, the hidden mean, and the hidden second moment less the identity."""


class Cell(NamedTuple):
    """The newest step, at some points inside it. The stack is [points, sides, rows]."""

    size: Float[Array, "*stack"]
    """The point's share of the step, over its time."""
    score: Float[Array, "*stack"]
    """Where the threshold was then."""
    carry: Float[Array, "modes modes *stack"]
    """From the state then to its mean now."""
    added: Float[Array, "modes *stack"]
    """The covariance of the noise since then with the evidence."""
    back: Float[Array, "unknowns *stack"]
    """How far each unknown is from its new value, towards its last."""
    last: Float[Array, "unknowns sides rows"]

    def values(self, new: Packed) -> Packed:
        return new[:, None] + self.back * (self.last - new)[:, None]

    def arrivals(self, new: Packed) -> Arrivals:
        """The first unknown, the *ratio*, is the passages' density times the time, over the score's normal density."""
        ratio, mean, excess = unpacked(self.values(new))
        own = self.carry[:, 0]
        hidden = self.carry[:, 1:]
        moved = own * self.score + apply(hidden, mean)
        # The evidence's variance may be tiny, so it is summed from its parts, and not taken as 1 less what is known.
        shared = self.added + apply(hidden, hidden[0] + apply(excess, hidden[0]))
        variance = jnp.maximum(shared[0], LEAST_VARIANCE * self.added[0])
        excess = sandwich(hidden[1:], excess) - outer(own[1:], own[1:])
        return Arrivals(self.size * ratio, self.score**2 / 2, moved[0], variance, moved[1:], shared[1:], excess)


class Equation(NamedTuple):
    """For each side's newest passages. Those of a side that is not `open` stay at the `guess`."""

    cell: Cell
    score: Float[Array, "sides rows"]
    earlier: Packed
    """The moments that all other passages bring."""
    guess: Packed
    open: Bool[Array, "sides rows"]

    @property
    def _hold(self) -> Array:
        return _HOLD * jnp.abs(1 - self.earlier[0]) + _FAINT

    def _residual(self, new: Packed, moments: Packed) -> Packed:
        held = self._hold * (new - self.cell.last)
        return self.earlier + moments + jnp.concatenate([-jnp.ones_like(held[:1]), held[1:]])

    def residual(self, new: Packed) -> Packed:
        return self._residual(new, self.cell.arrivals(new).moments(self.score))

    def linearized(self, new: Packed) -> tuple[Packed, Packed, Float[Array, "unknowns unknowns sides rows"]]:
        """The unknowns with the ratio that gives the right weight, and the residual and its slopes there.

        The equation is linear in the ratio. Late on, its own error can leave no weight for new passages, and then
        there are none.
        """
        cell = self.cell
        arrivals = cell.arrivals(new)
        pinned = arrivals.pinned(self.score)
        by_ratio = pinned.weight * cell.size * (1 - cell.back[0])
        lacking = 1 - self.earlier[0] - (pinned.weight * arrivals.size).sum(0)
        change = jnp.where(self.open, jnp.maximum(lacking / by_ratio.sum(0), -new[0]), 0)
        weight = pinned.weight * arrivals.size + by_ratio * change
        new = jnp.concatenate([new[:1] + change, new[1:]])
        slopes = (by_ratio * pinned.moments).sum(1)[:, None]
        if len(new) > 1:
            by_moments = (weight * (1 - cell.back[1]) * _moment_slopes(cell, arrivals, pinned)).sum(2)
            held = self._hold * np.eye(len(new), dtype=new.dtype)[:, 1:, None, None]
            slopes = jnp.concatenate([slopes, by_moments + held], 1)
        return new, self._residual(new, (weight * pinned.moments).sum(1)), slopes


def _moment_slopes(cell: Cell, arrivals: Arrivals, pinned: Pinned) -> Float[Array, "unknowns unknowns-1 *stack"]:
    """Of each point's moments, over its weight. Automatic derivatives would take a pass for each unknown.

    Let r carry the hidden state to the evidence, and F carry it to the hidden state now, at a fixed evidence.
    With p for the pull, a change δa in the mean and δB in the covariance then changes
        the log of the weight by   p·rᵀδa + (p² − 1/variance)·rᵀδB·r/2,
        the mean by                F·δa + p·F·δB·r,
        the covariance by          F·δB·Fᵀ.
    """
    pull = pinned.pull
    r = cell.carry[0, 1:]
    f = cell.carry[1:, 1:] - outer(arrivals.link / arrivals.variance, r)
    mean = pinned.moments[1 : 1 + len(r)]
    i, j = np.triu_indices(len(r))
    # An entry off the diagonal of B stands in two places.
    places = np.where(i == j, 0.5, 1).astype(r.dtype)[:, None, None, None]
    log_weight = jnp.concatenate([pull * r, (pull**2 - 1 / arrivals.variance) * r[i] * r[j] * places])
    shift = jnp.concatenate([f, pull * (f[:, i] * r[j] + f[:, j] * r[i]) * places], 1)
    spread = (f[i][:, i] * f[j][:, j] + f[i][:, j] * f[j][:, i]) * places
    second = shift[i] * mean[j, None] + shift[j] * mean[i, None] + jnp.pad(spread, [(0, 0), (len(r), 0), *[(0, 0)] * 3])
    return outer(pinned.moments, log_weight) + jnp.concatenate([0 * shift[:1], shift, second])


class Newest(NamedTuple):
    values: Packed
    unsettled: Float[Array, "sides rows"]
    """1 where Newton's method had not settled, and otherwise 0."""


@jax.custom_jvp
def newest(equation: Equation) -> Newest:
    def turn(state: tuple[Packed, Array, Array]) -> tuple[Packed, Array, Array]:
        before, moving, turns = state
        new, residual, slopes = equation.linearized(before)
        move = jnp.where(new[0] > 0, solved(slopes, residual), 0)
        far = jnp.maximum(jnp.abs(move[1:]).max(0, initial=0), jnp.abs(move[0]) / (new[0] + _FAINT))
        new -= move * _TRUST / jnp.maximum(far, _TRUST)
        # A move matters by the weight that the cell has, down to the equation's own error.
        weight = slopes[0, 0] * new[0]
        return jnp.where(moving, new, before), moving & (far * weight > _SETTLED * (weight + _HOLD)), turns + 1

    first = (equation.guess, equation.open, jnp.int32(0))
    new, moving, _ = lax.while_loop(lambda state: state[1].any() & (state[2] < _MOST_TURNS), turn, first)
    return Newest(new, moving.astype(new.dtype))


@newest.defjvp
def _(primals: tuple[Equation], tangents: tuple[Equation]) -> tuple[Newest, Newest]:
    """The residual stays 0, so what would change it at a fixed solution is made up by the solution's own change."""
    (equation,) = primals
    found = newest(equation)
    free = equation.open & (found.values[0] > 0)
    change = jax.jvp(lambda given: given.residual(found.values), primals, tangents)[1]
    slopes = equation.linearized(found.values)[2]
    slopes = jnp.where(free, slopes, identity(slopes))
    move = lax.custom_linear_solve(
        lambda vector: apply(slopes, vector),
        change,
        lambda _, vector: solved(slopes, vector),
        lambda _, vector: solved(flipped(slopes), vector),
    )
    return found, Newest(jnp.where(free, -move, tangents[0].guess * ~equation.open), 0 * found.unsettled)
