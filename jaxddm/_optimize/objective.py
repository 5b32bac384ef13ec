"""A criterion and its gradient, as functions of the logarithms of the thresholds' distances from the start."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._driver import Report, in_order
from .._engine import devices
from .._engine.devices import Machine
from .._engine.lanes import Layout
from .._engine.survival import Smooth, figures, own_slopes, tile_sums
from .._models.base import Model
from .._plan.process import Assembly
from .._plan.request import Plan
from .._plan.step import Accuracy
from .._surrogate import assemble
from .criteria import Criterion, Wald

# Tiles of lanes in one estimate. It is fixed, so that results do not depend on the cores or devices.
_TILES = 8


class Case(NamedTuple):
    """One sign of the drift."""

    chance: float
    model: Model
    correct: np.ndarray


class Estimate(NamedTuple):
    error_rate: np.ndarray
    decision_time: np.ndarray
    error_slope: np.ndarray
    """[sides, nodes], in each node's own point."""
    time_slope: np.ndarray


class Objective:
    """A point is [sides, nodes], or [sides, 1] for a shared threshold, with one side unless asymmetric."""

    def __init__(
        self, cases: list[Case], criterion: Criterion, accuracy: Accuracy, key: Any, shared: bool, sides: int
    ) -> None:
        self.cases, self.criterion, self.accuracy, self.key, self.shared = (
            cases,
            criterion,
            accuracy,
            key,
            shared,
        )
        self.nodes, self.machine = cases[0].model.nodes, Machine.current()
        sde = cases[0].model._sde()
        start, variability = sde.start[: len(self.nodes)], cases[0].model.variability
        scatter = 0.0 if variability is None else variability.start_range * (1 if sde.is_race else 0.5)
        edges = np.ptp(start, axis=1) if sde.is_race else np.abs(start[:, 0])
        self.outward = np.array([[1.0], [-1.0]])[:sides]
        # The nearest that each threshold could be.
        edges = (edges[None] if sides == 1 else self.outward * start.T) + scatter
        self.edge = edges.max(1, keepdims=True) if shared else edges
        self.trials = self.node_steps = 0

    def thresholds(self, point: np.ndarray) -> np.ndarray:
        """The upper, and the lower if it is free: [sides, nodes]."""
        return np.broadcast_to(self.outward * (self.edge + np.exp(point)), (len(point), len(self.nodes)))

    def estimate(self, point: np.ndarray, first: int, report: Report) -> Estimate:
        """From the trials that begin at `first`. It advances `self.trials` past them."""
        levels, total = self.thresholds(point), 0.0
        for chance, model, correct in self.cases:
            plan = Plan(model, [levels[0]], levels[1] if len(levels) > 1 else None, self.accuracy, correct, smooth=True)
            assembly = Assembly(model, plan.sde, plan.flow, plan.step)
            smooth, parameters = assemble(assembly, plan.thresholds, len(levels) == 1, correct, self.key)
            values, slopes = map(np.array, _figures(*self._sums(smooth, parameters, first, plan, report)))
            if values[2].max() > 0.01 or not np.isfinite(slopes).all():
                raise ValueError(
                    f"At thresholds up to {levels[0].max():.3g}, trials do not end or give no finite gradient. "
                    "Pass a lower initial=, or a criterion that rises with time."
                )
            scale = np.array([[1.0], [plan.step.dt]])
            slopes = slopes[:, :2] * scale * (self.outward * np.exp(point))[:, None]
            values = values[:2] * scale + np.array([[0.0], [1.0]]) * model.non_decision
            total = total + chance * np.concatenate([values[None], slopes])
        (error_rate, time), slopes = np.asarray(total)[0], np.asarray(total)[1:]
        return Estimate(error_rate, time, slopes[:, 0], slopes[:, 1])

    def _sums(self, smooth: Smooth, parameters: np.ndarray, first: int, plan: Plan, report: Report) -> Any:
        machine, width = self.machine, len(self.machine.devices)
        layout = machine.layout(smooth.process.shape)
        # Every lane waits for the slowest in its tile, so narrow tiles waste less.
        layout = layout._replace(lanes=max(layout.lanes // 2, 16) if machine.is_cpu else min(layout.lanes, 4_096))
        arrays, rest = devices.split(smooth)
        stack = machine.put(jax.tree.map(lambda leaf: np.stack([leaf] * width), (arrays, parameters)))
        kernel = _kernel(machine, layout, rest)

        def task(tile: int) -> Callable[[Report], Any]:
            def run(report: Report) -> Any:
                firsts = machine.put((first + layout.lanes * (tile + np.arange(width))).astype(np.uint32))
                result = machine.get(kernel(*stack, firsts))
                report(layout.lanes * width)
                return result

            return run

        parts = list(in_order(map(task, range(0, _TILES, width)), machine.threads, report))
        self.trials = max(self.trials, first + _TILES * layout.lanes)
        self.node_steps = plan.node_steps
        return [
            np.concatenate(part)[:_TILES].sum(0, dtype=np.float64).astype(np.float32)
            for part in zip(*parts, strict=True)
        ]

    def gradient(self, estimate: Estimate) -> np.ndarray:
        """For Wald's criterion, whose aim is a root, the log of the target over the error rate."""
        if isinstance(self.criterion, Wald):
            slack = np.log(self.criterion.error_rate / np.maximum(estimate.error_rate, 1e-38))[None]
            return slack.min(1, keepdims=True) if self.shared else slack
        by_error, by_time = map(np.asarray, _loss_slopes(self.criterion, estimate.error_rate, estimate.decision_time))
        gradient = by_error * estimate.error_slope + by_time * estimate.time_slope
        if not np.isfinite(gradient).all():
            raise ValueError(
                f"The criterion has no finite gradient at error rates down to {estimate.error_rate.min():.3g}. "
                "Make it smooth there, or pass a lower initial=."
            )
        return gradient.mean(1, keepdims=True) if self.shared else gradient


@lru_cache(maxsize=16)
def _kernel(machine: Machine, layout: Layout, rest: Any) -> Any:
    def sums(arrays: Smooth, parameters: jax.Array, first: jax.Array) -> tuple[jax.Array, jax.Array]:
        smooth, trial = devices.join(arrays, rest), first + jnp.arange(layout.lanes, dtype=jnp.uint32)
        return own_slopes(lambda x: tile_sums(smooth, x, trial, jnp.float32(1), layout.block, None), parameters)

    # Each device has a stack of one; vmap would turn the loop's test into a mask over its whole state.
    return machine.compile(
        lambda *stack: jax.tree.map(lambda leaf: leaf[None], sums(*jax.tree.map(lambda leaf: leaf[0], stack)))
    )


@jax.jit
def _figures(sums: jax.Array, slopes: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(lambda slope: jax.jvp(figures, (sums,), (slope,)), out_axes=(None, 0))(slopes)


@eqx.filter_jit
def _loss_slopes(criterion: Criterion, error_rate: Any, time: Any) -> tuple[jax.Array, jax.Array]:
    return jax.grad(lambda *values: criterion._loss(*values).sum(), argnums=(0, 1))(error_rate, time)


def value_and_se(
    criterion: Criterion, error_rate: Any, time: Any, error_se: Any, time_se: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The two errors are added, which holds whatever their correlation."""
    by_error, by_time = (
        (1, 0) if isinstance(criterion, Wald) else map(np.abs, _loss_slopes(criterion, error_rate, time))
    )
    return np.asarray(criterion(error_rate, time), float), by_error * error_se + by_time * time_se
