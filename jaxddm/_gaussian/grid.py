"""The times at which functions are tabulated: the host's side of the engine's `Curve`."""

from functools import cached_property

import numpy as np

from .._engine.curve import SAMPLES_PER_OCTAVE


def unit_times(octaves: int) -> np.ndarray:
    """Evenly spaced in each octave of 1 + time."""
    octave, part = np.divmod(np.arange(octaves * SAMPLES_PER_OCTAVE + 1), SAMPLES_PER_OCTAVE)
    return 2.0**octave * (1 + part / SAMPLES_PER_OCTAVE) - 1


class Grid:
    def __init__(self, unit: float, octaves: int = 36) -> None:
        """Nothing may change much within `unit`."""
        self.unit, self.octaves, self.times = unit, octaves, unit * unit_times(octaves)

    def read(self, table: np.ndarray, times: np.ndarray, section: np.ndarray | int = 0) -> np.ndarray:
        """From [nodes, ..., sections × points], at times [nodes or 1, count], by the engine's quadratic pieces."""
        mantissa, exponent = np.frexp(np.clip(1 + times / self.unit, 1, 2.0**self.octaves * (1 - 1e-12)))
        place = (2 * mantissa + exponent - 2) * (SAMPLES_PER_OCTAVE // 2)
        piece = place.astype(int)
        share, index = place - piece, 2 * piece + section * len(self.times)
        share, index = (np.expand_dims(each, tuple(range(1, table.ndim - 1))) for each in (share, index))
        first, middle, last = (np.take_along_axis(table, index + offset, -1) for offset in range(3))
        rise, whole = middle - first, last - first
        return first + share * (4 * rise - whole + share * (2 * whole - 4 * rise))

    @cached_property
    def _spacing(self) -> np.ndarray:
        return np.diff(self.times)[::2]

    def integral(self, table: np.ndarray) -> np.ndarray:
        """From time 0 to each point, by Simpson's rule."""
        first, middle, last = table[..., :-1:2], table[..., 1::2], table[..., 2::2]
        total = np.zeros_like(table)
        total[..., 2::2] = np.cumsum(self._spacing * (first + 4 * middle + last) / 3, -1)
        total[..., 1::2] = total[..., :-1:2] + self._spacing * (5 * first + 8 * middle - last) / 12
        return total

    def responses(self, matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """exp(−matrix·t)·vector at every point, for a stack of small matrices: [nodes, size, points]."""
        decays = [short_decay(matrix * (self.unit / SAMPLES_PER_OCTAVE))]
        for _ in range(self.octaves + 3):
            decays.append(2 * decays[-1] + decays[-1] @ decays[-1])
        first, parts = vector[..., None], []
        for octave in range(self.octaves):
            part = first
            for decay in decays[octave : octave + 4]:
                part = np.concatenate([part, part + decay @ part], -1)
            parts.append(part)
            first = first + decays[octave + 4] @ first
        return np.concatenate([*parts, first], -1)


def short_decay(matrix: np.ndarray) -> np.ndarray:
    """exp(−matrix) − I for a stack, kept apart from the identity so that slow rates survive."""
    doublings = max(int(np.log2(np.abs(matrix).sum(-1).max() + 1e-300)) + 4, 0)
    scaled = -matrix / 2.0**doublings
    decay = scaled / 10
    for order in range(9, 0, -1):
        decay = (scaled + scaled @ decay) / order
    for _ in range(doublings):
        decay = 2 * decay + decay @ decay
    return decay


def from_here_on(values: np.ndarray) -> np.ndarray:
    """The greatest value at each point or later."""
    return np.maximum.accumulate(values[..., ::-1], -1)[..., ::-1]
