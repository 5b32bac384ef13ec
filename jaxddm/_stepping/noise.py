"""Counter-based random numbers, written inline so that XLA fuses them.

The generator is Threefry-2x32 (Salmon, Moraes, Dror and Shaw, SC 2011). Each variable has a key
of its own and the counter is (trial, step), so a draw depends on neither the lane that runs the
trial nor the number of other nodes.
"""

from enum import IntEnum
from typing import NamedTuple, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

# The fewest rounds that the generator's authors found to pass all of BigCrush.
_ROUNDS = 13
KEY_ROUNDS = 20
"""Keys are made once, so they can afford the generator's standard number."""
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_ANGLE_BITS = 10

Keys = UInt32[Array, "2 rows columns 1"]


class Stream(IntEnum):
    """The independent uses of one key. Saved runs depend on these numbers."""

    PATH = 0
    CROSSING = 1
    MOMENT = 2
    DRIFT = 3
    START = 4
    DELAY = 5
    PEAK = 6
    AIM = 7


W = TypeVar("W", Array, np.ndarray)


def threefry(key: W, first: W, second: W, rounds: int = _ROUNDS) -> tuple[W, W]:
    """Encrypt the counter (first, second) under key[0] and key[1]."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a = first + schedule[0]
    b = second + schedule[1]
    for index in range(rounds):
        turn = _ROTATIONS[index % 8]
        a = a + b
        b = ((b << turn) | (b >> (32 - turn))) ^ a
        if index % 4 == 3:
            injection = index // 4 + 1
            a = a + schedule[injection % 3]
            b = b + (schedule[(injection + 1) % 3] + injection)
    return cast(tuple[W, W], (a, b))


def stream_keys(key: UInt32[Array, "2"], stream: Stream, rows: int, columns: int = 1) -> Keys:
    """One key for each variable of a rows × columns block."""
    row = jnp.arange(rows, dtype=jnp.uint32)[:, None, None]
    column = jnp.arange(columns, dtype=jnp.uint32)[None, :, None]
    # With room for 16 streams.
    return jnp.stack(threefry(key, row, column * 16 + int(stream), KEY_ROUNDS))


def fresh_key(key: UInt32[np.ndarray, "2"], index: int = 0) -> UInt32[np.ndarray, "2"]:
    """A key whose trials are independent of this one's. No stream has the counter that it comes from."""
    last = np.full(1, 2**32 - 1, np.uint32)
    return np.concatenate(threefry(key[:, None], last - np.uint32(index), last, KEY_ROUNDS))


def uniforms(keys: Keys, trial: UInt32[Array, "lanes"], index: int = 0) -> Float[Array, "rows columns lanes"]:
    """Uniforms strictly between 0 and 1."""
    return _uniform(threefry(keys, trial, jnp.uint32(index))[1])


def _uniform(word: Array) -> Array:
    return (_as_float(word >> 9) + 0.5) * 2.0**-23


class Normals(NamedTuple):
    """Box–Muller pairs, each from one word: 22 bits of radius, which reach 5.6σ, and 10 of angle.

    With 1,024 equally spaced angles every angular moment below order 1,024 is exact.
    """

    words: UInt32[Array, "pairs ..."]
    radius: Float[Array, "pairs ..."]

    @classmethod
    def from_words(cls, words: Array) -> "Normals":
        return cls(words, jnp.sqrt(_minus_two_log(words >> _ANGLE_BITS)))

    def at(self, step: Array) -> Float[Array, "..."]:
        """The cosine of a pair serves an even step, and its sine the next."""
        words, radius = (lax.dynamic_index_in_dim(part, step >> 1, keepdims=False) for part in self)
        # A quarter turn makes the cosine a sine. Folding the angle to a triangle wave leaves sin(πt/2) for t in [−1,
        # 1].
        turn = 1 << _ANGLE_BITS
        angle = _as_float((words + (step & 1) * (turn // 4)) & (turn - 1))
        triangle = jnp.abs(angle * (4 / turn) + (2 / turn - 2)) - 1
        return radius * triangle * horner(_SINE, triangle * triangle)


def step_words(keys: Keys, trial: UInt32[Array, "lanes"], age: UInt32[Array, "lanes"], steps: int) -> Array:
    """One word for each variable and pair of steps, for `steps` steps from step `age` on; both must be even.

    Draw them outside the loop that uses them. Inside, XLA would repeat the cipher for every use.
    """
    pairs = (age >> 1) + jnp.arange(steps // 2, dtype=jnp.uint32)[:, None, None, None]
    return threefry(keys, trial, pairs)[1]


def step_noise(key: UInt32[Array, "2"], rows: int, columns: int) -> tuple[Float[Array, "rows columns 1"], ...]:
    """For a step that has a key of its own: a normal, a uniform and another normal for each variable."""
    variable = jnp.arange(rows * columns, dtype=jnp.uint32).reshape(rows, columns, 1)
    first, second = threefry(key, variable, jnp.uint32(Stream.PATH))
    normals = Normals.from_words(second[None])
    return normals.at(jnp.uint32(0)), _uniform(first), normals.at(jnp.uint32(1))


def exponentials_at(words: UInt32[Array, "pairs ..."], step: Array) -> Float[Array, "..."]:
    """Exponentials of mean 2, from 16 bits each. A chance below 1e-5 in one step is lost, and never matters."""
    # The middle of the 64 values of 22 bits that these 16 stand for.
    return _minus_two_log(_half_at(words, step) * 64 + 32)


def uniforms_at(words: UInt32[Array, "pairs ..."], step: Array) -> Float[Array, "..."]:
    return (_as_float(_half_at(words, step)) + 0.5) * 2.0**-16


def _half_at(words: UInt32[Array, "pairs ..."], step: Array) -> Array:
    return (lax.dynamic_index_in_dim(words, step >> 1, keepdims=False) >> (16 * (step & 1))) & 0xFFFF


# sin(πt/2)/t in powers of t², and −2·log(1 + m)/m in powers of m, each good to 1e-6 (`benchmarks/run polynomials`).
# On a CPU
# XLA's own sine is not vectorized, and its logarithm costs three times this one.
_SINE = (1.57079632, -0.64596371, 0.07968968, -0.00467377, 0.00015148)
_LOG = (-1.99999994, 1.00000750, -0.66669212, 0.49937814, -0.39826696, 0.34556412, -0.32252496, 0.19790701)


def _minus_two_log(bits: Array) -> Array:
    """−2·log u, for u = (bits + ½)/2²², from the float's exponent and a mantissa in [√½, √2)."""
    root_half = 0x3F3504F3
    raw = lax.bitcast_convert_type(_as_float(bits) + 0.5, jnp.int32) - root_half
    mantissa = lax.bitcast_convert_type((raw & 0x7FFFFF) + root_half, jnp.float32) - 1
    octaves = (32 - _ANGLE_BITS) - (raw >> 23).astype(jnp.float32)
    return octaves * float(2 * np.log(2)) + mantissa * horner(_LOG, mantissa)


def horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _as_float(bits: Array) -> Array:
    # CPUs have a vector instruction for signed conversion only.
    return bits.astype(jnp.int32).astype(jnp.float32)
