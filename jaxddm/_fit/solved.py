"""Densities from the solver: one solution for each node in each condition, read at every row's time."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import Precise
from .._base.inputs import is_traced, namespace
from .._base.interpolate import gauss_rule
from .._base.per_trial import GivenLevel
from .._base.types import Floats, Threshold
from .._estimate.passages import trimmed
from .._models.base import Model
from .._models.thresholds import Collapse
from .._montecarlo.network import PerTrialRequests
from .._results.solution import Densities, missed_starts
from .._solver import method as solver
from .._solver import projection
from .._stepping.request import Purpose, Request
from .exact import NEVER, log_mean
from .rows import Parameters, Rows, picked

MOST_CONDITIONS = 128
"""Each costs about 5 ms a node. Past this many, simulating each row is quicker."""
# A threshold function is read at this many times. Straight lines between them are within 10⁻⁶ of a smooth one.
_READINGS = 2_048
# Points over which the thresholds' squeeze is summed, and the share of the time over which its slope is taken.
_SQUEEZE_POINTS = 8
_SLIGHT = 0.01


class _Tabulated(eqx.Module):
    """A user's threshold function as arrays, so that a new one compiles nothing. Half of them precede `scale`."""

    scale: Float[Array, ""]
    values: Float[Array, "readings nodes"]

    @classmethod
    def of(cls, level: GivenLevel | None, scale: float) -> "GivenLevel | None":
        if not callable(level) or isinstance(level, Collapse):
            return level
        shares = np.arange(_READINGS) / _READINGS
        values = jax.vmap(lambda time: jnp.ravel(jnp.asarray(Precise(level)(time), float)))(
            scale * shares / (1 - shares)
        )
        return cls(jnp.asarray(scale), values)

    def __call__(self, time: Array) -> Array:
        place = _READINGS * time / (time + self.scale)
        first = jnp.clip(place.astype(int), 0, _READINGS - 2)
        values = jnp.asarray(self.values)
        return (values[first] + jnp.minimum(place - first, 1) * (values[first + 1] - values[first])).squeeze()


def _request(model: Model, threshold: Threshold, lower: Threshold | None) -> Request:
    return Request.of(model, [threshold], lower, purpose=Purpose(differentiated=True), correct=1)


def serves(conditions: np.ndarray | None) -> bool:
    return conditions is not None and len(np.unique(conditions)) <= MOST_CONDITIONS


