"""Functions of time as tables, with a resolution in proportion to the time."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .boundary import at_least, at_most

SAMPLES_PER_OCTAVE = 16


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
        top = 2.0 ** (points // SAMPLES_PER_OCTAVE) * (1 - 2.0**-22)
        bits = lax.bitcast_convert_type(at_most(at_least(1 + time * self.scale, 1), top), jnp.int32)
        return section * points + 2 * ((bits >> 20) - (127 << 3)), (bits & 0xFFFFF).astype(jnp.float32) * 2.0**-20

    def _sample(self, index: Array) -> Array:
        flat = self.samples.reshape(*self.samples.shape[:-2], -1)
        return flat.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def __call__(self, time: Float[Array, "lanes"]) -> Float[Array, "*rows lanes"]:
        index, share = self._locate(time)
        first, middle, last = (self._sample(index + offset) for offset in range(3))
        rise, whole = middle - first, last - first
        return first + share * (4 * rise - whole + share * (2 * whole - 4 * rise))

    def earlier(self, time: Float[Array, "lanes"]) -> Float[Array, "*rows lanes"]:
        """The sample at the start of the piece: a bound, for a curve that never rises."""
        return self._sample(self._locate(time)[0])
