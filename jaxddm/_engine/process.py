"""What the engine asks of a method's kernel: to begin trials, and to advance them."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree, UInt32

from .._base.devices import Shape
from .segment import Lanes


class Walk(NamedTuple):
    """Trials under way, one in each lane."""

    state: PyTree
    clock: Lanes
    age: UInt32[Array, "lanes"]
    """Steps taken, which number the noise. Steps may differ in length, so this is not the clock."""
    record: PyTree


class Trace(NamedTuple):
    """The end of each step. XLA drops whatever the caller does not keep."""

    clock: Float[Array, "steps lanes"]
    evidence: Float[Array, "steps states channels lanes"]
    record: PyTree


class Process(eqx.Module):
    """Everything that decides what happens in trial i."""

    key: eqx.AbstractVar[UInt32[Array, "2"]]
    horizon: eqx.AbstractVar[Float[Array, ""]]
    """The time at which a trial is cut off."""
    shape: eqx.AbstractVar[Shape]

    @abstractmethod
    def path_keys(self) -> PyTree:
        """For `advance`. They are derived once, outside the loops."""

    @abstractmethod
    def begin(self, trial: UInt32[Array, "lanes"], record: PyTree) -> Walk: ...

    @abstractmethod
    def advance(
        self,
        recorder: PyTree,
        keys: PyTree,
        trial: UInt32[Array, "lanes"],
        walk: Walk,
        steps: int,
        unroll: bool = False,
    ) -> tuple[Walk, Trace]:
        """Take `steps` steps. To `unroll` them is for an accelerator, where they then fuse."""

    def own_delay(self, trial: UInt32[Array, "trials"]) -> Float[Array, "nodes trials"] | None:
        """What each trial adds to the non-decision time."""
        return None


def scan_steps(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], carry: PyTree, steps: int, unroll: bool
) -> tuple[PyTree, PyTree]:
    """Unrolled, each step's index is a constant from the start; XLA would leave it to kernels of its own."""
    if not unroll:
        return lax.scan(step, carry, jnp.arange(steps, dtype=jnp.uint32))
    kept = []
    for index in np.arange(steps, dtype=np.uint32):
        carry, result = step(carry, index)
        kept.append(result)
    return carry, jax.tree.map(lambda *leaves: jnp.stack(leaves), *kept)
