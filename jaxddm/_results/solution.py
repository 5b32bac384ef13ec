"""Error rates, decision times and their densities, from the solver."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import jax
import numpy as np

from .._base.inputs import checked, doubt, is_traced, list_where, namespace
from .._base.printing import Table, rounded_up
from .._base.types import Floats, Numbers
from .frames import Variables
from .passages import Timing
from .result import Result, unsaid

FLAGS = ("converged", "simulated")
# What is not an array, and so is not traced.
_STATIC = ("nodes", "choices", "trials", "dt", "tolerance", "method", "warnings", "route", "partial", "_check", "notes")


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Result):
    """What `solve` returns: a `Result` that is a pytree, and that has each choice's whole law of times.

    Arrays are [nodes], or [thresholds, nodes]. Where a node was solved, its `_se` and its trials are 0.
    `tolerance` is the relative error that `interval` allows for; docs/solver.md says how it was measured.

    Attributes:
        converged: whether the solver settled, and its checks passed. Elsewhere a node is simulated, or is NaN.
        simulated: whether the node's estimates come from trials on the per-node route.
        notes: which nodes those are, and why.
    """

    converged: np.ndarray = field(default_factory=unsaid)
    simulated: np.ndarray = field(default_factory=unsaid)
    notes: tuple[str, ...] = ()
    _timing: Timing | None = None

    def density(self, times: Numbers) -> np.ndarray:
        """The probability density of each choice at each time: [times, nodes, choices].

        A node's two densities have the area 1 together, less what is undecided. Times include any non-decision time.

        Examples:
            >>> print(jd.solve(model, 3.0).density([10.0, 20.0])[:, 0, 0].round(3))
            [0.033 0.032]
        """
        times = checked(times, "times")
        timing = self._law("density")
        flat = namespace(times).broadcast_to(times.ravel(), (*timing.delay.shape, 1, times.size))
        return self._laid_out(timing.density(flat), times.shape)

    def quantiles(self, levels: Numbers, by_choice: bool = True) -> np.ndarray:
        """The time by which each share of a choice's decisions have been made: [levels, nodes, choices].

        Without `by_choice` they are of all decisions: [levels, nodes]. A choice that is negligible has NaN.

        Examples:
            >>> print(jd.solve(model, 3.0).quantiles([0.1, 0.5, 0.9], by_choice=False)[:, 0].round())
            [ 9. 20. 44.]
        """
        levels = checked(levels, "levels")
        if not is_traced(levels) and (bad := levels[(levels <= 0) | (levels >= 1)]).size:
            raise ValueError(f"levels has {bad[0]:g}. Use shares between 0 and 1, both excluded, such as 0.5.")
        found = self._laid_out(self._law("quantiles").quantiles(levels.ravel(), by_choice), levels.shape)
        return found if by_choice else found[..., 0]

    def _at_nodes(self, places: list[int]) -> "Solution":
        """Of a single threshold."""
        some = jax.tree.map(lambda each: np.asarray(each)[places], self)
        return replace(some, nodes=tuple(self.nodes[place] for place in places))

    def _law(self, wanted: str) -> Timing:
        assert self._timing is not None
        if not is_traced(self.converged) and not np.all(self.converged):
            where = list_where(self.nodes, ~np.reshape(self.converged, (-1, len(self.nodes))), "node")
            doubt(f"The solver has no {wanted} at {where}, so NaN stands there. jaxddm.sample gives their times.")
        return self._timing

    def _laid_out(self, values: Floats, shape: tuple[int, ...]) -> Floats:
        xp = namespace(values, self.converged)
        values = xp.moveaxis(values + xp.where(self.converged, 0, xp.nan)[..., None, None], -1, 0)
        return values.reshape(*shape, *values.shape[1:])

    def _variables(self, axis: str) -> Variables:
        variables = super()._variables(axis)
        variables |= {name: (variables["error_rate"][0], getattr(self, name)) for name in FLAGS}
        return {name: (dims, np.asarray(values)) for name, (dims, values) in variables.items()}

    def _columns(self, heading: str, undecided: str) -> dict[str, list[str]]:
        columns = super()._columns(heading, undecided)
        ways = np.where(self.converged, "solved", np.where(self.simulated, "simulated", "not solved"))
        return columns if np.all(self.converged) else columns | {"by": ways.ravel().tolist()}

    def _title(self) -> str:
        allowed = rounded_up(round(100 * self.tolerance, 9))
        title = f"Solved with no random numbers. Against simulation, the solver has been within {allowed}%."
        return f"{title} ± is one standard error." if np.any(self.simulated) else title

    def _tables(self) -> list[Table]:
        if is_traced(self) or np.ndim(self.correct) > 1:
            return [Table({"": []}, f"A Solution under jit, grad or vmap, of shape {np.shape(self.error_rate)}.")]
        (table,) = Result._tables(jax.tree.map(np.asarray, self))
        return [table._replace(notes=(*self.notes, *table.notes))]


_TRACED = tuple(each.name for each in fields(Solution) if each.name not in _STATIC)


def _flattened(solution: Solution) -> tuple[list[Any], tuple[Any, ...]]:
    return [getattr(solution, name) for name in _TRACED], tuple(getattr(solution, name) for name in _STATIC)


def _rebuilt(static: tuple[Any, ...], leaves: Any) -> Solution:
    """JAX may put anything in the leaves, so nothing is checked."""
    solution = object.__new__(Solution)
    vars(solution).update(zip((*_STATIC, *_TRACED), (*static, *leaves), strict=True))
    return solution


jax.tree_util.register_pytree_node(Solution, _flattened, _rebuilt)
