"""The solver's one kernel: a block of rows, solved twice, and checked."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._base.arrays import join, once_only, split
from .._base.devices import Machine
from .._base.interrupts import thread_pool
from .._base.types import Floats, Staged
from .._results.solution import Passages
from .outcome import Outcome, Status, densities_of, outcome_of, status_of, step_error, worth_reporting
from .problem import Functions, Problem, Rows, problem_of
from .projection import joined, picked
from .volterra import Integration, integrate


class Sizes(NamedTuple):
    """What is compiled in."""

    modes: int
    steps: int
    """The most that a row may take."""
    gap: float
    """How far apart the two runs may be. The error falls as the square of the step, so a third of that is left."""


def _passages(problem: Problem, run: Integration, outcome: Outcome) -> Passages:
    sides = (outcome.wanted.T, outcome.log_chance.T, outcome.time.T)
    return Passages(*sides, outcome.undecided, densities_of(problem, run, outcome))


def checked(
    rows: Rows, functions: Functions, fineness: Float[Array, "rows"], sizes: Sizes
) -> tuple[Passages, Int[Array, "rows"]]:
    """Also each row's `Status`. The check is a run with steps twice as long."""
    problem = problem_of(rows, functions, sizes.modes)

    def solve(share: Array) -> tuple[Integration, Outcome]:
        run = integrate(problem, share * fineness, sizes.steps, reversible=False)
        return run, outcome_of(problem, run)

    both = lax.map(solve, np.array([0.5, 1], fineness.dtype))
    (_, coarse), (run, fine) = (jax.tree.map(lambda each, index=index: each[index], both) for index in (0, 1))
    fine = fine._replace(wanted=worth_reporting(coarse, fine))
    lumps = None if rows.law.lumps is None else rows.law.lumps[:, 0]
    status = status_of(problem, run, fine, step_error(coarse, fine) < sizes.gap, lumps)
    return _passages(problem, run, fine), status


def differentiable(rows: Rows, functions: Functions, fineness: Array, sizes: Sizes) -> Passages:
    """The finer run alone, in loops that can be reversed."""
    problem = problem_of(rows, functions, sizes.modes)
    run = integrate(problem, fineness, sizes.steps, reversible=True)
    return _passages(problem, run, outcome_of(problem, run))


# Sends any number of rows through the kernel, a block at a time, and again with shorter steps where they are needed.
#
# Known values go block by block from the host, so every graph shares one compiled kernel. Traced ones take the same
# steps as one program.

_REFINEMENTS = 2
_NO_SECOND = (
    "solve has no second derivatives: its steps and its modes are held fixed in the first. Take differences of its "
    "first derivative, over a per cent or so of the parameter."
)
# Three of these make any number but 0 infinite, even in float64.
_VAST = {"float32": 1e30, "float64": 1e300}


class Solved(NamedTuple):
    passages: Passages
    status: Int[Staged, "rows"]
    fineness: Float[Staged, "rows"]
    """Of each row's last run."""


Kernel = Callable[[Rows, Array], PyTree]


def _in_blocks(values: PyTree, size: int) -> PyTree:
    """The last block is filled up with the last row."""
    count = len(jax.tree.leaves(values)[0])
    places = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    return picked(values, places)


def _in_rows(blocks: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[:count], blocks)


def _traced_map(kernel: Kernel, size: int, rows: Rows, fineness: Floats) -> PyTree:
    blocks = _in_blocks((rows, fineness), min(size, len(fineness)))
    return _in_rows(lax.map(lambda block: kernel(*block), blocks), len(fineness))


@cache
def _compiled(machine: Machine, rest: PyTree, sizes: Sizes) -> Callable[..., PyTree]:
    return machine.compile(
        lambda arrays, rows, fineness: checked(rows, join(arrays, rest), fineness, sizes), intricate=True
    )


def on_host(kernel: Callable[..., PyTree], shared: PyTree, rows: PyTree, report: Callable[[int], None]) -> PyTree:
    """A compiled kernel's results for all of these `Rows`, and what goes with them. `report` counts the rows done."""
    machine = Machine.current().local
    # One decider has a kernel of its own in any case, and seldom has many rows.
    size = machine.tuning.solved_rows // (4 if rows[0].law.output.shape[-1] <= 2 else 1)
    # A block lasts as long as its slowest row. Those that relax alike take about as many steps, and so go together.
    law = picked(rows[0].law, np.s_[:, 0])
    order = np.argsort(np.einsum("ri,rij,rj->r", law.output, law.matrix, law.output), kind="stable")

    def run(places: np.ndarray) -> PyTree:
        arguments = jax.device_put((shared, *picked(rows, np.resize(places, size))), machine.sharding)
        return picked(jax.device_get(kernel(*arguments)), slice(len(places)))

    blocks = np.split(order, range(size, len(order), size))
    parts = []
    with thread_pool(machine.threads) as pool:
        # The first block is sent alone, or each thread would compile the kernel.
        for some in (blocks[:1], blocks[1:]):
            for places, part in zip(some, pool.map(run, some), strict=True):
                parts.append(part)
                report(len(places))
    return picked(joined(parts), np.argsort(order))


