"""Assembles the engine's process for a model and a step."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._engine.boundary import Boundary, Bridge, Deadline, TwoSided
from .._engine.dynamics import Bend, Dynamics, LinearStep, Piecewise
from .._engine.estimators import Readout
from .._engine.gossip import GossipStep
from .._engine.heun import HeunStep, LinearSlope, UserSlope
from .._engine.ladder import Ladder, Peak
from .._engine.lanes import Job
from .._engine.levels import FixedLevels, MovingLevels
from .._engine.loop import Process, Shape
from .._engine.operators import Pool
from .._engine.race import Race
from .._engine.variation import Variation
from .._inputs import Values, namespace
from .._models.base import SDE, Conserved, Model, spread
from .._models.flow import Flow, dot
from .._models.thresholds import Thresholds
from .._models.variability import changes_paths
from . import matrices
from .pushes import Pushes
from .step import Step


class Assembly:
    """Converts a model to the engine's units.

    With `size`, isolated nodes that decide at once are added up to that number, so that graphs of
    several sizes share a kernel. They change no other node's path.
    """

    def __init__(self, model: Model, sde: SDE, flow: Flow, step: Step, size: int | None = None) -> None:
        self.model, self.sde, self.flow, self.step = model, sde, flow, step
        self.nodes = len(model.nodes)
        self.extra = 0 if size is None else size - self.nodes
        self.unit = sde.noise * step.dt**0.5

    def process(self, thresholds: Thresholds | None, key: Values, halved: bool | None = None) -> Process:
        """Without thresholds, every node chooses at the horizon. `halved` is as in a `Process`."""
        dynamics, bridge = self._dynamics()
        count = 1 if thresholds is None else thresholds.initial.shape[1]
        shape = Shape(count, self.nodes + self.extra, self.flow.size + self.extra, self.sde.drift.shape[1])
        parts = (
            dynamics,
            self._boundary(thresholds, bridge),
            self._variation(),
            key,
            _scalar(self.step.horizon),
            shape,
        )
        flag: Any = None if halved is None else np.asarray(halved, np.uint32)
        return single(Process(*parts, flag))

    def with_ladder(self, job: Job, thresholds: Thresholds) -> Job:
        """The same job, with its fixed and symmetric thresholds as a ladder."""
        assert isinstance(job.process, Process)
        unit, boundary = self.unit[: self.nodes], job.process.boundary
        assert isinstance(boundary, TwoSided) and boundary.bridge is not None
        levels = self._padded(thresholds.initial[0] / unit, axis=1)[..., None]
        places = levels.argsort(0).argsort(0) if (np.diff(levels, axis=0) < 0).any() else None
        levels = np.sort(levels, 0)
        gaps = np.diff(levels, axis=0)
        density = 1 / np.maximum(gaps.mean(0), 1e-30) if np.allclose(gaps, gaps.mean(0), 1e-6, 0) else None
        arrays: Any = (levels, density, places, job.process.horizon)
        ladder = single(Ladder(job.recorder.pool, *arrays))
        peak = single(Peak(boundary.bridge, self._column(self.sde.start[: self.nodes, 0] / unit)))
        return eqx.tree_at(lambda job: (job.process.boundary, job.recorder), job, (peak, ladder))

    def pool(self, conserved: Conserved | None) -> Pool | None:
        if conserved is None:
            return None
        component: Any = self._padded(conserved.component) if conserved.component.any() else None
        return single(Pool(self._padded(self._pool_weights(conserved)), component))

    def readout(
        self, conserved: Conserved | None, correct: Values, posterior: Values, quorums: tuple[int, ...] = ()
    ) -> Readout:
        dt, variability = self.step.dt, self.model.variability
        drift = variance = np.ones(self.nodes)
        if conserved is not None:
            weights, component = self._pool_weights(conserved), conserved.component
            shared = weights if self.sde.correlation is None else dot(self.sde.correlation, weights)
            drift = _total(weights * self.flow.drifts[0, :, 0] * dt**0.5, component)[: self.nodes]
            variance = _total(weights * shared, component)[: self.nodes]
        varies = variability is not None and bool(np.any(variability.non_decision_range))
        return single(
            Readout(
                correct=self._column(correct),
                moment=np.asarray(1.0 if self.step.scheme == "euler" else 0.5),  # pyright: ignore
                delay=self._column(self.model.non_decision / dt),
                delay_range=self._column(variability.non_decision_range / dt) if variability and varies else None,
                pooled_drift=self._column(drift),
                evidence=self._column(2 * abs(drift) / variance),
                posterior=self._padded(posterior, axis=1)[..., None],
                quorums=quorums,
            )
        )

    def _pool_weights(self, conserved: Conserved) -> Values:
        """Scaled by each component's noise, so that the sums stay of the order of the states."""
        weights = conserved.weights * self.sde.noise
        return weights / _total(abs(weights), conserved.component)

    def _padded(self, values: Values, axis: int = 0, fill: float = 0) -> Values:
        widths = [(0, self.extra if index == axis else 0) for index in range(values.ndim)]
        return namespace(values).pad(values, widths, constant_values=fill) if self.extra else values

    def _column(self, values: Values, fill: float = 0) -> Values:
        return self._padded(spread(values, self.nodes), fill=fill)[:, None]

    def _dynamics(self) -> tuple[Dynamics, Bridge | None]:
        sde, flow, step = self.sde, self.flow, self.step
        dt = _scalar(step.dt)
        plain = None if step.scheme == "euler" else self._bridge(np.ones(flow.size), np.zeros(flow.size))
        if sde.exchanges is not None:
            listeners, speakers, rates, share, mutual = sde.exchanges
            states = (sde.drift * dt / self.unit[:, None], sde.start, self.unit[:, None])
            rest: Any = (
                np.cumsum(rates * dt),
                np.array([share, share * mutual]),
                _scalar(step.horizon),
            )
            return GossipStep(*(value[..., None] for value in states), listeners, speakers, *rest), plain  # pyright: ignore
        corrected = step.scheme == "heun"
        if sde.field is not None:
            jumps = np.array(sde.jumps) / dt if sde.jumps and corrected else None
            return HeunStep(UserSlope(sde.field, sde.start, self.unit[:, None], dt), None, jumps, corrected), plain
        pushes = Pushes(flow, step.dt)
        if step.sparse and step.scheme != "reversible":
            slope = LinearSlope(matrices.as_sparse(flow.sparse * step.dt))
            return HeunStep(slope, Piecewise(pushes.edges, pushes.averaged()), None, corrected), plain
        if step.sparse:
            return self._linear(matrices.from_polynomials(flow, step.dt, min(step.tolerance, 0.01)), pushes)
        form = {"reversible": matrices.from_spectrum, "euler": matrices.from_euler}
        return self._linear(form.get(step.scheme, matrices.from_conditioning)(flow, step.dt), pushes)

    def _linear(self, step: matrices.StepMatrices, pushes: Pushes) -> tuple[Dynamics, Bridge | None]:
        varies = changes_paths(self.model.variability)

        def operator(matrix: Any) -> Any:
            return None if matrix is None else matrices.as_operator(matrix, self.flow.size + self.extra)

        def piecewise(values: Values) -> Piecewise:
            return Piecewise(pushes.edges, self._padded(values, axis=1))

        push, bend, bridge = pushes.averaged(), None, None
        if step.even is not None:
            push, sag = pushes.exact(step.integral, step.drift_sag, step.even, step.odd)
            bend = Bend(
                operator(step.even), operator(step.odd), piecewise(sag), operator(step.drift_sag) if varies else None
            )
            bridge = self._bridge(step.variance, step.pull)
        parts = (operator(step.decay), piecewise(push), operator(step.mix), operator(step.integral) if varies else None)
        return LinearStep(*parts, bend, self.flow.may_grow), bridge

    def _bridge(self, variance: Values, pull: Values) -> Bridge:
        variance, pull = variance[: self.nodes], pull[: self.nodes]
        return Bridge(self._column(1 / variance, fill=1), self._column(pull))

    def _boundary(self, thresholds: Thresholds | None, bridge: Bridge | None) -> Boundary:
        start, unit = self.sde.start[: self.nodes], self.unit[: self.nodes, None]
        offsets = self._padded(start / unit)[..., None]
        if thresholds is None:
            return Deadline(_scalar(self.step.horizon), offsets)
        origin = np.zeros((self.nodes, 1)) if self.sde.is_race else start
        if thresholds.moving is None:
            levels = FixedLevels(self._padded((thresholds.initial[..., None] - origin) / unit, axis=2))
        else:
            levels = MovingLevels(thresholds.moving, origin, unit, _scalar(self.step.dt))
        return Race(levels, bridge, offsets) if self.sde.is_race else TwoSided(levels, bridge)

    def _variation(self) -> Variation | None:
        variability = self.model.variability
        if variability is None or not changes_paths(variability):
            return None
        sizes = (variability.drift_sd * self.step.dt / self.unit, variability.start_range / self.unit)
        drift_sd, start_range = (self._column(size)[..., None] for size in sizes)
        return Variation(drift_sd, start_range, variability.shared_drift)


def _scalar(value: Values) -> Values:
    return namespace(value).asarray(value, float)


def _total(values: Values, component: np.ndarray) -> Values:
    """For each state, the sum over its component."""
    if namespace(values) is np:
        return np.bincount(component, values)[component]
    return jax.ops.segment_sum(values, component, int(component.max()) + 1)[component]


def single(tree: Any) -> Any:
    """The same tree in 32 bits, whether or not JAX has 64 turned on."""
    narrow: dict[str, Callable[..., Any]] = {"f": np.float32, "i": np.int32}

    def convert(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or getattr(leaf.dtype, "kind", "") not in narrow:
            return leaf
        return namespace(leaf).asarray(leaf).astype(narrow[leaf.dtype.kind])

    return jax.tree.map(convert, tree)
