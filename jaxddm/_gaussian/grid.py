"""Functions of time as tables, with a resolution in proportion to the time: `Grid` on the host, `Curve` in a kernel."""

from functools import cached_property

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.arrays import at_least, at_most, may_overflow
from .._base.inputs import namespace
from .._base.interpolate import polynomial
from .._base.types import Staged
from .transition import transition

SAMPLES_PER_OCTAVE = 16
PIECE = (0.0, 0.5, 1.0)
"""Where a piece's three samples are, as shares of it."""
# A float32 has an exponent that is biased by 127, and 23 bits of mantissa. The top 3 of those number an octave's
# pieces.
_BIAS = 127
_PIECE_BITS = 3
_SHARE_BITS = 23 - _PIECE_BITS


class Curve(eqx.Module):
    """Quadratic pieces, eight to each octave of 1 + scale·time, so that a float's own bits find the piece.

    It begins afresh at each of `starts`, and holds its last value.
    """

    samples: Float[Array, "*rows starts points"]
    scale: Float[Array, ""]
    starts: Float[Array, "starts"]

    def _locate(self, time: Float[Array, "lanes"]) -> tuple[Array, Array]:
        """The index of a piece's first sample, and the share of the piece that is past."""
        count, points = self.samples.shape[-2:]
        section = 0
        if count > 1:
            section = (time >= self.starts[1:, None]).sum(0, dtype=jnp.int32)
            time = time - self.starts[section]
        # Just short of the last sample, which begins no piece.
        top = 2.0 ** (points // SAMPLES_PER_OCTAVE) * (1 - 2.0**-22)
        bits = lax.bitcast_convert_type(at_most(at_least(1 + time * self.scale, 1), top), jnp.int32)
        piece = (bits >> _SHARE_BITS) - (_BIAS << _PIECE_BITS)
        share = (bits & (2**_SHARE_BITS - 1)).astype(jnp.float32) * 2.0**-_SHARE_BITS
        return section * points + 2 * piece, share

    def _sample(self, index: Array) -> Array:
        flat = self.samples.reshape(*self.samples.shape[:-2], -1)
        return flat.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def __call__(self, time: Float[Array, "lanes"]) -> Float[Array, "*rows lanes"]:
        index, share = self._locate(time)
        return polynomial(PIECE, [self._sample(index + offset) for offset in range(3)], share)

    def earlier(self, time: Float[Array, "lanes"]) -> Float[Array, "*rows lanes"]:
        """The sample at the start of the piece: a bound, for a curve that never rises."""
        return self._sample(self._locate(time)[0])


_DOUBLINGS = SAMPLES_PER_OCTAVE.bit_length() - 1
_PIECES = SAMPLES_PER_OCTAVE // 2
# The limit on steps in a trial is 2²⁴, and the first octave may be 2¹² times shorter than a step.
_OCTAVES = 36


def unit_times(octaves: int) -> np.ndarray:
    """Evenly spaced in each octave of 1 + time."""
    octave, part = np.divmod(np.arange(octaves * SAMPLES_PER_OCTAVE + 1), SAMPLES_PER_OCTAVE)
    return 2.0**octave * (1 + part / SAMPLES_PER_OCTAVE) - 1


class Grid:
    def __init__(self, unit: Staged, octaves: int = _OCTAVES) -> None:
        """Nothing may change much within `unit`."""
        self.unit = unit
        self.octaves = octaves

    @cached_property
    def times(self) -> np.ndarray:
        return self.unit * unit_times(self.octaves)

    @may_overflow
    def read(self, table: Staged, times: Staged, section: np.ndarray | int = 0) -> Staged:
        """From [nodes, ..., sections × points], at times [nodes or 1, count], by the engine's quadratic pieces."""
        xp = namespace(table, times, self.unit)
        # The exponent counts whole octaves, and the mantissa runs evenly from ½ to 1 through each.
        scaled = times / self.unit
        mantissa, exponent = xp.frexp(xp.clip(1 + scaled, 1, 2.0**self.octaves * (1 - 1e-6)))
        # In the first octave, adding 1 would round a short time away.
        place = xp.where(exponent == 1, xp.maximum(scaled, 0), 2 * mantissa - 1) * _PIECES
        piece = place.astype(int)
        share = place - piece
        index = 2 * (piece + (exponent - 1) * _PIECES) + section * (self.octaves * SAMPLES_PER_OCTAVE + 1)
        share, index = (xp.expand_dims(each, tuple(range(1, table.ndim - 1))) for each in (share, index))
        knots = xp.take_along_axis(table[None], xp.stack([index + offset for offset in range(3)]), -1)
        return polynomial(PIECE, list(knots), share)

    @cached_property
    def _spacing(self) -> np.ndarray:
        return np.diff(self.times)[::2]

    @may_overflow
    def integral(self, table: np.ndarray) -> np.ndarray:
        """From time 0 to each point, by Simpson's rule, and to a piece's middle by the same parabola."""
        first = table[..., :-1:2]
        middle = table[..., 1::2]
        last = table[..., 2::2]
        total = np.zeros_like(table)
        total[..., 2::2] = np.cumsum(self._spacing * (first + 4 * middle + last) / 3, -1)
        total[..., 1::2] = total[..., :-1:2] + self._spacing * (5 * first + 8 * middle - last) / 12
        return total

    @may_overflow
    def responses(self, matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """exp(−matrix·t)·vector at every point, for a stack of small matrices: [nodes, size, points]."""
        # The transition over one spacing of the first octave, and over twice that, and so on.
        steps = [transition(matrix, self.unit / SAMPLES_PER_OCTAVE)]
        for _ in range(self.octaves + _DOUBLINGS - 1):
            steps.append(steps[-1].doubled())
        decays = [step.decay for step in steps]
        first = vector[..., None]
        parts = []
        for octave in range(self.octaves):
            # Each product doubles the points that the octave has so far.
            part = first
            for decay in decays[octave : octave + _DOUBLINGS]:
                part = np.concatenate([part, part + decay @ part], -1)
            parts.append(part)
            first = first + decays[octave + _DOUBLINGS] @ first
        return np.concatenate([*parts, first], -1)


def from_here_on(values: np.ndarray) -> np.ndarray:
    """The greatest value at each point or later."""
    return np.maximum.accumulate(values[..., ::-1], -1)[..., ::-1]
