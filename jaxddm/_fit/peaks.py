"""Climbs from several places, and says when peaks compete.

With lapses, the likelihood has a peak for each number of early responses that could be guesses: the non-decision time
then lies just under the next. Those places are tried in turn, and where it is cheap so are a few at random.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from .likelihood import Likelihood, Made
from .maximum import Maximizer
from .rows import Parameters

Peak = tuple[np.ndarray, np.ndarray, bool]
"""As from `Maximizer.climb`."""
Maker = Callable[[np.ndarray], Made]

# So many of the quickest responses are each taken as the first true one, and then those at these quantiles.
_QUICKEST = 4
_QUANTILES = (0.05, 0.1, 0.2, 0.35)
# A decision takes at least about this share of the way from the quickest time to the median.
_SHORTEST = 0.15
# Random places are within such a factor of the first, for a likelihood of at most so many values of a series.
_RANDOM_PLACES = 2
_FACTOR = 2.0
_CHEAP = 20_000
# A first stretch of so many steps shows whether a place is worth climbing from: if it comes within so much of the best.
_FIRST_STEPS = 8
_WORTHWHILE = 10.0
# A peak competes if it is within this of the highest, which is a likelihood ratio of 20; and it is another if the
# way between them dips by the second.
_COMPETING = 3.0
_VALLEY = 0.05


def _earliest_delay(made: Maker, point: np.ndarray) -> float:
    values = Parameters(*made(point)[:3])
    return float(values.delay.mean() - (0 if values.delay_range is None else values.delay_range.mean() / 2))


def _at_other_delays(search: Maximizer, peak: np.ndarray, rt: np.ndarray, made: Maker) -> Iterator[np.ndarray]:
    """The parameters are the user's own, so those that set the non-decision time are found by trying each."""
    here = _earliest_delay(made, peak)
    steps = np.where(peak + search.steps > search.bounds[1], -search.steps, search.steps)
    try:
        slopes = np.array([_earliest_delay(made, peak + move) - here for move in np.diag(steps)]) / steps
    except ValueError:  # the peak is beside a wall
        return
    # A range lowers it, and is left alone.
    slopes = np.maximum(slopes, 0) if (slopes > 0).any() else slopes
    times = np.sort(rt[~np.isnan(rt)])
    firsts = np.r_[times[:_QUICKEST], np.quantile(times, _QUANTILES)]
    margins = _SHORTEST * np.maximum(np.median(times) - firsts, 0)
    tried = [here]
    for delay, margin in zip(np.maximum(firsts - margins, firsts / 2), margins, strict=True):
        if slopes.any() and np.abs(np.array(tried) - delay).min() > margin / 2:
            tried.append(delay)
            yield np.clip(peak + (delay - here) * slopes / (slopes @ slopes), *search.bounds)


def _places(
    search: Maximizer, first: np.ndarray, peak: np.ndarray, likelihood: Likelihood, made: Maker
) -> Iterator[np.ndarray]:
    values = Parameters(*made(peak)[:3])
    if made(peak).lapse or made(first).lapse:
        yield from _at_other_delays(search, peak, likelihood.rows.rt, made)
    varies = values.start_range is not None or values.delay_range is not None
    if values.is_plain and len(likelihood.rows.rt) * (100 if varies else 1) <= _CHEAP:
        factors = _FACTOR ** np.random.default_rng(0).uniform(-1, 1, (_RANDOM_PLACES, len(first)))
        yield from np.clip(first * factors, *search.bounds)


def highest_peak(
    search: Maximizer, first: np.ndarray, max_steps: int, likelihood: Likelihood, made: Maker, names: list[str]
) -> tuple[Peak, list[str]]:
    """And a doubt, if another competes."""
    peaks = [search.climb(first, max_steps)]
    heights = [search.total(peaks[0][0])]
    steps = [search.steps]
    for place in _places(search, first, peaks[0][0], likelihood, made):
        search.steps = steps[0]
        # A place may be impossible, or lie against a wall.
        with contextlib.suppress(ValueError):
            if np.isfinite(search.total(place)):
                peak = search.climb(place, min(_FIRST_STEPS, max_steps))
                if max_steps > _FIRST_STEPS and search.total(peak[0]) > max(heights) - _WORTHWHILE:
                    peak = search.climb(peak[0], max_steps - _FIRST_STEPS)
                peaks.append(peak)
                heights.append(search.total(peak[0]))
                steps.append(search.steps)
    # The first is kept unless another is clearly higher, so that equal peaks do not change places by rounding.
    best = int(np.argmax(heights)) if max(heights) > heights[0] + 0.01 else 0
    search.steps = steps[best]
    top = peaks[best][0]
    rivals = [
        (height, point)
        for height, (point, _, converged) in zip(heights, peaks, strict=True)
        if converged and height > heights[best] - _COMPETING and _is_apart(search, top, point, height)
    ]
    if not rivals:
        return peaks[best], []
    height, point = max(rivals, key=lambda rival: rival[0])
    values = ", ".join(f"{name}={value:.4g}" for name, value in zip(names, point, strict=True))
    return peaks[best], [
        f"Another peak is only {heights[best] - height:.2g} lower in log likelihood, at {values}. The standard errors "
        "do not allow for it. Look at the earliest times, and choose between the two with bounds=."
    ]


def _is_apart(search: Maximizer, top: np.ndarray, other: np.ndarray, height: float) -> bool:
    """Whether there is a valley on the straight way from the lower peak to the top."""
    return min(search.total(other + share * (top - other)) for share in (0.1, 0.3, 0.5, 0.7)) < height - _VALLEY
