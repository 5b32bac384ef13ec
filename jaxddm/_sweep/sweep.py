"""`sweep`, and its tidy table."""

import sys
from collections.abc import Callable, Generator, Mapping
from pathlib import Path

import jax
import numpy as np
import pandas
import xarray

from .._base.inputs import warn
from .._base.interrupts import keeping
from .._base.types import Groups, Key, MethodName
from .._models.base import Model
from .._montecarlo.progress import duration, progress_bar, wall_seconds
from .._montecarlo.registry import check_route
from .._montecarlo.runner import CHECKED_COST, Runner
from .._montecarlo.summed import accuracy_for, check_effort
from .._optimize.criteria import Loss
from .._results import frames
from . import scheduler
from .scheduler import solved
from .store import Store, warn_of_failures
from .study import Failure, Graphs, Study, SweepRoute, first_success
from .tally import Found, Tally

# The seconds of one core that an optimization takes for each node, and that planning a small graph takes in a bundle.
_OPTIMIZATION = 0.3
_PLANNING = 0.003
# The seconds of compiling, and the fewest and most cells from which the time is forecast.
_COMPILING = 3
_SAMPLED_CELLS = 12
_MOST_SAMPLED = 32


def sweep(
    model: Callable[..., Model],
    graphs: Graphs,
    grid: Mapping[str, object],
    trials: int | None = None,
    key: Key = 0,
    *,
    fixed: Mapping[str, object] | None = None,
    criterion: Loss | None = None,
    out: str | Path | None = None,
    target_se: float | Mapping[str, float] | None = None,
    max_trials: int = 10_000_000,
    group: Groups | None = None,
    max_time: float | None = None,
    tolerance: float | None = None,
    dt: float | None = None,
    method: MethodName = "exact",
    route: SweepRoute | None = None,
    progress: bool = True,
) -> xarray.Dataset:
    """Run a model over graphs × parameters × thresholds.

    Every cell uses the same key, so each equals `tradeoff` on that graph, and differences between cells
    are less noisy than their standard errors suggest.

    Args:
        model: a class such as `CoupledDDM`, or any function from a graph and keywords to a model.
        graphs: a list of graphs, or a dict of them by name.
        grid: a list of values for each argument of the model to vary, and for "threshold", whose values
            are run as one curve. "lower" and "correct" may vary too.
        fixed: arguments that do not vary. A lone number in `grid` counts as one.
        criterion: run `optimize` in each cell, with at most `trials` to refine, in place of simulating.
        out: a folder in which to save pieces as they finish. The same call then resumes, and one with more
            graphs, grid values or trials reuses what is there.
        target_se: as in `simulate`, for each cell; so are `trials`, `max_trials` and `group`.
        route: as in `simulate`; or "solver", to run `solve` in each cell. `simulated` is then 1 at any node that it set
            aside. A folder resumes with the choice that began it.
        progress: whether to print the size, an estimated time and a bar on stderr.

    Returns:
        The result's fields over (graph, each grid key, node), NaN past a graph's last node, with each
        node's `label`, weighted `degree` and `certainty`. `doubtful` is 1 where an estimate is. A cell
        that fails is NaN, with its reason in `failure`. Group rules have fields that begin `group_`.
        `step_check` says whether each cell's step "agreed" with a shorter one, "disagreed", or is "unchecked".

    Examples:
        >>> data = jd.sweep(jd.CoupledDDM, [graph], {"drift": [0.1, 0.2], "threshold": 1.0}, trials=2_000)
        >>> data["error_rate"].dims
        ('graph', 'drift', 'node')
    """
    effort = check_effort(trials, target_se, max_trials)
    accuracy = accuracy_for(effort, tolerance, dt, method, max_time)
    if criterion is not None and (
        (max_time, dt, method) != (None, None, "exact") or effort.targets or group is not None
    ):
        raise ValueError(
            "optimize chooses its own horizon, step and trials, for each node. With criterion=, leave out max_time, "
            "dt, method, target_se and group."
        )
    if route != "solver":
        check_route(route, also=["solver"])
    elif criterion is not None or group is not None or method != "exact":
        raise ValueError('route="solver" does not go with criterion=, group= or method=. Leave one out.')
    study = Study(model, graphs, grid, {} if fixed is None else fixed, effort, key, accuracy, criterion, route, group)
    usual, seconds = _forecast(study)
    tally = Tally(study.description())
    store = None if out is None else Store(out, study, tally)
    if store and store.route != study.route:
        study.route = store.route
        usual, seconds = _forecast(study)
    left = int((~tally.finished).sum())
    speaks = progress and jax.process_index() == 0
    in_turn = not study.is_solved and (criterion is not None or bool(effort.targets))
    by_cells = in_turn or study.is_solved
    if speaks:
        print(_announcement(study, tally, store, wall_seconds(seconds + _PLANNING) * left), file=sys.stderr, flush=True)

    def say_stopped(stop: KeyboardInterrupt) -> KeyboardInterrupt:
        if store:
            store.flush()
        kept = f"The work so far is saved in {str(out)!r}: run the same sweep again to resume"
        advice = kept if store else "Nothing was saved: with out=FOLDER, a sweep resumes"
        print(f"Stopped with {tally.finished.sum():,} of {tally.cells:,} cells done. {advice}.", file=sys.stderr)
        return stop

    with keeping(say_stopped), progress_bar(progress, " cells" if by_cells else " trials") as bar:
        bar.expect(left * seconds * (1 if by_cells else CHECKED_COST), left if by_cells else left * study.trials)
        if study.is_solved:
            parts = solved(study, tally, lambda: bar.advance(seconds))
        elif in_turn:
            parts = scheduler.adaptive(study, tally, store and store.folder, lambda: bar.advance(seconds))
        else:
            parts = scheduler.simulated(study, tally, usual, Runner(bar))
        _gather(parts, tally, store, in_turn)
    dataset = tally.dataset()
    warn_of_failures(tally)
    for text in study.warnings:
        warn(text)
    if doubtful := sum(int((dataset[name] == 1).sum()) for name in ("doubtful", "group_doubtful") if name in dataset):
        cause = "did not converge" if criterion else "have undecided trials or too few errors (see error_rate_upper)"
        cause += ", or missed target_se" * bool(effort.targets)
        cause += ", or need a smaller dt (see step_check)" * bool((dataset["step_check"] == "disagreed").any())
        text = f"{doubtful:,} of the sweep's estimates {cause}; `doubtful` is 1 there. Run more trials."
        warn(text)
    return dataset


