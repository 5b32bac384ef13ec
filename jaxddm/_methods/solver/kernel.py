"""The solver's one kernel: a block of rows, solved twice, and checked."""

from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._results.solution import Passages
from .checks import step_error, trouble_of, worth_reporting
from .levels import Functions
from .march import March, march
from .outcome import Outcome, densities_of, outcome_of
from .problem import Problem, Rows, problem_of


class Sizes(NamedTuple):
    """What is compiled in."""

    modes: int
    steps: int
    """The most that a row may take."""
    gap: float
    """How far apart the two runs may be. The error falls as the square of the step, so a third of that is left."""


def _passages(problem: Problem, run: March, outcome: Outcome) -> Passages:
    sides = (outcome.wanted.T, outcome.log_chance.T, outcome.time.T)
    return Passages(*sides, outcome.undecided, densities_of(problem, run, outcome))


def checked(
    rows: Rows, functions: Functions, fineness: Float[Array, "rows"], sizes: Sizes
) -> tuple[Passages, Int[Array, "rows"]]:
    """Also each row's `Trouble`. The check is a run with steps twice as long."""
    problem = problem_of(rows, functions, sizes.modes)

    def solve(share: Array) -> tuple[March, Outcome]:
        run = march(problem, share * fineness, sizes.steps, reversible=False)
        return run, outcome_of(problem, run)

    both = lax.map(solve, np.array([0.5, 1], fineness.dtype))
    (_, coarse), (run, fine) = (jax.tree.map(lambda each, index=index: each[index], both) for index in (0, 1))
    fine = fine._replace(wanted=worth_reporting(coarse, fine))
    lumps = None if rows.law.lumps is None else rows.law.lumps[:, 0]
    trouble = trouble_of(problem, run, fine, step_error(coarse, fine) < sizes.gap, lumps)
    return _passages(problem, run, fine), trouble


def differentiable(rows: Rows, functions: Functions, fineness: Array, sizes: Sizes) -> Passages:
    """The finer run alone, in loops that can be reversed."""
    problem = problem_of(rows, functions, sizes.modes)
    run = march(problem, fineness, sizes.steps, reversible=True)
    return _passages(problem, run, outcome_of(problem, run))
