"""Functions of time as tables, with a resolution in proportion to the time."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.arrays import at_least, at_most
from .._base.interpolate import polynomial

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
