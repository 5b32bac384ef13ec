"""Each row's two thresholds, as functions of time."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._base.arrays import opened
from ..._base.inputs import namespace, spread
from ..._base.types import Floats, Staged
from ..._models.thresholds import ExponentialCollapse, LinearCollapse, Thresholds

Function = Callable[..., Any]
Functions = tuple[Function | None, Function | None]
"""The user's own, for the upper threshold and the lower. Each is compiled in."""


class Levels(NamedTuple):
    """sign·max(initial − slope·t, floor)·exp(−rate·t), so that fixed and collapsing thresholds share a kernel."""

    sign: Float[Staged, "rows sides"]
    initial: Float[Staged, "rows sides"]
    slope: Float[Staged, "rows sides"]
    floor: Float[Staged, "rows sides"]
    rate: Float[Staged, "rows sides"]
    node: Int[np.ndarray, "rows"]
    """Which of a function's values is the row's."""

    def at(self, functions: Functions, times: Float[Array, "rows count"]) -> Float[Array, "sides rows count"]:
        sign, initial, slope, floor, rate = (jnp.asarray(each).T[..., None] for each in self[:-1])
        values = jnp.maximum(initial - slope * times, floor) * jnp.exp(-rate * times)
        for side, function in enumerate(functions):
            if function is not None:
                values = values.at[side].set(self._called(function, times))
        return sign * values

    def _called(self, function: Function, times: Array) -> Array:
        def own(time: Array, node: Array) -> Array:
            values = jnp.asarray(function(time), time.dtype).ravel()
            return values[node % len(values)]

        return jax.vmap(jax.vmap(own, (0, None)))(times, jnp.asarray(self.node))


def _parts(level: Any, size: int) -> tuple[list[Floats], Function | None]:
    """Of a `Level`: its initial value, slope, floor and rate; or else its function."""
    function = None
    if type(level) is LinearCollapse:
        parts = [level.initial, level.rate, 0.0, 0.0]
    elif type(level) is ExponentialCollapse:
        parts = [level.initial, 0.0, -np.inf, level.rate]
    elif callable(level):
        parts = [0.0, 0.0, 0.0, 0.0]
        function = opened(cast(Function, level), np.zeros((), jnp.result_type(float)))
    else:
        parts = [level.ravel(), 0.0, -np.inf, 0.0]
    return [spread(part, size) for part in parts], function  # pyright: ignore[reportArgumentType]


def levels_of(thresholds: Thresholds, level: int) -> tuple[Levels, Functions]:
    """With a row for every node."""
    size = thresholds.initial.shape[-1]
    moving = thresholds.moving
    upper, lower = thresholds.initial[:, level] if moving is None else (moving.uppers[level], moving.lower)
    above, first = _parts(upper, size)
    below, second = (above, first) if lower is None else _parts(lower, size)
    sign = np.broadcast_to([1.0, -1.0 if lower is None else 1.0], (size, 2))
    pairs = [namespace(pair).stack(pair, -1) for pair in zip(above, below, strict=True)]
    return Levels(sign, *pairs, node=np.arange(size)), (first, second)
