"""What the drift adds to each step of a linear model, when it may change inside one."""

import numpy as np

from .._common.inputs import namespace
from .._common.types import Values
from .._equation.flow import Flow, dot, repeated


class Pushes:
    """In the engine's units. The steps fall into rows: the first, each that holds a change, and each after that."""

    def __init__(self, flow: Flow, dt: Values) -> None:
        self.flow, self.dt, self.xp = flow, dt, namespace(flow.drifts, flow.entries.values, dt)
        self.changes, places = flow.changes * dt**0.5, flow.starts[1:] / dt
        xp, holding = namespace(dt), namespace(dt).floor(places)
        self.edges = xp.sort(xp.concatenate([holding, holding + 1]))
        rows = xp.concatenate([xp.full(1, -1.0), self.edges])[:, None]
        self.before = xp.concatenate([xp.ones_like(rows), holding < rows], 1)
        self.inside, self.left = 1.0 * (holding == rows), holding + 1 - places

    def _combined(self, weights: Values, vectors: Values) -> Values:
        return dot(weights, vectors.reshape(len(vectors), -1)).reshape(len(weights), *vectors.shape[1:])

    def _apply(self, matrix: Values, vectors: Values) -> Values:
        """To each of a stack [count, states, channels]."""
        flat = vectors.swapaxes(0, 1).reshape(self.flow.size, -1)
        return dot(matrix, flat).reshape(self.flow.size, len(vectors), -1).swapaxes(0, 1)

    def averaged(self) -> Values:
        return self._combined(self.before + self.xp.pad(self.inside * self.left, [(0, 0), (1, 0)]), self.changes)

    def exact(self, integral: Values, drift_sag: Values, even: Values, odd: Values) -> tuple[Values, Values]:
        """The push and the sag of each row, from the step's matrices."""
        steady = self._combined(self.before, self.changes)
        push, sag = self._apply(integral, steady), self._apply(drift_sag, steady)
        if len(self.changes) == 1:
            return push, sag
        middle, end = (self._response(lag) for lag in (self.xp.maximum(self.left - 0.5, 0), self.left))
        straight = end / 2 + self._apply(even, end) + (0 if odd is None else self._apply(odd, end))
        return push + self._combined(self.inside, end), sag + self._combined(self.inside, middle - straight)

    def _response(self, lags: Values) -> Values:
        """To each change, so many steps after it, by Taylor's series over short stretches."""
        known, changes = self.xp is np, self.changes[1:]
        matrix = (self.flow.sparse if known else self.flow.dense) * self.dt
        stretches = int(2 * self.flow.fastest_bound * self.dt) + 1 if known else 32
        length = lags[:, None, None] / stretches

        def advance(_: object, response: Values) -> Values:
            total = slope = changes - self._apply(matrix, response)
            for order in range(7, 1, -1):
                total = slope - self._apply(matrix, total) * length / order
            return response + total * length

        return repeated(stretches, advance, self.xp.zeros_like(changes * length), self.xp)
