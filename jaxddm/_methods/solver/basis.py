"""For each node, an orthonormal basis of the few directions of the network's state that it hears.

Node k's response to anything in the past is eₖᵀexp(−M·lag), so a Krylov space that holds that vector at every lag gives
its whole law. A change of M acts between that response and the state. For slopes in M, the basis must therefore hold
the state too: its mean, and its covariance with the node. With both, it may be held fixed under differentiation.
"""

from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from ..._base.arrays import each_matrix
from ..._base.inputs import is_traced, namespace, spread
from ..._base.types import Floats, Staged
from ..._gaussian.krylov import Krylov, outside, resolvents, traced_basis
from ..._gaussian.transition import dot
from ..._models.parameters import varies
from ..._request.request import Request

DEPTH = 20
# So many more vectors hold the state. The slopes of the mean and the variance are then within 1%, or 5% under both
# heavy weights and unequal noise; with 12 they can be half off (`tests/solver/test_basis.py`).
_FOR_SLOPES = 28
# The rough law, whose gap from the fine one stands for the error, leaves out this share of the Krylov space.
_LEFT_OUT = 1 / 5
# A vector that is shorter than this once the basis is taken out of it was in the basis, but for rounding.
_IN_THE_SPAN = 1e-4
# Of unit vectors that are all but dependent, a mixture with a smaller square than this is dropped.
_DEPENDENT = 0.1


def fixed(values: Floats) -> Floats:
    return lax.stop_gradient(values) if is_traced(values) else values  # pyright: ignore[reportReturnType]


def eigen(stack: Staged) -> tuple[Staged, Staged]:
    """The values and vectors of symmetric matrices, from the least up. They are not differentiated."""
    return np.linalg.eigh(stack) if namespace(stack) is np else each_matrix(jnp.linalg.eigh, stack)


def _unit(vectors: Floats, least: float = 0.0) -> Floats:
    xp = namespace(vectors)
    length = xp.sqrt((vectors**2).sum(-1, keepdims=True))
    return vectors / xp.where(length > least, length, xp.inf)


