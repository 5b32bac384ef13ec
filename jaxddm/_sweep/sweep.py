"""`sweep`, and its tidy table."""

import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas
import xarray

from .._driver import progress_bar
from .._engine.devices import Machine
from .._inputs import DoubtfulResultWarning
from .._plan.request import check_accuracy
from .._results import labelled
from .._simulate import DEFAULT_TRIALS
from . import schedule
from .store import Store
from .study import Study
from .tally import Tally

# Node-steps a second of one core, and the seconds that one optimization of a small graph takes.
_CORE_RATE = 1.2e8
_OPTIMIZATION = 1.2


def sweep(
    model: Any,
    graphs: Any,
    grid: Mapping[str, Any],
    trials: int = DEFAULT_TRIALS,
    key: Any = 0,
    *,
    fixed: Mapping[str, Any] | None = None,
    criterion: Any = None,
    out: str | Path | None = None,
    max_time: float | None = None,
    tolerance: float | None = None,
    dt: float | None = None,
    method: str = "exact",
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
        progress: whether to print the size, an estimated time and a bar on stderr.

    Returns:
        The result's fields over (graph, each grid key, node), NaN past a graph's last node, with each
        node's `label`, weighted `degree` and `certainty`. `doubtful` is 1 where a figure is.
    """
    accuracy = check_accuracy(tolerance, dt, method, max_time)
    if criterion is not None and (max_time, dt, method) != (None, None, "exact"):
        raise ValueError(
            "optimize chooses its own horizon and step. With criterion=, leave out max_time, dt and method."
        )
    study = Study(model, graphs, grid, {} if fixed is None else fixed, trials, key, accuracy, criterion)
    usual_cost, seconds = _forecast(study)
    tally = Tally(study.description())
    store = None if out is None else Store(out, tally)
    left = int((~tally.finished).sum())
    if progress and jax.process_index() == 0:
        print(
            _announcement(study, left, seconds * left, store.redone if store else 0),
            file=sys.stderr,
            flush=True,
        )
    with progress_bar(left * study.trials, progress) as bar:
        if criterion is None:
            parts = schedule.simulated(study, tally, usual_cost, bar.update)
        else:
            parts = schedule.optimized(study, tally, bar.update)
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
        text = f"{doubtful:,} of the sweep's figures {cause}; `doubtful` is 1 there. Run more trials."
        warnings.warn(text, DoubtfulResultWarning, stacklevel=2)
    return dataset


def _forecast(study: Study) -> tuple[float, float]:
    """A cell's usual cost, and its mean seconds, from a sample that also tries each parameter's every value."""
    rng, machine = np.random.default_rng(0), Machine.current()
    longest = max([*study.shape[1:], min(study.cells, 12)])
    picks = [np.resize(rng.permutation(size), longest) for size in study.shape]
    cells = np.unique(np.ravel_multi_index(picks, study.shape)).tolist()
    if study.criterion is not None:
        sizes = [study.naming(cell, lambda model, _: len(model.nodes)) for cell in cells]
        return 0.0, _OPTIMIZATION * float(np.mean(sizes)) / machine.threads
    costs = [schedule.prepare(study, study.plan(cell))[1] for cell in cells]
    rate = _CORE_RATE * machine.speed * machine.threads * len(machine.devices)
    return float(np.median(costs)), float(np.mean(costs)) / rate + 0.005


def _announcement(study: Study, left: int, seconds: float, redone: int) -> str:
    size = f"{study.shape[0]:,} graphs × {study.cells // study.shape[0]:,} settings"
    size += (
        ", each optimized" if study.criterion else f" × {len(study.thresholds):,} thresholds × {study.trials:,} trials"
    )
    resumed = f"; resuming with {study.cells - left:,} of {study.cells:,} cells done" if left < study.cells else ""
    damaged = f"; {redone} damaged pieces will be redone" if redone else ""
    seconds += 3 if left else 0
    time = (
        f"{seconds:.0f} s"
        if seconds < 120
        else f"{seconds / 60:.0f} min"
        if seconds < 7200
        else f"{seconds / 3600:.1f} h"
    )
    return f"Sweep: {size}{resumed}{damaged}. Estimated time: about {time}."


def tidy(dataset: xarray.Dataset) -> pandas.DataFrame:
    """A sweep or a loaded result as a table: one row for each graph, setting and node, without the padding."""
    return labelled.tidy(dataset).reset_index()
