"""Compiles the kernels, and spreads a stack of jobs over every device of every host."""

import os
import threading
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding
from jaxtyping import PyTree

from . import lanes
from .decisions import Readout
from .lanes import Job, Layout, Reader, Underway
from .process import Shape
from .tuning import CPU, Tuning, for_accelerator

# For a device that does not say: less than any card in use has.
_UNTOLD_MEMORY = 2**32


class Machine(NamedTuple):
    devices: tuple[Any, ...]
    memory: int | None = None
    """The bytes that JAX may use on each accelerator; None on a CPU."""

    @classmethod
    def current(cls) -> "Machine":
        """Every device, unless `jax.default_device` names one."""
        chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
        devices = tuple(jax.devices(chosen)) if chosen is None or isinstance(chosen, str) else (chosen,)
        if devices[0].platform == "cpu":
            return cls(devices)
        local = next(device for device in devices if device.process_index == jax.process_index())
        return cls(devices, (local.memory_stats() or {}).get("bytes_limit", _UNTOLD_MEMORY))

    @property
    def is_cpu(self) -> bool:
        return self.memory is None

    @property
    def speed(self) -> int:
        return self.tuning.speed

    @property
    def threads(self) -> int:
        """One kernel keeps about one core busy, so a lone CPU device is called from a thread for each."""
        if not self.is_cpu or len(self.devices) > 1:
            return 1
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

    @property
    def local(self) -> "Machine":
        """One device of this host, for a small job that no other host need wait for."""
        own = [device for device in self.devices if device.process_index == jax.process_index()]
        return self._replace(devices=tuple(own[:1]))

    @property
    def tuning(self) -> Tuning:
        return CPU if self.memory is None else for_accelerator(self.memory)

    def put(self, stack: PyTree) -> PyTree:
        """Share out a stack of host arrays along its first axis."""
        if len(self.devices) == 1:
            return jax.device_put(stack, self.devices[0])
        return jax.tree.map(lambda v: jax.make_array_from_callback(v.shape, self.sharding, v.__getitem__), stack)

    @property
    def sharding(self) -> Sharding:
        """Of a stack of jobs."""
        if len(self.devices) == 1:
            return SingleDeviceSharding(self.devices[0])
        return NamedSharding(_mesh(self), PartitionSpec("jobs"))

    def get(self, stack: PyTree, tiles: int | None = None) -> PyTree:
        """With `tiles`, only so many are wanted along the second axis."""
        if jax.process_count() == 1 or len(self.devices) == 1:
            whole = tiles is None or self.is_cpu
            return jax.device_get(stack if whole else jax.tree.map(lambda leaf: leaf[:, :tiles], stack))
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(stack, tiled=True)

    def compile(
        self, function: Callable[..., PyTree], shared: int = 0, donate: tuple[int, ...] = (), intricate: bool = False
    ) -> Callable[..., PyTree]:
        """jit a function of stacks. Its first `shared` arguments go whole to every device.

        An `intricate` one has hundreds of small operations, and would be slow to compile.
        """
        if len(self.devices) == 1:
            options = None if not self.is_cpu else _intricate_options() if intricate else _WIDE_OPTIONS
            return jax.jit(function, donate_argnums=donate, compiler_options=options)

        def sharded(*arguments: PyTree) -> PyTree:
            split = PartitionSpec("jobs")
            specs = (PartitionSpec(),) * shared + (split,) * (len(arguments) - shared)
            mapped = jax.shard_map(function, mesh=_mesh(self), in_specs=specs, out_specs=split, check_vma=False)
            return mapped(*arguments)

        return jax.jit(sharded, donate_argnums=donate)


# Host threads already use every core; splitting each small operation again only adds waiting.
_CPU_OPTIONS: dict[str, str | bool] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# In bits. XLA stops at 256 unless asked, and a processor without wider vectors is given its widest. Hundreds of lanes
# fill them; the few rows of an intricate kernel do not.
_WIDE_OPTIONS = _CPU_OPTIONS | {"xla_cpu_prefer_vector_width": 512}
# Threads that ask for one kernel must be given the same object, or each would compile it.
_COMPILING = threading.Lock()


@cache
def _intricate_options() -> dict[str, str | bool]:
    """XLA's older emitters for a CPU compile in half the time. Not every version offers the choice."""
    options = _CPU_OPTIONS | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(jnp.negative).lower(0.0).compile({**options})
    except jax.errors.JaxRuntimeError:
        return _CPU_OPTIONS
    return options


def _mesh(machine: Machine) -> Mesh:
    return Mesh(np.array(machine.devices), ("jobs",))


def split(tree: PyTree) -> tuple[PyTree, PyTree]:
    """A tree's arrays, and a hashable form of all else in it."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return arrays, (tuple(leaves), structure)


def join(arrays: PyTree, rest: PyTree) -> PyTree:
    return eqx.combine(arrays, jax.tree.unflatten(rest[1], rest[0]))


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
