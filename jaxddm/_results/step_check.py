"""Whether a run agrees with a few further trials at a shorter step.

The two are independent, so a gap shows only if it is well past the noise of the few. That makes this a net for
gross misses. It is finest where times are tight, which is where a step's bias is hardest to foresee.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import special

from .sums import FEW_ERRORS, Summary, Sums, from_moments

# The chance of finding a disagreement, in a run whose bias is just at the tolerance.
_FALSE_ALARM = 0.001
# The shares of a sample's times that are compared, from its leading edge to its tail.
_QUANTILES = (0.01, 0.1, 0.5, 0.9)


DISAGREEMENT = "Two steps disagree"
"""Begins the warning."""


class Verdict(IntEnum):
    """Saved sweeps hold these numbers."""

    UNCHECKED = 0
    AGREED = 1
    DISAGREED = 2


class StepCheck(NamedTuple):
    verdict: Verdict
    summary: str
    """What was checked."""
    bias: float = 0.0
    """What the gap shows the bias to be, if the steps disagree."""
    warnings: tuple[str, ...] = ()
    resolution: tuple[float, ...] = ()
    """If it passed, the largest relative gaps that it leaves room for: in a decision time, and in an error rate."""


UNCHECKED = StepCheck(Verdict.UNCHECKED, "The step was not checked.")


class Gap(NamedTuple):
    """In one kind of estimate. Arrays have the nodes on their last axis, and NaN where too few trials were seen."""

    name: str
    size: np.ndarray
    se: np.ndarray
    """Both are relative to the estimate."""
    leverage: np.ndarray | float = 1.0
    """How many times the tolerance this estimate may be off by."""


def _gap(name: str, values: np.ndarray, errors: np.ndarray, counts: np.ndarray, seen: np.ndarray) -> Gap:
    """Each argument holds the run's, and then the check's. `counts` are of trials, and `seen` of those that matter.

    The check's own standard error is poorly known, and looks its best when it has missed a tail. So it is taken to
    be no less than the run's would be from so few trials.
    """
    share = counts[1] / counts[0]
    se = np.hypot(errors[0], np.fmax(errors[1], errors[0] / np.sqrt(share)))
    # A mean of a handful is too far from normal to judge by. Either step may show that there are enough.
    enough = (np.maximum(seen[0] * share, seen[1]) >= FEW_ERRORS) & (counts > 0).all(0)
    scale = np.abs(values).max(0)
    return Gap(name, np.where(enough, (values[0] - values[1]) / scale, np.nan), se / scale)


def _share_gap(name: str, hits: np.ndarray, counts: np.ndarray) -> Gap:
    pooled = hits.sum(0) / counts.sum(0)
    return _gap(name, hits / counts, np.sqrt(pooled * (1 - pooled) / counts), counts, np.minimum(hits, counts - hits))


def _undecided_gap(decided: np.ndarray, trials: np.ndarray) -> Gap:
    """The bias is in the rate at which trials end, so a small share magnifies it by its logarithm."""
    gap = _share_gap("undecided", trials - decided, trials)
    return gap._replace(leverage=1 - np.log(1 - decided[0] / trials[0]))


def _mean_gaps(pair: tuple[Summary, Summary], trials: np.ndarray, dt: np.ndarray, names: tuple[str, ...]) -> list[Gap]:
    both = Summary(*map(np.array, zip(*pair, strict=True)))
    found = from_moments(both, trials, dt)
    decided = np.asarray(both.decided)
    errors = found["effective_errors"]
    rights = decided * (1 - found["error_rate"])
    seen = {"error_rate": np.minimum(errors, rights), "decision_time": decided, "correct_time": rights}
    return [_gap(name, found[name], found[f"{name}_se"], decided, seen.get(name, errors)) for name in names]


def _sums_gaps(run: Sums, check: Sums) -> list[Gap]:
    trials = np.array([run.trials, check.trials])
    names = ("error_rate", "error_time", "decision_time", "correct_time")
    with np.errstate(divide="ignore", invalid="ignore"):  # columns that were not checked have no trials
        return [
            *_mean_gaps((run.plain, check.plain), trials, np.array([run.dt, check.dt]), names),
            *_mean_gaps((run.tilted, check.tilted), 0 * trials, np.array([run.tilted_dt, check.tilted_dt]), names[:2]),
            _undecided_gap(np.array([run.plain.decided, check.plain.decided]), trials),
        ]


def compare_sums(run: Sums, check: Sums, tolerance: float) -> StepCheck:
    return _concluded(_sums_gaps(run, check), int(check.trials.max()), tolerance)


def compare_each(runs: Sums, checks: Sums, tolerance: float, count: int) -> list[tuple[Verdict, float]]:
    """The verdict and the bias of each of this many runs, whose sums are end to end."""
    found = _Weighed.of(_sums_gaps(runs, checks), tolerance, count)
    return [(Verdict(verdict), bias) for verdict, bias in zip(found.verdicts, found.biases.tolist(), strict=True)]


def _sample_gaps(times: list[np.ndarray], sides: list[np.ndarray], tolerance: float) -> Iterator[Gap]:
    decided = np.array([(side != 0).sum(0) for side in sides])
    yield _undecided_gap(decided, np.array([[len(side)] for side in sides]) + 0 * decided)
    yield _share_gap("error_rate", np.array([(side < 0).sum(0) for side in sides]), decided)
    for name, counted in (("decision_time", (1, -1)), ("correct_time", (1,)), ("error_time", (-1,))):
        kept = [np.ma.array(time, mask=~np.isin(side, counted)) for time, side in zip(times, sides, strict=True)]
        seen = np.array([each.count(0) for each in kept])
        means, deviations = np.array([[each.mean(0).filled(np.nan), each.std(0).filled(0)] for each in kept]).swapaxes(
            0, 1
        )
        yield _gap(name, means, deviations / np.sqrt(seen), decided, seen)
    # Shares are compared, and not quantiles, whose errors are far from normal where the times have several peaks.
    ordered = np.sort(times[0], 0)
    for level in _QUANTILES:
        edge = np.take_along_axis(ordered, (level * decided[:1]).astype(int), 0)
        hits = np.array([(time <= edge).sum(0) for time in times])
        gap = _share_gap(f"the share of times before the {level:.0%} quantile", hits, decided)
        # A shift of the times by the tolerance moves this share of the trials across the edge.
        moved = (np.abs(times[0] / edge - 1) <= tolerance).sum(0) / 2
        yield gap._replace(leverage=np.maximum(moved / hits[0] / tolerance, 1))


def compare_samples(times: list[np.ndarray], sides: list[np.ndarray], tolerance: float) -> StepCheck:
    """Each list holds the run's [trials, nodes], and the check's. A side is 1 if correct, −1 if wrong, or else 0."""
    with np.errstate(divide="ignore", invalid="ignore"):  # some nodes have no errors
        return _concluded(list(_sample_gaps(times, sides, tolerance)), len(times[1]), tolerance)


class _Weighed(NamedTuple):
    """Arrays are [runs, gaps, thresholds, nodes]. A gap that is not usable has a size of 0."""

    usable: np.ndarray
    size: np.ndarray
    se: np.ndarray
    leverage: np.ndarray
    clear: np.ndarray
    """Whether it is past the tolerance, beyond doubt."""

    @classmethod
    def of(cls, gaps: list[Gap], tolerance: float, runs: int) -> "_Weighed":
        table = np.array([np.broadcast_arrays(*gap[1:]) for gap in gaps])
        size, se, leverage = table.reshape(len(gaps), 3, runs, -1, table.shape[-1]).transpose(1, 2, 0, 3, 4)
        usable = np.isfinite(size) & np.isfinite(se)
        size = np.abs(np.where(usable, size, 0))
        se = np.where(usable, se, 0)
        leverage = np.where(usable, leverage, 1)
        # Bonferroni's correction, for this many comparisons.
        comparisons = np.maximum(usable.sum((1, 2, 3), keepdims=True), 1)
        clear = size + special.ndtri(_FALSE_ALARM / 2 / comparisons) * se > tolerance * leverage
        return cls(usable, size, se, leverage, clear)

    @property
    def verdicts(self) -> np.ndarray:
        checked = np.where(self.usable.any((1, 2, 3)), Verdict.AGREED, Verdict.UNCHECKED)
        return np.where(self.clear.any((1, 2, 3)), Verdict.DISAGREED, checked)

    @property
    def worst(self) -> tuple[np.ndarray, ...]:
        """The index of each run's clearest gap."""
        runs, *shape = self.size.shape
        places = (self.clear * self.size / self.leverage).reshape(runs, -1).argmax(1)
        return np.arange(runs), *np.unravel_index(places, shape)

    @property
    def biases(self) -> np.ndarray:
        """A bias in proportion to the step is 1/(1 − 1/√5) times the gap, which is a little under twice."""
        return 2 * (self.clear * (self.size + self.se) / self.leverage)[self.worst]


