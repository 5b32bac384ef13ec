"""`solve`: error rates and decision times with no random numbers."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import jax
import numpy as np

from .._base.inputs import as_list
from .._base.types import Key, PerNode, Threshold
from .._models.base import Model
from .._montecarlo.assess import warned
from .._montecarlo.summed import accuracy_for, check_effort
from .._results.labelled import recorded
from .._results.solution import Solution
from .._run.solving import solution
from .._stepping.request import Purpose, Request


@recorded
def solve(
    model: Model,
    threshold: Threshold | None = None,
    lower: Threshold | None = None,
    nodes: Iterable[Hashable] | None = None,
    max_time: float | None = None,
    correct: PerNode | None = None,
    key: Key = 0,
    *,
    thresholds: Sequence[Threshold] | np.ndarray | jax.Array | None = None,
    trials: int | None = None,
    target_se: float | Mapping[str, float] | None = None,
    max_trials: int = 10_000_000,
    tolerance: float | None = None,
    dt: float | None = None,
    progress: bool = True,
) -> Solution:
    """Each node's error rate, mean times and densities, from an integral equation. The arguments are `simulate`'s.

    It serves `CoupledDDM`, `CoupledOU`, `ReducedDDM` and `ReducedOU`. It is pure JAX: `jit`, `vmap` and `grad` work in
    the thresholds and in the model's values, its edge weights too. Second derivatives are refused.

    A node that the solver's checks do not pass is simulated, and `key`, `trials`, `target_se`, `max_trials`,
    `tolerance` and `dt` govern only that. Under `jit`, `vmap` or `grad` such a node is NaN, with `converged` false.

    Args:
        thresholds: in place of `threshold`, a list of them for a curve, as in `tradeoff`.

    Raises:
        ValueError: for any other model, a bad value, or a call past a limit.

    Warns:
        DoubtfulResultWarning: for undecided trials, and for any doubt about a node that was simulated.

    Examples:
        >>> solution = jd.solve(model, threshold=3.0)
        >>> print(solution.error_rate[[0, 5]].round(3), solution.decision_time[[0, 5]].round(1))
        [0.013 0.051] [24.2 18.2]
    """
    if (threshold is None) == (thresholds is None):
        raise ValueError("solve needs exactly one of threshold and thresholds. Pass one, as in solve(model, 3.0).")
    effort = check_effort(trials, target_se, max_trials)
    accuracy = accuracy_for(effort, tolerance, dt, "exact", max_time)
    uppers = [threshold] if threshold is not None else as_list(thresholds, "thresholds")
    request = Request.of(model, uppers, lower, accuracy, Purpose(differentiated=True), correct=correct, nodes=nodes)
    return warned(solution(request, key, effort, progress, curve=threshold is None))
