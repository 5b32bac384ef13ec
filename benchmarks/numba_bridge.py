"""jaxddm's method for the plain coupled DDM, in Numba: lanes that LLVM vectorizes, refilled as they end."""

import numba
import numpy as np
from numba import float32 as f4
from numba import int32 as i4
from numba import uint32 as u4

from jaxddm._stepping.noise import _LOG, _SINE

LANES = 128
FAST = {"fastmath": True, "error_model": "numpy"}
LOG, SINE = (tuple(np.float32(c) for c in series) for series in (_LOG, _SINE))


@numba.njit(inline="always", **FAST)
def polynomial(coefficients, x):
    total = f4(0)
    for index in range(len(coefficients) - 1, -1, -1):
        total = total * x + coefficients[index]
    return total


@numba.njit(inline="always", **FAST)
def sine(turn):
    triangle = abs(f4(i4(turn & 1023)) * f4(4 / 1024) + f4(2 / 1024 - 2)) - f4(1)
    return triangle * polynomial(SINE, triangle * triangle)


@numba.njit(**FAST)
def fill_normals(s0, s1, first, second):
    """xoroshiro64** (Blackman and Vigna), and Box–Muller as in the engine."""
    for i in range(len(s0)):
        a, b = s0[i], u4(s1[i] ^ s0[i])
        mixed = u4(a * u4(0x9E3779BB))
        word = u4(u4((mixed << u4(5)) | (mixed >> u4(27))) * u4(5))
        s0[i], s1[i] = u4((a << u4(26)) | (a >> u4(6))) ^ b ^ u4(b << u4(9)), u4((b << u4(13)) | (b >> u4(19)))
        raw = i4(np.float32(f4(i4(word >> u4(10))) + f4(0.5)).view(np.int32) - i4(0x3F3504F3))
        mantissa = np.int32((raw & 0x7FFFFF) + 0x3F3504F3).view(np.float32) - f4(1)
        radius = np.sqrt(f4(i4(22 - (raw >> 23))) * f4(1.3862944) + mantissa * polynomial(LOG, mantissa))
        first[i], second[i] = radius * sine(word), radius * sine(word + u4(256))


@numba.njit(inline="always", **FAST)
def add_product(out, matrix, x):
    for row in range(len(matrix)):
        for j in range(0, len(matrix), 3):
            a, b, c = matrix[row, j], matrix[row, j + 1], matrix[row, j + 2]
            target, p, q, r = out[row], x[j], x[j + 1], x[j + 2]
            for lane in range(LANES):
                target[lane] += a * p[lane] + b * q[lane] + c * r[lane]


@numba.njit(**FAST)
def bridge(x, y, sag, budget, stiffness, pull, level):
    for lane in range(LANES):
        side = f4(1) if x[lane] + y[lane] > 0 else f4(-1)
        a, b = max(level - side * x[lane], f4(0)), max(level - side * y[lane], f4(0))
        s = a + b
        mills = (s + f4(1.78)) / (s * (s + f4(1.78)) + f4(1.42) - f4(0.14) * pull)
        factor = max(f4(1) - pull + (pull * s - f4(2) * side * sag[lane]) * mills, f4(0.2))
        power = min(f4(2.88539) * a * b * stiffness * factor * factor, f4(40))
        whole = i4(power)
        part = power - f4(whole)
        chance = f4(1) + part * (f4(-0.6931) + part * (f4(0.2395) + part * (f4(-0.0532) + part * f4(0.0068))))
        # A budget of 0 marks a node that has decided, so a crossing leaves a little over.
        budget[lane] *= f4(1) - f4(0.9999999) * chance * np.int32((127 - whole) << 23).view(np.float32)


@numba.njit(parallel=True, **FAST)
def run(trials, decay, mix, even, stiffness, pull, push, level, threads):
    """Sums of the error weight and of the time in steps, for a number of nodes that 3 divides."""
    n = len(decay)
    sums = np.zeros((threads, 2, n))
    for thread in numba.prange(threads):
        np.random.seed(thread)
        state = np.random.randint(1, 2**32, (2, n * LANES)).astype(np.uint32)
        x, y, both, sag, budget = [np.zeros((n, LANES), np.float32) for _ in range(5)]
        normals = np.zeros((2, n, LANES), np.float32)
        waiting, born = np.zeros(LANES, np.int64), np.zeros(LANES, np.int64)
        fresh, running, step = trials // threads, 0, 0
        while fresh or running:
            for lane in range(LANES):
                if waiting[lane] == 0 and fresh:
                    fresh, running, waiting[lane], born[lane] = fresh - 1, running + 1, n, step
                    for node in range(n):
                        x[node, lane], budget[node, lane] = 0, 1 / np.random.random()
            if step % 2 == 0:
                fill_normals(state[0], state[1], normals[0].reshape(-1), normals[1].reshape(-1))
            for node in range(n):
                for lane in range(LANES):
                    y[node, lane], sag[node, lane] = x[node, lane] + push, 0
            add_product(y, decay, x)
            add_product(y, mix, normals[step % 2])
            for node in range(n):
                for lane in range(LANES):
                    both[node, lane] = x[node, lane] + y[node, lane]
            add_product(sag, even, both)
            for node in range(n):
                bridge(x[node], y[node], sag[node], budget[node], stiffness[node], pull[node], level)
                for lane in range(LANES):
                    if 0 < budget[node, lane] <= 1:
                        budget[node, lane], pooled = 0, 0.0
                        for other in range(n):
                            pooled += y[other, lane]
                        sums[thread, 0, node] += 1 / (1 + np.exp(2 * push * pooled * np.sign(both[node, lane])))
                        sums[thread, 1, node] += step - born[lane] + 0.5
                        waiting[lane] -= 1
                        running -= waiting[lane] == 0
            x, y, step = y, x, step + 1
    return sums.sum(0) / trials