class Bases:
    def __init__(self, request: Request, depth: int, for_slopes: bool) -> None:
        """A traced matrix is always `for_slopes`."""
        self.request = request
        matrix = request.sde.matrix
        self.size = matrix.size
        self.traced = is_traced(matrix.values)
        self._krylov_depth = depth
        self._further = _FOR_SLOPES * ((for_slopes or self.traced) and self.size > depth)
        self.depth = depth + self._further if self.size > 1 else 1
        self.is_whole = self.size <= self.depth
        # A trace is compiled for its own size, so it needs no more room than that.
        if self.traced and self._further:
            self.depth = min(self.depth, self.size)
        self.matrix: Staged = matrix.dense() if self.traced or self.is_whole else request.flow.plain

    def _rates(self) -> tuple[Staged, Staged]:
        """From about the slowest of a well-knit network to the fastest. A deeper space reaches slower ones."""
        xp = namespace(self.matrix)
        own = xp.abs(fixed(self.matrix.diagonal()))
        fastest = xp.where(own.max() > 0, own.max(), 1)
        return xp.where(own > 0, own, fastest).min() / self.size**0.5 * (DEPTH / self._krylov_depth) ** 4, fastest

    @cached_property
    def _krylov(self) -> Krylov:
        return Krylov(self.matrix.T.tocsr(), *self._rates(), self.request.flow.leak.min(), np.float32)

    @cached_property
    def _resolvents(self) -> Floats:
        inverses = resolvents(fixed(self.request.sde.matrix.dense()), *self._rates())
        return inverses if self.traced else inverses.astype(np.float32)

    def of(self, nodes: Int[np.ndarray, "rows"]) -> Float[Floats, "rows depth states"]:
        """Vectors that a node has no use for are zero."""
        if self.is_whole:
            return np.broadcast_to(np.eye(self.depth, self.size), (len(nodes), self.depth, self.size))
        first = np.zeros((len(nodes), self.size))
        first[np.arange(len(nodes)), nodes] = 1
        if self.traced:
            basis = traced_basis(fixed(self.matrix), self._resolvents, first, self._krylov_depth - 1)
        else:
            basis = self._krylov.basis(first, self._krylov_depth - 1)
        if self._further:
            states = self._states(nodes)
            # In two turns, since float32's squares hide all that is under 10⁻³ of the largest. Far from a leader the
            # mean is that small, and its differences set the slopes there.
            for _ in range(2):
                basis = namespace(basis, states).concatenate([basis, _leading(basis, states, self._further // 2)], 1)
        # Coupling leaves alone what all nodes share. With that in the space, so does the projection, to the last digit.
        level = outside(basis, np.full((1, 1, self.size), self.size**-0.5))
        return namespace(basis).concatenate([basis, _unit(level, _IN_THE_SPAN)], 1)

    def _states(self, nodes: Int[np.ndarray, "rows"]) -> Float[Floats, "rows count states"]:
        """Sums of resolvents stand for exp(−M·lag), on each side of whatever varies, and after whatever drives."""
        sde = self.request.sde
        inverses = self._resolvents
        variances = [sde.noise**2]
        drives = [*sde.drifts[..., 0], sde.start[:, 0]]
        if (variability := self.request.model.variability) is not None:
            sizes = [
                spread(each, self.size) for each in (variability.drift_sd, variability.start_range) if varies(each)
            ]
            variances += [each**2 for each in sizes]
            drives += sizes
        xp = namespace(inverses, variances, drives)

        def later(vectors: Floats) -> Floats:
            flat = _unit(fixed(vectors)).astype(inverses.dtype).reshape(-1, self.size)
            found = xp.concatenate([flat[None], dot(flat, inverses.mT)]).reshape(-1, *vectors.shape)
            return _unit(found).swapaxes(0, 1).reshape(len(vectors), -1, self.size)

        heard = xp.concatenate([(np.arange(self.size) == nodes[:, None])[None], inverses[:, nodes]]).swapaxes(0, 1)
        covariances = later(xp.concatenate([heard * each for each in variances], 1))
        # Each drive counts as much as all of one variance's vectors.
        means = later(xp.stack(drives)[None]) * heard.shape[1] ** 0.5
        return xp.concatenate([covariances, xp.broadcast_to(means, (len(nodes), *means.shape[1:]))], 1)

    def axes(self, matrix: Floats, basis: Floats) -> Float[Floats, "rows 2 depth depth"]:
        """For the fine law and the rough. They sort slow directions from fast, so float32 keeps the slow rates."""
        xp = namespace(matrix, basis)
        whole = np.broadcast_to(np.eye(self.depth), matrix.shape)
        part = whole
        if not self.is_whole:
            kept = np.arange(self.depth) < round(self._krylov_depth * (1 - _LEFT_OUT)) - 1
            level = _unit(basis.sum(-1) * ~kept / self.size**0.5, _IN_THE_SPAN)
            part = xp.concatenate([(whole * kept)[:, :-1], level[:, None]], 1)
        axes = xp.stack([whole, part], 1)
        inside = dot(dot(axes, (matrix + matrix.mT)[:, None]), axes.mT)
        return dot(eigen(inside)[1].mT, axes)


def _leading(basis: Floats, vectors: Floats, count: int) -> Float[Floats, "rows count states"]:
    """Orthonormal directions that hold the most of what the basis leaves of these vectors."""
    xp = namespace(basis, vectors)
    left = outside(basis, vectors)
    chosen = dot(eigen(dot(left, left.mT))[1][..., -count:].mT, left)
    # The least of them may be mere rounding, and then is orthogonal to nothing.
    chosen = outside(basis, _unit(chosen))
    squares, mixtures = eigen(dot(chosen, chosen.mT))
    return dot(mixtures.mT, chosen) / xp.sqrt(xp.where(squares > _DEPENDENT, squares, xp.inf))[..., None]
