"""Smooth estimates, for `surrogate`: each step takes its share, survival × crossing chance, of a node's decision.

That is the mean, over the uniform, of what `FirstPassage` would record. So the estimates have the same means as a
simulation's, and for given noise they are continuous in every parameter, which lets JAX differentiate them.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._base.arrays import once_only
from ..._base.devices import Layout
from ..._engine.boundary import Cells, Crossing
from ..._engine.decisions import Readout
from ..._engine.levels import FixedLevels
from ..._engine.pool import Pool
from ..._engine.process import Walk
from ..._engine.recorders import Recorder
from ..._engine.segment import Segment
from .kernel import JointProcess

# Once no lane has more survival than this, the rest of the horizon changes nothing in float32.
_SPENT = 1e-9


# A control variate is fitted to no fewer trials, or the fit's own noise would add more than it took away.
_FEWEST_CONTROLLED = 100


class TrialSums(NamedTuple):
    trials: Float[Array, "nodes"]
    undecided: Float[Array, "nodes"]
    error: Float[Array, "nodes"]
    time: Float[Array, "nodes"]
    control: Float[Array, "nodes"]
    time_by_control: Float[Array, "nodes"]
    control_squared: Float[Array, "nodes"]


class Ledger(NamedTuple):
    survival: Cells
    error: Cells
    time: Cells
    control: Cells


class Shares(Recorder):
    readout: Readout
    pool: Pool | None
    horizon: Float[Array, ""]

    def update(self, record: Ledger, segment: Segment, crossing: Crossing) -> Ledger:
        survival = jnp.where(segment.clock < self.horizon, record.survival, 0)
        share = survival * (1 - crossing.survival)
        error = (crossing.choice != self.readout.correct).astype(jnp.float32)
        control = record.control
        if self.pool is not None:
            pooled = self.pool(segment)[: share.shape[1]]
            error = jnp.where(
                self.readout.posterior, jax.nn.sigmoid(self.readout.error_odds(crossing.choice, pooled)), error
            )
            # Stopping what is left at the horizon keeps the control's mean at exactly zero.
            stopped = jnp.where(segment.clock + 1 < self.horizon, share, survival)
            control = control + stopped * self.readout.control(pooled, segment.clock)
        time = record.time + share * (segment.clock + segment.span / 2)
        return Ledger(record.survival - share, record.error + share * error, time, control)


class Smooth(eqx.Module):
    """A process whose fixed thresholds, if it has them, are `origin` + `slopes`·x for parameters x."""

    process: JointProcess
    shares: Shares
    origin: Float[Array, "sides nodes"]
    slopes: Float[Array, "sides parameters nodes"]

    def at(self, parameters: Float[Array, "parameters nodes"]) -> JointProcess:
        if not len(parameters):
            return self.process
        values = self.origin + (self.slopes * parameters).sum(1)
        return eqx.tree_at(lambda p: p.boundary.levels, self.process, FixedLevels(values[:, None, :, None]))


def tile_sums(smooth: Smooth, parameters: Array, trial: Array, counted: Array, block: int, steps: int) -> TrialSums:
    """Sums over one trial in each lane, of at most `steps` steps.

    The loop has two levels, so that reverse mode keeps only about the square root of the horizon in memory.
    """
    process = smooth.at(parameters)
    shares = smooth.shares
    zeros = jnp.zeros((1, process.shape.nodes, len(trial)), jnp.float32)
    walk = process.begin(trial, Ledger(zeros + 1, zeros, zeros, zeros))
    keys = process.path_keys()
    inner = max(round(math.sqrt(steps) / 2 / block), 1)

    def blocks(walk: Walk) -> Walk:
        return lax.scan(
            lambda walk, _: (process.advance(shares, keys, trial, walk, block)[0], None), walk, length=inner
        )[0]

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def stretch(walk: Walk, _: None) -> tuple[Walk, None]:
        # Under vmap a condition for each member would make all of them take every step.
        going = unvmap_any((walk.record.survival.max() > _SPENT) & (walk.clock[0] < process.horizon))
        return lax.cond(going, blocks, lambda walk: walk, walk), None

    walk = lax.scan(stretch, walk, length=math.ceil(steps / (inner * block)))[0]
    survival, error, time, control = (part[0] for part in walk.record)
    terms = [zeros[0] + 1, survival, error, time, control, time * control, control * control]
    return TrialSums(*(jnp.stack(terms) * counted).sum(-1))


def _estimates(sums: TrialSums) -> Float[Array, "3 nodes"]:
    """The error rate and the mean time in steps, both over decided probability, and the undecided share."""
    _, undecided, error, time, control, product, square = (each / sums.trials for each in sums)
    variance = square - control**2
    usable = (variance > 1e-12) & (sums.trials >= _FEWEST_CONTROLLED)
    time = time - jnp.where(usable, (product - time * control) / jnp.where(usable, variance, 1), 0) * control
    decided = jnp.maximum(1 - undecided, 1e-6)
    return jnp.stack([error / decided, time / decided, undecided])


def own_slopes(function: PyTree, parameters: Array) -> tuple[Array, Array]:
    """A function's value, [..., nodes], and each node's derivatives in its own parameters, [parameters, ..., nodes].

    Nodes do not react to each other's decisions, so one forward pass moves every node's threshold at once.
    """
    basis = jnp.eye(len(parameters), dtype=jnp.float32)[..., None] * jnp.ones_like(parameters)
    return jax.vmap(lambda tangent: jax.jvp(function, (parameters,), (tangent,)), out_axes=(None, 0))(basis)


def _plain(parameters: Array, smooth: Smooth, trials: int, steps: int, layout: Layout) -> Array:
    tiles = math.ceil(trials / layout.lanes)
    # In whole vectors of eight floats.
    lanes = math.ceil(trials / tiles / 8) * 8

    def tile(trial: Array) -> TrialSums:
        return tile_sums(smooth, parameters, trial, (trial < trials).astype(jnp.float32), layout.block, steps)

    numbers = jnp.arange(tiles * lanes, dtype=jnp.uint32).reshape(tiles, lanes)
    return _estimates(TrialSums(*(each.sum(0) for each in lax.map(tile, numbers))))


@eqx.filter_custom_jvp
def _differentiable(parameters: Array, smooth: Smooth, **sizes: PyTree) -> Array:
    return _plain(parameters, smooth, **sizes)


# A step's chance of crossing has a kink where its end meets the threshold. The first derivative jumps there, and
# those jumps are a part of the second that no path shows.
_NO_SECOND = (
    "The surrogate has no second derivatives: its paths have kinks, so jax.hessian, or grad of grad, would be "
    "wrong. Take differences of its first derivative, with one key and dt, over a few per cent of the parameter."
)


@_differentiable.def_jvp
def _(primals: PyTree, tangents: PyTree, **sizes: PyTree) -> tuple[Array, Array]:
    """If only the thresholds vary, the Jacobian is diagonal, and both modes get it from one forward pass."""
    parameters, smooth = primals = once_only(primals, _NO_SECOND)
    if jax.tree.leaves(tangents[1]):
        return eqx.filter_jvp(lambda *values: _plain(*values, **sizes), primals, tangents)
    value, slopes = own_slopes(lambda x: _plain(x, smooth, **sizes), parameters)
    return value, (slopes * tangents[0][:, None]).sum(0)


@eqx.filter_jit
def expected(parameters: Array, smooth: Smooth, trials: int, steps: int, layout: Layout) -> Float[Array, "3 nodes"]:
    """`_estimates` of the first `trials` trials, differentiable in every array."""
    return _differentiable(parameters, smooth, trials=trials, steps=steps, layout=layout)
