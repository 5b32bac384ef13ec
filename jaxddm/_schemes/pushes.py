"""What the drift adds to each step of a linear model, when it may change inside one."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from .._base.bundle import PerMember
from .._base.inputs import namespace
from .._base.types import Floats
from .._gaussian.flow import Flow
from .._gaussian.transition import dot, gathered, repeated
from .matrices import Matrix, Sag

# Enough for a step of 16 relaxation times, which is longer than any that is chosen.
_TRACED_STRETCHES = 32


class Pushes:
    """In the engine's units. The steps fall into rows: the first, each that holds a change, and each after that."""

    def __init__(self, flow: Flow, dt: PerMember) -> None:
        self.flow = flow
        self.dt = dt
        self.xp = namespace(flow.drifts, flow.entries.values, dt)
        xp = namespace(dt)
        self.changes = flow.changes * xp.reshape(flow.bundle.at_nodes(dt, flow.size) ** 0.5, (-1, 1))
        # A bundle has no schedule, so there are no places unless there is one step.
        places = flow.starts[1:] / xp.max(dt)
        holding = xp.floor(places)
        self.edges = xp.sort(xp.concatenate([holding, holding + 1]))
        rows = xp.concatenate([xp.full(1, -1.0), self.edges])[:, None]
        # For each row and change: whether it came before the row, or comes inside it; and how much of that step is
        # left.
        self.before = xp.concatenate([xp.ones_like(rows), holding < rows], 1)
        self.inside = 1.0 * (holding == rows)
        self.left = holding + 1 - places

    def _combined(self, weights: Floats, vectors: Floats) -> Floats:
        return dot(weights, vectors.reshape(len(vectors), -1)).reshape(len(weights), *vectors.shape[1:])

    def _apply(self, matrix: Matrix | sp.csr_array, vectors: Floats) -> Floats:
        """To each of a stack [count, states, channels]."""
        flat = vectors.swapaxes(0, 1).reshape(self.flow.size, -1)
        return dot(matrix, self.flow.bundle.apart(flat, 0)).reshape(self.flow.size, len(vectors), -1).swapaxes(0, 1)

    def averaged(self) -> Floats:
        return self._combined(self.before + self.xp.pad(self.inside * self.left, [(0, 0), (1, 0)]), self.changes)

    def exact(self, integral: Matrix, sag: Sag) -> tuple[Floats, Floats]:
        """The push and the sag of each row, from the step's matrices."""
        steady = self._combined(self.before, self.changes)
        push = self._apply(integral, steady)
        offset = self._apply(sag.per_drift, steady)
        if len(self.changes) == 1:
            return push, offset
        # A change inside the step moves its middle and its end. The matrices would infer a middle from that end, and
        # the offset makes up the difference.
        middle, end = (self._response(lag) for lag in (self.xp.maximum(self.left - 0.5, 0), self.left))
        inferred = end / 2 + self._apply(sag.even, end) + (0 if sag.odd is None else self._apply(sag.odd, end))
        return push + self._combined(self.inside, end), offset + self._combined(self.inside, middle - inferred)

    def _response(self, lags: Floats) -> Floats:
        """To each change, so many steps after it. The matrix may be large and sparse, so it only multiplies vectors."""
        known = self.xp is np
        changes = self.changes[1:]
        decay = partial(self._apply, (self.flow.sparse if known else self.flow.dense) * self.dt)
        # Each stretch is under half of the fastest relaxation time.
        stretches = int(2 * self.flow.fastest_bound * self.dt) + 1 if known else _TRACED_STRETCHES
        length = lags[:, None, None] / stretches

        def advance(_: int, response: Floats) -> Floats:
            return response + gathered(decay, changes - decay(response), length, self.xp)

        return repeated(stretches, advance, self.xp.zeros_like(changes * length), self.xp)
