"""The per-node route's method in Numba: modes, leaps and the bridge, with normals drawn in vectorized blocks."""

import numba
import numpy as np
from numba import float32 as f4

from .numba_bridge import FAST, fill_normals

BLOCK = 1_024


@numba.njit(parallel=True, **FAST)
def run(trials, span, decay, mix, shift, radius, margin, sag, stiffness, pull, slope, level, threads):
    """The error rate and the mean time in steps. Only the shortest step is tested, as leaps cannot cross."""
    lengths, modes = decay.shape
    sums = np.zeros((threads, 2))
    for thread in numba.prange(threads):
        np.random.seed(thread)
        state = np.random.randint(1, 2**32, (2, BLOCK)).astype(np.uint32)
        normals, used, y = np.zeros(2 * BLOCK, np.float32), 2 * BLOCK, np.zeros(modes, np.float32)
        for _ in range(trials // threads):
            y[:], clock, x, length, budget = 0, f4(0), f4(0), 0, f4(1 / np.random.random())
            while True:
                if used + modes > 2 * BLOCK:
                    fill_normals(state[0], state[1], normals[:BLOCK], normals[BLOCK:])
                    used = 0
                clock += span[length]
                end, bent = slope * clock, f4(0)
                for mode in range(modes):
                    after = y[mode] + decay[length, mode] * y[mode] + mix[length, mode] * normals[used + mode]
                    bent += sag[mode] * (y[mode] + after)
                    y[mode] = after
                    end += after
                used += modes
                side = f4(1) if x + end > 0 else f4(-1)
                a, b = max(level - side * x, f4(0)), max(level - side * end, f4(0))
                if length == 0 and a * b < f4(12):
                    s = a + b
                    mills = (s + f4(1.78)) / (s * (s + f4(1.78)) + f4(1.42) - f4(0.14) * pull)
                    factor = max(f4(1) - pull + (pull * s - f4(2) * side * bent) * mills, f4(0.2))
                    budget *= f4(1) - np.exp(f4(-2) * a * b * stiffness * factor * factor)
                    if budget <= 1:
                        sums[thread, 0] += side < 0
                        sums[thread, 1] += clock - 0.5
                        break
                x, length = end, 0
                while length + 1 < lengths:
                    centre, swing = x, margin[length + 1] + abs(slope) * span[length + 1]
                    for mode in range(modes):
                        centre += shift[length + 1, mode] * y[mode]
                        swing += radius[length + 1, mode] * abs(y[mode])
                    if abs(centre) + swing >= level:
                        break
                    length += 1
    return sums.sum(0) / trials
