"""Confidence intervals from the profile likelihood: the most that can be had with one parameter held at a value.

An estimate ± 2 standard errors assumes that the log likelihood is a parabola. With few rows it is skewed, and on a
network it may be a curved ridge. The root √(2·fall) of the profile's fall from the peak is close to normal in either
case, so an interval holds the values at which that is under Student's quantile (Bates and Watts's profile t).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.interpolate import PchipInterpolator

from .maximum import Maximizer, Spread


class Profiling(NamedTuple):
    """How a profile is followed outwards, by interpolating its root."""

    levels: tuple[float, ...] = (0.95, 0.999)
    """The confidence levels that it is followed to."""
    parabolic: float = 0.1
    """The second is left out if the first's distance is within this share of a parabola's."""
    near: float = 0.07
    """A level is reached once a root is within this share of its quantile. Interpolation leaves a tenth of that."""
    growth: float = 2.5
    """The most by which each try multiplies the distance."""
    most_tries: int = 7
    """So the last reaches growth⁶ = 240 times the parabola's end."""
    most_halvings: int = 5
    """Of a move that lands where there is no model."""
    most_steps: int = 24
    """Of each climb in the other parameters."""
    higher: float = 0.1
    """A gain in the log likelihood which shows that the peak was not the top."""


_PROFILING = Profiling()


class HigherPointError(Exception):
    def __init__(self, point: np.ndarray) -> None:
        self.point = point


class Side(NamedTuple):
    """Of one parameter's profile, outwards from the estimate."""

    distances: Float[np.ndarray, "knots"]
    roots: Float[np.ndarray, "knots"]
    room: float
    """The distance to its bound."""
    is_open: bool
    """Whether the profile was not seen to fall any further."""

    def distance(self, root: float) -> float:
        """The furthest at which the profile has this root."""
        order = np.argsort(self.distances)
        distances, roots = self.distances[order], self.roots[order]
        rising = roots < np.r_[np.minimum.accumulate(roots[::-1])[-2::-1], np.inf]
        distances, roots = distances[rising], roots[rising]
        if len(roots) > 1 and root <= roots[-1]:
            return float(PchipInterpolator(roots, distances)(max(root, roots[0])))
        if self.is_open or len(roots) == 1:
            return self.room
        slope = (distances[-1] - distances[0]) / (roots[-1] - roots[0])
        return min(float(distances[-1] + slope * (root - roots[-1])), self.room)


class Profiles(NamedTuple):
    sides: list[tuple[Side, Side] | None]
    """Below and above each parameter, unless the data cannot tell it from others."""
    freedom: int
    points: list[np.ndarray]
    """All that were found on them."""

    def quantile(self, level: float) -> float:
        return float(special.stdtrit(self.freedom, (1 + level) / 2))

    def distances(self, level: float) -> Float[np.ndarray, "parameters 2"]:
        root = self.quantile(level)
        return np.array([[side.distance(root) for side in pair] if pair else [np.inf] * 2 for pair in self.sides])


class _Walk:
    """Along one side of one parameter's profile."""

    def __init__(
        self, search: Maximizer, peak: np.ndarray, index: int, way: np.ndarray, root_of: Callable[[np.ndarray], float]
    ) -> None:
        """`way` is the profile's direction at the peak, with ±1 for the parameter itself."""
        self._search = search
        self._index = index
        self._way = way
        self._root_of = root_of
        self.points = {0.0: peak}
        self._roots = {0.0: 0.0}
        self._room = float(np.abs(search.bounds[int(way[index] > 0), index] - peak[index]))
        self._wall = np.inf

    def side(self, is_open: bool = False) -> Side:
        knots = np.transpose(list(self._roots.items()))
        return Side(knots[0], knots[1], min(self._room, self._wall), is_open)

    def _start(self, distance: float) -> np.ndarray | None:
        """On the line through the two nearest points; or if there is no model there, level with the nearest."""
        near, *others = sorted(self.points, key=lambda known: abs(known - distance))
        way = (self.points[near] - self.points[others[0]]) / (near - others[0]) if others else self._way
        for move in (way, way * (np.arange(len(way)) == self._index)):
            point = np.clip(self.points[near] + (distance - near) * move, *self._search.bounds)
            if np.isfinite(self._search.total(point)):
                return point
        return None

    def _visit(self, distance: float) -> float | None:
        """Returns how far it got."""
        self._wall = np.inf
        within = max(known for known in self.points if known < distance)
        for _ in range(_PROFILING.most_halvings):
            if (start := self._start(distance)) is not None:
                self.points[distance] = point = self._search.best_with(start, self._index, _PROFILING.most_steps)
                self._roots[distance] = self._root_of(point)
                return distance
            self._wall, distance = distance, (within + distance) / 2
        return None

    def reach(self, root: float, guess: float) -> bool:
        """Returns whether the profile falls that far."""
        for _ in range(_PROFILING.most_tries):
            if (wanted := min(guess, self._room)) in self.points or (distance := self._visit(wanted)) is None:
                break
            if abs(self._roots[distance] / root - 1) < _PROFILING.near:
                return True
            guess = min(self.side()._replace(room=np.inf).distance(root), _PROFILING.growth * max(self.points))
        return max(self._roots.values()) > root


def profiles(
    search: Maximizer, peak: np.ndarray, scores: np.ndarray, spread: Spread, trial: np.ndarray | None
) -> Profiles:
    """With each row's `trial` the likelihood is composite, and its falls are too steep by their design effect."""
    top = search.logs(peak)
    assert top is not None
    found = Profiles([], max(len(top) - len(peak) if trial is None else len(np.unique(trial)) - 1, 1), [])

    def side(index: int, sign: int) -> Side:
        def root_of(point: np.ndarray) -> float:
            falls = top - search.logs(point)
            if falls.sum() < -_PROFILING.higher:
                raise HigherPointError(point)
            inflation = (1 if trial is None else _design_effect(falls, trial)) / (1 - spread.noise_share[index])
            return float(np.sqrt(2 * max(falls.sum(), 0) / inflation))

        variance = spread.covariance[index, index]
        way = np.nan_to_num(spread.covariance[index] / variance)
        way[index] = 1
        # On its bound a parameter has no standard error, but its scores still give a scale.
        se = float(np.sqrt(variance) if variance > 0 else 1 / max(np.linalg.norm(scores[:, index]), 1e-9))
        walk = _Walk(search, peak, index, sign * way, root_of)
        usual, far = map(found.quantile, _PROFILING.levels)
        falls = walk.reach(usual, usual * se)
        if falls and abs(walk.side().distance(usual) / (usual * se) - 1) > _PROFILING.parabolic:
            falls = walk.reach(far, walk.side().distance(far))
        found.points.extend(point for distance, point in walk.points.items() if distance)
        return walk.side(is_open=not falls)

    lost = np.isinf(spread.covariance.diagonal())
    found.sides.extend(None if lost[index] else (side(index, -1), side(index, 1)) for index in range(len(peak)))
    return found


def _design_effect(falls: np.ndarray, trial: np.ndarray) -> float:
    """The variance of their sum, over what it would be if the rows of a trial were independent.

    Each row's density is a true one, so near the peak this is Godambe's ratio of J to H along the profile.
    """
    falls = falls - falls.mean()
    return float(max((np.bincount(trial, falls) ** 2).sum(), 1e-300) / max(falls @ falls, 1e-300))
