"""Each node as a linear system of a fixed small size, whatever the size of the network."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ..._base.inputs import namespace, spread
from ..._base.types import Floats, Staged
from ..._gaussian.transition import dot
from ..._models.parameters import varies
from ..._request.request import Request
from .basis import DEPTH, Bases, fixed

# Nodes at a time: as many as keep one vector for each within a core's cache.
_BLOCK_VALUES = 2**16
# Stands in for a traced spread of 0, which is divided by.
_NO_SPREAD = 1e-6


class Law(NamedTuple):
    """dy = (drift − matrix·y) dt + dW from `start`, and the evidence is output·y."""

    matrix: Float[Staged, "*rows size size"]
    noise: Float[Staged, "*rows size size"]
    """The covariance of dW in unit time."""
    output: Float[Staged, "*rows size"]
    start: Float[Staged, "*rows size"]
    changes: Float[Staged, "*rows size sections"]
    """What is added to the drift as each section of a schedule begins."""
    scatter: Float[Staged, "*rows size size"] | None = None
    """The covariance of the start, apart from the node's own, which has rows of its own."""
    lumps: Float[Staged, "*rows size size"] | None = None
    """The part of that which is truly uniform."""


def joined(parts: Sequence[PyTree], axis: int = 0) -> PyTree:
    return jax.tree.map(lambda *each: namespace(each).concatenate(each, axis), *parts)


def picked(rows: PyTree, places: Any) -> PyTree:
    return jax.tree.map(lambda each: each[places], rows)


class Projection:
    def __init__(self, request: Request, depth: int = DEPTH, for_slopes: bool = False) -> None:
        """`for_slopes` in the matrix takes a larger basis."""
        self.request = request
        self.sde = request.sde
        self.bases = Bases(request, depth, for_slopes)
        self.size = self.bases.size
        self.depth = self.bases.depth
        self._kept: dict[int, Law] = {}
        self._block = self.size if self.bases.traced else max(_BLOCK_VALUES // self.size, 1)

    def blocks(self, nodes: Int[np.ndarray, "rows"]) -> list[np.ndarray]:
        return np.split(nodes, np.arange(self._block, len(nodes), self._block))

    def laws(self, nodes: Int[np.ndarray, "rows"]) -> Law:
        """With the rows [nodes, 2]: the fine law, and the rough one. A search's are kept, for its next thresholds."""
        if not self.request.purpose.repeated:
            return joined([self.framed(block)[0] for block in self.blocks(nodes)])
        missing = np.setdiff1d(nodes, list(self._kept))
        for block in self.blocks(missing) if len(missing) else ():
            law = self.framed(block)[0]
            self._kept |= {node: picked(law, [place]) for place, node in enumerate(block.tolist())}
        return joined([self._kept[node] for node in nodes.tolist()])

    def framed(self, nodes: Int[np.ndarray, "rows"]) -> tuple[Law, Float[Floats, "rows depth states"]]:
        """The laws of one block, and the directions in which the fine ones are held."""
        sde = self.sde
        basis = self.bases.of(nodes)
        xp = namespace(basis, sde)
        # A sparse product is quick only with the states first, and a dense one with them last.
        moved = dot(self.bases.matrix.T, basis.reshape(-1, self.size).T.copy()).T.copy()
        matrix = dot(moved.reshape(basis.shape), basis.mT)
        noise = _covariance(basis * sde.noise, sde.correlation)
        # Entries that a small network leaves unused become modes that the node never hears.
        unused = xp.all(basis == 0, -1)[..., None] * np.eye(self.depth)
        matrix = matrix + unused * xp.abs(fixed(matrix)).max((1, 2), keepdims=True) * np.linspace(0.5, 1, self.depth)
        noise = noise + unused * fixed(noise).max((1, 2), keepdims=True)
        axes = self.bases.axes(fixed(matrix), basis)

        def turned(matrix: Floats) -> Floats:
            return dot(dot(axes, matrix[:, None]), axes.mT)

        def seen(columns: Floats) -> Floats:
            return dot(axes, dot(basis, columns)[:, None])

        drifts = sde.drifts[..., 0]
        changes = xp.concatenate([drifts[:1], drifts[1:] - drifts[:-1]]).T
        output = dot(axes, basis[np.arange(len(nodes)), :, nodes][:, None, :, None])[..., 0]
        law = Law(turned(matrix), turned(noise), output, seen(sde.start)[..., 0], seen(changes))
        frames = dot(axes[:, 0], basis)

        variability = self.request.model.variability
        if variability is None:
            return law, frames
        if varies(variability.start_range) and self.size > 1:
            others = spread(variability.start_range, self.size) * (np.arange(self.size) != nodes[:, None, None])
            # A uniform of width w has the variance w²/12.
            lumps = turned(_covariance(basis * others)) / 12
            law = law._replace(scatter=lumps, lumps=lumps)
        if not varies(variability.drift_sd):
            return law, frames
        sd = spread(variability.drift_sd, self.size)
        if variability.shared_drift:
            return _with_drifts(law, seen(sd[:, None]), np.ones((1, 1))), frames
        size = fixed(sd).max() + _NO_SPREAD
        return _with_drifts(law, size * np.eye(self.depth), turned(_covariance(basis * (sd / size)))), frames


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
    strength = xp.abs(fixed(effects)).max((-2, -1), keepdims=True) + _NO_SPREAD
    unit = fixed(law.noise).max((-2, -1), keepdims=True) / strength
    matrix = grown(law.matrix, -2, -1) - xp.pad(effects / unit, [(0, 0), (0, 0), (0, more), (size, 0)])
    scatter = xp.pad(covariance * unit**2, [(0, 0), (0, 0), (size, 0), (size, 0)])
    lumps = None if law.lumps is None else grown(law.lumps, -2, -1)
    vectors = (grown(law.output, -1), grown(law.start, -1), grown(law.changes, -2))
    return Law(matrix, grown(law.noise, -2, -1), *vectors, scatter if lumps is None else scatter + lumps, lumps)
