"""Each node as a linear system of a fixed small size, whatever the size of the network.

Node k's response to anything in the past is eₖᵀexp(−M·lag), so the network is projected on a Krylov space that holds
that vector at every lag. The basis is held fixed under differentiation: it changes the law only by the projection's
error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from ..._common.inputs import is_traced, namespace, spread
from ..._common.types import Floats
from ..._engine.operators import each_matrix
from ..._equation.variability import varies
from ..._gaussian.krylov import Krylov, traced_basis
from ..._gaussian.transition import dot
from ..._request.request import Request

DEPTH = 20
# The rough law, whose gap from the fine one stands for the error, leaves out this share of the space.
_LEFT_OUT = 1 / 5
# Nodes at a time: as many as keep one vector for each within a core's cache.
_BLOCK_VALUES = 2**16
# A vector that is shorter than this once the basis is taken out of it was in the basis, but for rounding.
_IN_THE_SPAN = 1e-4
# Stands in for a traced spread of 0, which is divided by.
_NO_SPREAD = 1e-6


class Law(NamedTuple):
    """dy = (drift − matrix·y) dt + dW from `start`, and the evidence is output·y."""

    matrix: Float[Floats, "*rows size size"]
    noise: Float[Floats, "*rows size size"]
    """The covariance of dW in unit time."""
    output: Float[Floats, "*rows size"]
    start: Float[Floats, "*rows size"]
    changes: Float[Floats, "*rows size sections"]
    """What is added to the drift as each section of a schedule begins."""
    scatter: Float[Floats, "*rows size size"] | None = None
    """The covariance of the start, apart from the node's own, which has rows of its own."""
    lumps: Float[Floats, "*rows size size"] | None = None
    """The part of that which is truly uniform."""


def _fixed(values: Floats) -> Floats:
    return lax.stop_gradient(values) if is_traced(values) else values  # pyright: ignore[reportReturnType]


def eigenvectors(stack: Floats) -> Floats:
    """Of symmetric matrices, from the least eigenvalue up."""
    return (np.linalg.eigh(stack) if namespace(stack) is np else each_matrix(jnp.linalg.eigh, stack))[1]


