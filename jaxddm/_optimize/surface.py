"""Each node's estimates as smooth functions of its thresholds, near a point, and the best place on them."""

from typing import NamedTuple

import numpy as np

from .._base.interpolate import polynomial, polynomial_slope
from .criteria import Criterion

# How fast a step's relative bias may change with the logarithm of the threshold, over that bias. The steepest of
# the smooth terms go as 1/steps², and so as the threshold's inverse square or fourth power.
_BIAS_SLOPE = 3.0
# Bisection narrows the range this many times, and a chord does the rest. Two sides each take this many turns.
_HALVINGS = 7
_TURNS = 6


class Estimate(NamedTuple):
    error_rate: np.ndarray
    decision_time: np.ndarray
    error_slope: np.ndarray
    """[sides, ...], in the logarithm of each node's own distance."""
    time_slope: np.ndarray


class Surface(NamedTuple):
    """Quadratics through three distances on each side: [cases, surfaces, uppers, lowers, nodes].

    In each case the log error rate is nearly quadratic in the distance, and the log time in its logarithm. The log of
    their mixture is not, since one case's rate may be steep where the other's is flat. So the cases are mixed last.
    A shift is the logarithm of a distance over the middle one: [sides, surfaces, nodes or 1].
    """

    reach: float
    chances: np.ndarray
    log_errors: np.ndarray
    log_times: np.ndarray
    delay: np.ndarray

    def at(self, shift: np.ndarray) -> Estimate:
        cases = [self._case_at(case, shift) for case in range(len(self.chances))]
        return Estimate(*(np.tensordot(self.chances, values, 1) for values in zip(*cases, strict=True)))

    def _case_at(self, case: int, shift: np.ndarray) -> Estimate:
        knots = np.array([-self.reach, 0, self.reach])
        log_error, by_distance = _interpolate(self.log_errors[case], knots, np.expm1(shift))
        log_time, time_slope = _interpolate(self.log_times[case], np.log1p(knots), shift)
        error_rate = np.exp(np.minimum(log_error, 0))
        time = np.exp(log_time)
        return Estimate(error_rate, time + self.delay, error_rate * by_distance * np.exp(shift), time * time_slope)

    def straightened(self) -> "Surface":
        """For few trials, whose curvature is mostly noise: each estimate as a power of the distance."""
        knots = np.array([-self.reach, 0, self.reach])[:, None, None]

        def line(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
            knots = knots - knots.mean()
            for axis in (2, 3)[: 1 + (values.shape[3] > 1)]:
                values = values.swapaxes(2, axis)
                slope = (values * knots).sum(2, keepdims=True) / (knots**2).sum()
                values = (values.mean(2, keepdims=True) + slope * knots).swapaxes(2, axis)
            return values

        return self._replace(log_errors=line(self.log_errors, knots), log_times=line(self.log_times, np.log1p(knots)))

    def biased(self, tolerance: float) -> "Surface":
        """The first surface, and then that with each estimate's level, and each of its slopes, off by a step's bias."""
        slope = _BIAS_SLOPE * np.log1p([-self.reach, 0, self.reach])
        shape = self.log_errors.shape[2:]
        forms = [1.0, slope[:, None, None], *([slope[:, None]] if shape[1] > 1 else [])]
        changes = tolerance * np.array([np.broadcast_to(form, shape) for form in forms])
        errors, times = (
            np.concatenate([0 * changes[:1], *pair]) for pair in ((changes, 0 * changes), (0 * changes, changes))
        )
        return self._replace(log_errors=self.log_errors[:, :1] + errors, log_times=self.log_times[:, :1] + times)

    def gradient(self, criterion: Criterion, shift: np.ndarray) -> np.ndarray:
        """Of the loss; or if the criterion has a target, the log of that over the error rate, whose root is wanted."""
        estimate = self.at(shift)
        shared = shift.shape[-1] == 1
        if (target := criterion._target) is not None:
            slack = np.log(target / np.maximum(estimate.error_rate, 1e-300))[None]
            return slack.min(-1, keepdims=True) if shared else slack
        by_error, by_time = criterion._gradients(estimate.error_rate, estimate.decision_time)
        gradient = by_error * estimate.error_slope + by_time * estimate.time_slope
        if not np.isfinite(gradient).all():
            raise ValueError(
                f"The criterion has no finite gradient at error rates down to {estimate.error_rate.min():.3g}. "
                "Make it smooth there, or pass a lower initial=."
            )
        return gradient.mean(-1, keepdims=True) if shared else gradient

    def best(self, criterion: Criterion, shape: tuple[int, ...], most: float) -> np.ndarray:
        """The shift, within ±`most`, at which each gradient rises through zero. The sides take turns."""
        shift = np.zeros((shape[0], self.log_errors.shape[1], shape[1]))
        last = most / 2**_HALVINGS
        for side in [0] if shape[0] == 1 else [0, 1] * _TURNS:
            shift[side] = 0
            for step in most / 2.0 ** (1 + np.arange(_HALVINGS)):
                shift[side] -= step * np.sign(self.gradient(criterion, shift)[side])
            ends = []
            for offset in (-1, 2):
                shift[side] += offset * last
                ends.append(self.gradient(criterion, shift)[side])
            share = np.clip(ends[1] / np.where(ends[1] > ends[0], ends[1] - ends[0], 1e-300), 0, 1)
            shift[side] -= share * 2 * last
        return shift


def _interpolate(values: np.ndarray, knots: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value, and its slope along each side."""

    def along(values: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        place = place.reshape(len(place), *[1] * (values.ndim - 3), -1)
        samples = list(values.swapaxes(0, 1))
        return polynomial(knots.tolist(), samples, place), polynomial_slope(knots.tolist(), samples, place)

    value, slope = along(values, places[0])
    if len(places) == 1:
        return value[:, 0], slope[None, :, 0]
    value, lower_slope = along(value, places[1])
    return value, np.array([along(slope, places[1])[0], lower_slope])
