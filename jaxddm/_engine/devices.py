"""Compiles the kernels, and spreads a stack of jobs over every device of every host."""

import threading
from collections.abc import Callable, Sequence
from functools import lru_cache
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base.arrays import join, split
from .._base.devices import Layout, Machine, Shape
from .._stepping.process import Readout
from . import lanes
from .lanes import Job, Reader, Underway

# Threads that ask for one kernel must be given the same object, or each would compile it.
_COMPILING = threading.Lock()


class Kind(NamedTuple):
    """All that is compiled in: a job's structure and sizes, any function of the user's, and how outcomes are read."""

    structure: PyTree
    rest: PyTree
    sizes: tuple[tuple[int, ...], ...]
    shape: Shape
    read: Reader

    def build(self, leaves: Sequence[PyTree]) -> tuple[Job, Readout]:
        arrays, readout = jax.tree.unflatten(self.structure, leaves)
        return join(arrays, self.rest), readout


def flatten(job: Job, readout: Readout, read: Reader, stacked: bool = False) -> tuple[Kind, list[np.ndarray]]:
    arrays, rest = split(job)
    leaves, structure = jax.tree.flatten((arrays, readout))
    leaves = list(map(np.asarray, leaves))
    return Kind(structure, rest, tuple(leaf.shape[stacked:] for leaf in leaves), job.process.shape, read), leaves


class Kernel(NamedTuple):
    run: Callable[..., tuple[Underway, jax.Array, PyTree]]
    """Advances a stack of jobs and, once they are finished, reads their outcomes."""
    start: Callable[[], Underway]
    """Makes a stack's progress, on the devices."""


def kernel(machine: Machine, layout: Layout, kind: Kind, leaves: Sequence[np.ndarray], width: int) -> Kernel:
    """For stacks of `width` jobs like the one whose `leaves` these are."""
    with _COMPILING:
        return _kernel(machine, layout, kind, tuple(leaf.dtype for leaf in leaves), width)


@lru_cache(maxsize=128)
def _kernel(machine: Machine, layout: Layout, kind: Kind, types: tuple[np.dtype, ...], width: int) -> Kernel:
    def run(blocks: jax.Array, turns: jax.Array, leaves: list[jax.Array], ranges: PyTree, progress: Underway) -> PyTree:
        jobs, readouts = kind.build(leaves)
        jobs = Job(jobs.process, jobs.recorder, *ranges)
        progress = lanes.run(jobs, progress, blocks, turns, layout)
        return progress, lanes.unfinished(jobs, progress), lanes.read_tiles(kind.read, jobs, readouts, progress, layout)

    leaves = list(map(jax.ShapeDtypeStruct, kind.sizes, types))
    shapes = jax.eval_shape(lambda leaves: lanes.idle(kind.build(leaves)[0], layout), leaves)

    def zeros(xp: ModuleType) -> Underway:
        return jax.tree.map(lambda leaf: xp.zeros((width, *leaf.shape), leaf.dtype), shapes)

    # On a CPU the host's zeros are the device's, and cost nothing until they are touched.
    start = (
        (lambda: machine.put(zeros(np)))
        if machine.is_cpu
        else jax.jit(lambda: zeros(jnp), out_shardings=machine.sharding)
    )
    return Kernel(machine.compile(run, shared=2, donate=(4,)), start)