def known(
    rows: Rows, functions: Functions, fineness: float, sizes: Sizes, refines: bool, report: Callable[[int], None]
) -> Solved:
    """`report` is told of rows as they are first solved."""
    arrays, rest = split(functions)
    kernel = _compiled(Machine.current().local, rest, sizes)

    def attempt(rows: Rows, turn: int) -> Solved:
        each = np.full(len(rows.limit), fineness * 2**turn)
        passages, status = on_host(kernel, arrays, (rows, each), lambda done: report(0 if turn else done))
        return Solved(passages, status, each)

    solved = attempt(rows, 0)
    for turn in range(1, 1 + _REFINEMENTS * refines):
        if len(left := np.flatnonzero(solved.status == Status.STEPS)):
            again = attempt(picked(rows, left), turn)
            for whole, some in zip(jax.tree.leaves(solved), jax.tree.leaves(again), strict=True):
                whole[left] = some
    return solved


def _blank(function: Callable[[], PyTree]) -> PyTree:
    return jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), jax.eval_shape(function))


def _refined(rows: Rows, functions: Functions, fineness: float, sizes: Sizes, size: int) -> Solved:
    # As a jit, it is traced once for both its shapes and its run.
    kernel = eqx.filter_jit(checked)

    def unless_idle(block: Rows, fineness: Array) -> tuple[Passages, Array]:
        def run() -> tuple[Passages, Array]:
            return kernel(block, functions, fineness, sizes)

        return lax.cond(unvmap_any(fineness > 0), run, lambda: _blank(run))

    def attempt(wanted: Array) -> Solved:
        # The rows that are wanted go first, so that later blocks are idle.
        order = jnp.argsort(wanted == 0)
        found = _traced_map(unless_idle, size, *picked((rows, wanted), order))
        passages, status = picked(found, jnp.argsort(order))
        return Solved(passages, status, wanted)

    def turn(index: Array, solved: Solved) -> Solved:
        left = solved.status == Status.STEPS
        found = attempt(jnp.where(left, fineness * 2.0**index, 0).astype(solved.fineness.dtype))
        return jax.tree.map(lambda new, old: jnp.where(_along(left, new), new, old), found, solved)

    blank = _blank(lambda: attempt(jnp.zeros_like(rows.limit)))
    return lax.fori_loop(0, 1 + _REFINEMENTS, turn, blank._replace(status=blank.status + Status.STEPS))


def _along(mask: Array, values: Array) -> Array:
    return mask.reshape(-1, *[1] * (values.ndim - 1))


@eqx.filter_custom_jvp
def _traced(given: tuple[Rows, Functions], **settings: Any) -> Solved:
    solved = _refined(*given, **settings)
    good = solved.status == Status.OK
    # A row that failed may hold NaN, which would spread to every derivative. It gets ones, and both of its sides.
    return solved._replace(
        passages=jax.tree.map(lambda each: jnp.where(_along(good, each), each, True), solved.passages)
    )


@_traced.def_jvp
def _(primals: PyTree, tangents: PyTree, **settings: Any) -> tuple[Solved, Solved]:
    """The last run of each row is made again, with the steps that it took."""
    (given,) = once_only(primals, _NO_SECOND)
    solved = _traced(given, **settings)
    good = solved.status == Status.OK
    # A sound row is run in place of each one that failed.
    places = jnp.where(good, jnp.arange(len(good)), good.argmax())

    def again(given: tuple[Rows, Functions]) -> Passages:
        rows, functions = given
        kernel = partial(differentiable, sizes=settings["sizes"])
        kernel = eqx.filter_checkpoint(kernel) if len(good) > settings["size"] else kernel
        sound = picked((rows, solved.fineness), places)
        passages = _traced_map(lambda block, each: kernel(block, functions, each), settings["size"], *sound)
        return _spoilt(passages, rows, functions, good)

    changes = eqx.filter_jvp(again, (given,), tangents)[1]
    return solved, Solved(changes, None, None)  # pyright: ignore[reportArgumentType]


def _spoilt(passages: Passages, rows: Rows, functions: Functions, good: Array) -> Passages:
    """Such that a derivative which involves a row that failed is not finite, and any other is unchanged."""
    inputs = [leaf.reshape(len(leaf), -1).sum(1) for leaf in jax.tree.leaves(rows) if eqx.is_inexact_array(leaf)]
    inputs += [leaf.sum() for leaf in jax.tree.leaves(functions) if eqx.is_inexact_array(leaf)]
    vast = jnp.where(good, 0, _VAST[str(passages.time.dtype)]).astype(passages.time.dtype)
    spoiler = sum(inputs) * vast * vast * vast

    def spoil(values: Array) -> Array:
        return (
            jnp.where(_along(good, values), values, _along(spoiler, values)) if eqx.is_inexact_array(values) else values
        )

    return jax.tree.map(spoil, passages)


@eqx.filter_jit
def traced(rows: Rows, functions: Functions, fineness: float, sizes: Sizes, size: int) -> Solved:
    return _traced((rows, functions), fineness=fineness, sizes=sizes, size=size)