def _concluded(gaps: list[Gap], trials: int, tolerance: float) -> StepCheck:
    found = _Weighed.of(gaps, tolerance, 1)
    if (verdict := found.verdicts[0]) == Verdict.UNCHECKED:
        return UNCHECKED
    nodes = found.usable.any((0, 1, 2))
    what = f"{trials:,} trials at a shorter step"
    what += "" if nodes.all() else f", at {nodes.sum():,} of {nodes.size:,} nodes,"
    if verdict == Verdict.AGREED:
        bounds = (found.size + 2 * found.se)[0]
        time, rate = (
            float(bounds[[gap.name == name for gap in gaps]].max()) for name in ("decision_time", "error_rate")
        )
        return StepCheck(Verdict.AGREED, f"The step's check passed: {what} agree.", resolution=(time, rate))
    worst = tuple(index.item() for index in found.worst)
    warning = (
        f"{DISAGREEMENT}: a shorter one moved {gaps[worst[1]].name} by {100 * found.size[worst]:.2g}% ± "
        f"{100 * found.se[worst]:.1g}%. Pass a smaller dt, and if a drift function jumps in time, say when with jumps=."
    )
    return StepCheck(Verdict.DISAGREED, f"The step's check FAILED: {what} disagree.", found.biases.item(), (warning,))