class Solved:
    """A *case* is one node in one condition."""

    def __init__(self, values: Parameters, rows: Rows, conditions: Int[np.ndarray, "trials"], latest: float) -> None:
        self.values = values
        self._conditions = conditions
        self._cases = np.unique(self._codes(rows.trial, rows.node))
        firsts, nodes = np.divmod(self._cases, len(values.nodes))
        upper, lower = (_Tabulated.of(level, latest) for level in values.levels)
        assert upper is not None
        each = PerTrialRequests(values.model, (upper, lower), _request)
        requests = [replace(each[first], asked=nodes[firsts == first]) for first in np.unique(firsts)]
        found = projection.picked(projection.joined(list(solver.side_by_side(requests)), 1), 0)
        self._good = found.status == 0
        self._wanted = found.passages.wanted
        densities = found.passages.densities
        self._densities = densities if is_traced(densities) else trimmed(densities)
        self._weights = solver.start_points(requests[0])[1]

    def _codes(self, trial: np.ndarray, node: np.ndarray) -> np.ndarray:
        return self._conditions[trial * (len(self._conditions) > 1)] * len(self.values.nodes) + node

    def __call__(
        self, times: Floats, trial: np.ndarray, node: np.ndarray, choice: np.ndarray | None
    ) -> tuple[Floats, Bool[Floats, "rows"]]:
        """As `exact`; and which rows it serves."""
        case = np.searchsorted(self._cases, self._codes(trial, node))
        xp = namespace(self._densities, times)
        tables = self._densities
        read = Densities.log_survival if choice is None else Densities.log_density
        logs = _by_case(read, tables, case, times)
        if self.values.thresholds_move:
            logs = logs + self._squeeze(times[:, None, None], tables.end[case, ..., None], trial, node, choice is None)
        if choice is not None and not self.values.is_steady:
            logs = logs + self._bend(times[:, None], tables.times[..., :3:2][case], trial, node)
        # A tail goes on at the rate with which it began, and so knows nothing of a later corner.
        for corner in self.values.starts[1:]:
            logs = logs + xp.where((tables.end[case, ..., None] <= corner) & (corner < times[:, None, None]), np.nan, 0)
        logs = xp.where(self._wanted[case, ..., None], logs, NEVER if choice is None else np.nan)
        if choice is None:
            with np.errstate(invalid="ignore"):  # NaN marks a row that is not served
                logs = xp.logaddexp(logs[:, :, 0], logs[:, :, 1])
        else:
            logs = logs[np.arange(len(case)), :, (choice < 0).astype(int)]
        served = self._good[case] & ~xp.isnan(logs).any((1, 2))
        logs = xp.where(served[:, None, None], logs, 0).swapaxes(1, 2)
        mean = log_mean(logs, self._weights)
        if choice is not None and (width := self.values.start_range) is not None:
            room = self.values.room(trial, node, choice) / namespace(width).maximum(width[node], 1e-30)
            mean = mean + missed_starts(xp.where(choice[:, None, None] > 0, logs[..., ::-1], logs), room[:, None])
        return mean, served

    def _bend(self, times: Floats, first_step: Floats, trial: np.ndarray, node: np.ndarray) -> Floats:
        """What corners and curved thresholds add to the log density before the `first_step`, where there were none.

        So early, it is about −d²/2σ²t, for a threshold at a distance d from where the node's own drift has taken it.
        """
        xp = namespace(times, first_step, self.values.shaping)
        begin, end = first_step[..., :1], first_step[..., 1:]
        early = xp.clip(times, 1e-3 * begin, begin)
        at = xp.concatenate([first_step, early], -1)
        start, noise = (picked(each, trial, node)[:, None, None] for each in (self.values.start, self.values.noise))
        drifts = [picked(each, trial, node)[:, None, None] for each in self.values.drifts]
        for corner, before, after in zip(self.values.starts, [0, *drifts], drifts, strict=False):
            start = start + (after - before) * xp.maximum(at - corner, 0)
        sides = []
        for level in (self.values.upper, self.values.lower):
            distance = level.at(at.reshape(len(node), -1), trial, node).reshape(at.shape) - start
            slope = (distance[..., 1:2] - distance[..., :1]) / xp.where(end > begin, end - begin, 1)
            straight = distance[..., :1] + slope * (early - begin)
            sides.append((straight**2 - distance[..., 2:] ** 2) / (2 * noise**2 * early))
        return namespace(sides).stack(sides, 2)

    def _squeeze(self, times: Floats, end: Floats, trial: np.ndarray, node: np.ndarray, lasting: bool) -> Floats:
        """What moving thresholds add to the log of an exponential tail, which begins at `end`.

        Between thresholds w apart, survivors fall as √w·exp(−∫π²σ²/2w² dt), and their density as that over w². The
        tail already has the value and the slope of this at its beginning.
        """
        xp = namespace(times, end, self.values.shaping)
        places, weights = gauss_rule(_SQUEEZE_POINTS)
        late = xp.maximum(times - end, 0)
        lags = xp.concatenate(
            [late[..., None] * np.r_[places, 1], (0 * late + end)[..., None] * np.r_[0, -_SLIGHT]], -1
        )
        at = (end[..., None] + lags).reshape(len(node), -1)
        width = (self.values.upper.at(at, trial, node) - self.values.lower.at(at, trial, node)).reshape(lags.shape)
        xp = namespace(width, late)
        noise = picked(self.values.noise, trial, node).reshape(-1, 1, 1, 1, 1)
        # Thresholds that have met leave nothing, but the sum stays finite, for its gradient's sake.
        width = xp.maximum(width / noise, 1e-6)
        logs = xp.log(width)
        bend = logs[..., -3] - logs[..., -2] - late * (logs[..., -2] - logs[..., -1]) / (_SLIGHT * end)
        narrowing = late * ((width[..., :-3] ** -2 - width[..., -2:-1] ** -2) * weights).sum(-1)
        return xp.where(
            (width[..., -3] > 1e-6) | (late == 0), (0.5 if lasting else -1.5) * bend - np.pi**2 / 2 * narrowing, NEVER
        )


def _by_case(
    read: Callable[[Densities, Floats], Floats], tables: Densities, case: np.ndarray, times: Floats
) -> Float[Floats, "rows starts sides count"]:
    """Rows are packed into groups of one size and one case, so that no row needs its own copy of a table."""
    counts = np.bincount(case)
    size = -(-len(case) // np.count_nonzero(counts))
    groups = -(-counts // size)
    order = np.argsort(case, kind="stable")
    place = np.empty(len(case), int)
    place[order] = np.arange(len(case)) + (size * (groups.cumsum() - groups) - (counts.cumsum() - counts))[case[order]]
    source = np.zeros(size * groups.sum(), int)
    source[place] = np.arange(len(case))
    own = projection.picked(tables, np.repeat(np.arange(len(counts)), groups))
    xp = namespace(tables, times)
    starts = tables.end.shape[1]
    packed = xp.broadcast_to(
        times[source].reshape(groups.sum(), 1, 1, -1), (groups.sum(), starts, 1, size * times.shape[1])
    )
    found = read(own, packed).reshape(groups.sum(), starts, 2, size, -1)
    return found[place // size, :, :, place % size]