def _gather(parts: Generator[Found], tally: Tally, store: Store | None, at_once: bool) -> None:
    try:
        for found in parts:
            tally.add(found)
            if store:
                store.add(found)
                if at_once:
                    store.flush()
    finally:
        parts.close()
        if store:
            store.flush()


def _forecast(study: Study) -> tuple[float, float]:
    """A cell's usual and mean seconds on one core, from a sample. A study in which no cell can run is refused."""
    rng = np.random.default_rng(0)
    longest = min(max([*study.shape[1:], min(study.cells, _SAMPLED_CELLS)]), _MOST_SAMPLED)
    # Every value of a short axis, and of a long one some that are evenly spread, with its ends.
    values = [np.linspace(0, size - 1, min(size, longest)).round().astype(int) for size in study.shape]
    picks = [np.resize(rng.permutation(each), longest) for each in values]

    def cost(cell: int) -> float | Failure:
        if study.criterion is not None:
            return study.attempt(cell, lambda model, _: _OPTIMIZATION * len(model.nodes))
        return (scheduler.solving_seconds if study.is_solved else scheduler.cell_seconds)(study, cell)

    costs = map(cost, np.unique(np.ravel_multi_index(picks, study.shape)).tolist())
    costs = [each for each in costs if not isinstance(each, Failure)] or [first_success(map(cost, range(study.cells)))]
    return float(np.median(costs)), float(np.mean(costs))


def _announcement(study: Study, tally: Tally, store: Store | None, seconds: float) -> str:
    size = f"{study.shape[0]:,} graphs × {study.cells // study.shape[0]:,} settings"
    trials = f"{'up to ' * bool(study.targets)}{study.trials:,} trials"
    trials = "the solver" if study.is_solved else trials
    size += ", each optimized" if study.criterion else f" × {len(study.thresholds):,} thresholds × {trials}"
    notes = [f"resuming with {done:,} of {study.cells:,} cells done"] if (done := tally.finished.sum()) else []
    if tally.unchecked:
        notes.append(f"{tally.unchecked:,} of them are kept with an unchecked step, as `step_check` marks")
    if store and store.redone:
        notes.append(f"{store.redone} damaged pieces will be redone")
    if store and (grown := sum(not tally.finished[cell] for cell in tally.outgrown)):
        fate = "keep their trials, unless their step has changed, and gain more"
        if study.criterion or study.targets or study.is_solved:
            fate = "will be run again"
        elif store.new_thresholds:
            fate = "will be run again where the new thresholds share their paths or change their step"
        notes.append(f"{grown:,} finished cells {fate}")
    most = "at most about" if tally.priors else "about"
    seconds += _COMPILING if done < study.cells else 0
    return f"Sweep: {'; '.join([size, *notes])}. Estimated time: {most} {duration(seconds)}."


def tidy(dataset: xarray.Dataset) -> pandas.DataFrame:
    """A sweep or a loaded result as a table: one row for each graph, setting and node, without the padding.

    Examples:
        >>> len(jd.tidy(jd.simulate(model, 3.0).to_xarray()))
        9
    """
    return frames.tidy(dataset).reset_index()
