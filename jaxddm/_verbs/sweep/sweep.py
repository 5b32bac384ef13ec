"""`sweep`, and its tidy table."""

import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import jax
import numpy as np
import pandas
import xarray

from ..._common.inputs import DoubtfulResultWarning
from ..._common.types import Key, Method, RouteName
from ..._models.base import Model
from ..._plan.checks import check_accuracy
from ..._plan.routes import check_route
from ..._results import frames
from ..._run.effort import DEFAULT_TRIALS
from ..._run.progress import duration, progress_bar, wall_seconds
from ..._search.criteria import Loss
from . import scheduler
from .store import Store
from .study import Graphs, Study
from .tally import Tally

# The seconds of one core that an optimization takes for each node, and that planning a small graph takes.
_OPTIMIZATION = 0.3
_PLANNING = 0.01


def sweep(
    model: Callable[..., Model],
    graphs: Graphs,
    grid: Mapping[str, object],
    trials: int = DEFAULT_TRIALS,
    key: Key = 0,
    *,
    fixed: Mapping[str, object] | None = None,
    criterion: Loss | None = None,
    out: str | Path | None = None,
    max_time: float | None = None,
    tolerance: float | None = None,
    dt: float | None = None,
    method: Method = "exact",
    route: RouteName | None = None,
    progress: bool = True,
) -> xarray.Dataset:
    """Run a model over graphs × parameters × thresholds.

    Every cell uses the same key, so each equals `tradeoff` on that graph, and differences between cells
    are less noisy than their standard errors suggest.

    Args:
        model: a class such as `CoupledDDM`, or any function from a graph and keywords to a model.
        graphs: a list of graphs, or a dict of them by name.
        grid: a list of values for each argument of the model to vary, and for "threshold", whose values
            share paths. "lower" and "correct" may vary too.
        fixed: arguments that do not vary. A lone number in `grid` counts as one.
        criterion: run `optimize` in each cell, with at most `trials` to refine, in place of simulating.
        out: a folder in which to save pieces as they finish. The same call then resumes.
        route: as in `simulate`. A folder resumes with the choice that began it.
        progress: whether to print the size, an estimated time and a bar on stderr.

    Returns:
        The result's fields over (graph, each grid key, node), NaN past a graph's last node, with each
        node's `label`, weighted `degree` and `certainty`. `doubtful` is 1 where an estimate is.

    Examples:
        >>> data = jd.sweep(jd.CoupledDDM, [graph], {"drift": [0.1, 0.2], "threshold": 1.0}, trials=2_000)
        >>> data["error_rate"].dims
        ('graph', 'drift', 'node')
    """
    accuracy = check_accuracy(tolerance, dt, method, max_time)
    if criterion is not None and (max_time, dt, method) != (None, None, "exact"):
        raise ValueError(
            "optimize chooses its own horizon and step. With criterion=, leave out max_time, dt and method."
        )
    study = Study(
        model, graphs, grid, {} if fixed is None else fixed, trials, key, accuracy, criterion, check_route(route)
    )
    usual, seconds = _forecast(study)
    tally = Tally(study.description())
    store = None if out is None else Store(out, tally)
    if store and store.route != study.route:
        study.route = store.route
        usual, seconds = _forecast(study)
    left = int((~tally.finished).sum())
    if progress and jax.process_index() == 0:
        print(
            _announcement(study, left, wall_seconds(seconds + _PLANNING) * left, store.redone if store else 0),
            file=sys.stderr,
            flush=True,
        )
    with progress_bar(progress) as bar:
        bar.expect(left * seconds, left * study.trials)
        if criterion is None:
            parts = scheduler.simulated(study, tally, usual, bar.advance)
        else:
            parts = scheduler.optimized(study, tally, seconds, bar.advance)
        try:
            for part in parts:
                tally.add(part)
                if store:
                    store.add(part)
        finally:
            parts.close()  # pyright: ignore[reportAttributeAccessIssue]
            if store:
                store.flush()
    dataset = tally.dataset()
    if doubtful := int((dataset["doubtful"] == 1).sum()):
        cause = "did not converge" if criterion else "have undecided trials or too few errors (see error_rate_upper)"
        text = f"{doubtful:,} of the sweep's estimates {cause}; `doubtful` is 1 there. Run more trials."
        warnings.warn(text, DoubtfulResultWarning, stacklevel=2)
    return dataset


def _forecast(study: Study) -> tuple[float, float]:
    """A cell's usual and mean seconds on one core, from a sample that also tries each parameter's every value."""
    rng = np.random.default_rng(0)
    longest = max([*study.shape[1:], min(study.cells, 12)])
    picks = [np.resize(rng.permutation(size), longest) for size in study.shape]
    cells = np.unique(np.ravel_multi_index(picks, study.shape)).tolist()
    if study.criterion is not None:
        sizes = [study.naming(cell, lambda model, _: len(model.nodes)) for cell in cells]
        return 0.0, _OPTIMIZATION * float(np.mean(sizes))
    costs = [scheduler.prepare(study, cell).seconds for cell in cells]
    return float(np.median(costs)), float(np.mean(costs))


def _announcement(study: Study, left: int, seconds: float, redone: int) -> str:
    size = f"{study.shape[0]:,} graphs × {study.cells // study.shape[0]:,} settings"
    size += (
        ", each optimized" if study.criterion else f" × {len(study.thresholds):,} thresholds × {study.trials:,} trials"
    )
    resumed = f"; resuming with {study.cells - left:,} of {study.cells:,} cells done" if left < study.cells else ""
    damaged = f"; {redone} damaged pieces will be redone" if redone else ""
    return f"Sweep: {size}{resumed}{damaged}. Estimated time: about {duration(seconds + 3 * bool(left))}."


def tidy(dataset: xarray.Dataset) -> pandas.DataFrame:
    """A sweep or a loaded result as a table: one row for each graph, setting and node, without the padding.

    Examples:
        >>> len(jd.tidy(jd.simulate(model, 3.0).to_xarray()))
        9
    """
    return frames.tidy(dataset).reset_index()