class Projection:
    def __init__(self, request: Request, depth: int = DEPTH) -> None:
        self.request = request
        self.sde = request.sde
        self.size = self.sde.matrix.size
        self.depth = depth if self.size > 1 else 1
        self.traced = is_traced(self.sde.matrix.values)
        self.matrix = self.sde.matrix.dense() if self.traced or self.size <= depth else request.flow.plain
        self.block = self.size if self.traced else max(_BLOCK_VALUES // self.size, 1)
        self._krylov = None if self.traced or self.size <= depth else self._space()

    def _shifts(self) -> tuple[Floats, Floats]:
        """From about the slowest rate of a well-knit network to the fastest."""
        xp = namespace(self.matrix)
        own = xp.abs(_fixed(self.matrix.diagonal()))
        fastest = xp.where(own.max() > 0, own.max(), 1)
        return xp.where(own > 0, own, fastest).min() / self.size**0.5 * (DEPTH / self.depth) ** 4, fastest

    def _space(self) -> Krylov:
        return Krylov(self.matrix.T.tocsr(), *self._shifts(), self.request.flow.leak.min(), np.float32)

    def _basis(self, nodes: Int[np.ndarray, "rows"]) -> Float[Floats, "rows depth states"]:
        if self.size <= self.depth:
            return np.broadcast_to(np.eye(self.depth, self.size), (len(nodes), self.depth, self.size))
        first = np.zeros((len(nodes), self.size))
        first[np.arange(len(nodes)), nodes] = 1
        if self._krylov is None:
            basis = traced_basis(lax.stop_gradient(self.matrix).T, first, self.depth - 1, *self._shifts())
        else:
            basis = self._krylov.basis(first, self.depth - 1)
        # Coupling leaves alone what all nodes share. With that in the space, so does the projection, to the last digit.
        level = np.full(self.size, self.size**-0.5)
        for _ in range(2):
            level = level - dot(dot(basis, level[..., None]).mT, basis)[:, 0]
        return namespace(basis).concatenate([basis, _unit(level)[:, None]], 1)

    def laws(self, nodes: Int[np.ndarray, "rows"]) -> Law:
        """With the rows [nodes, 2]: the fine law, and the rough one."""
        parts = [self._laws(nodes[first : first + self.block]) for first in range(0, len(nodes), self.block)]
        return jax.tree.map(lambda *each: namespace(each).concatenate(each), *parts)

    def _laws(self, nodes: Int[np.ndarray, "rows"]) -> Law:
        sde = self.sde
        basis = self._basis(nodes)
        xp = namespace(basis, sde)
        # A sparse product is quick only with the states first, and a dense one with them last.
        moved = dot(self.matrix.T, basis.reshape(-1, self.size).T.copy()).T.copy()
        matrix = dot(moved.reshape(basis.shape), basis.mT)
        noise = _covariance(basis * sde.noise, sde.correlation)
        # Entries that a small network leaves unused become modes that the node never hears.
        unused = ~basis.any(-1)[..., None] * np.eye(self.depth)
        matrix = matrix + unused * xp.abs(_fixed(matrix)).max((1, 2), keepdims=True) * np.linspace(0.5, 1, self.depth)
        noise = noise + unused * _fixed(noise).max((1, 2), keepdims=True)
        axes = self._axes(_fixed(matrix), basis)

        def turned(matrix: Floats) -> Floats:
            return dot(dot(axes, matrix[:, None]), axes.mT)

        def seen(columns: Floats) -> Floats:
            return dot(axes, dot(basis, columns)[:, None])

        drifts = sde.drifts[..., 0]
        changes = xp.concatenate([drifts[:1], drifts[1:] - drifts[:-1]]).T
        output = dot(axes, basis[np.arange(len(nodes)), :, nodes][:, None, :, None])[..., 0]
        law = Law(turned(matrix), turned(noise), output, seen(sde.start)[..., 0], seen(changes))

        variability = self.request.model.variability
        if variability is None:
            return law
        if varies(variability.start_range) and self.size > 1:
            others = spread(variability.start_range, self.size) * (np.arange(self.size) != nodes[:, None, None])
            # A uniform of width w has the variance w²/12.
            lumps = turned(_covariance(basis * others)) / 12
            law = law._replace(scatter=lumps, lumps=lumps)
        if not varies(variability.drift_sd):
            return law
        sd = spread(variability.drift_sd, self.size)
        if variability.shared_drift:
            return _with_drifts(law, seen(sd[:, None]), np.ones((1, 1)))
        size = _fixed(sd).max() + _NO_SPREAD
        return _with_drifts(law, size * np.eye(self.depth), turned(_covariance(basis * (sd / size))))

    def _axes(self, matrix: Floats, basis: Floats) -> Float[Floats, "rows 2 depth depth"]:
        """For the fine law and the rough. They sort slow directions from fast, so float32 keeps the slow rates."""
        xp = namespace(matrix, basis)
        whole = np.broadcast_to(np.eye(self.depth), matrix.shape)
        part = whole
        if self.size > self.depth:
            kept = np.arange(self.depth) < round(self.depth * (1 - _LEFT_OUT)) - 1
            level = _unit(basis.sum(-1) * ~kept / self.size**0.5)
            part = xp.concatenate([(whole * kept)[:, :-1], level[:, None]], 1)
        axes = xp.stack([whole, part], 1)
        inside = dot(dot(axes, (matrix + matrix.mT)[:, None]), axes.mT)
        return dot(eigenvectors(inside).mT, axes)


def _covariance(effects: Floats, correlation: Floats | None = None) -> Floats:
    return dot(effects if correlation is None else dot(effects, correlation), effects.mT)


def _with_drifts(law: Law, effects: Floats, covariance: Floats) -> Law:
    """With further states that never change: normals of this covariance, which add `effects` to the drift."""
    xp = namespace(law, effects, covariance)
    size, more = effects.shape[-2:]

    def grown(values: Floats, *axes: int) -> Floats:
        return xp.pad(values, [(0, more * (axis - values.ndim in axes)) for axis in range(values.ndim)])

    # They are held as what they add to the evidence, by the time that they outrun the noise. Their rates are then like
    # the others'.
    strength = xp.abs(_fixed(effects)).max((-2, -1), keepdims=True) + _NO_SPREAD
    unit = _fixed(law.noise).max((-2, -1), keepdims=True) / strength
    matrix = grown(law.matrix, -2, -1) - xp.pad(effects / unit, [(0, 0), (0, 0), (0, more), (size, 0)])
    scatter = xp.pad(covariance * unit**2, [(0, 0), (0, 0), (size, 0), (size, 0)])
    lumps = None if law.lumps is None else grown(law.lumps, -2, -1)
    vectors = (grown(law.output, -1), grown(law.start, -1), grown(law.changes, -2))
    return Law(matrix, grown(law.noise, -2, -1), *vectors, scatter if lumps is None else scatter + lumps, lumps)


def _unit(vectors: Floats) -> Floats:
    xp = namespace(vectors)
    length = xp.sqrt((vectors**2).sum(-1, keepdims=True))
    return vectors / xp.where(length > _IN_THE_SPAN, length, xp.inf)
