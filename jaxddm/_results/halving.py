"""Compares two runs on the same Brownian paths, one at half the step of the other."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .estimates import Sums, estimates_of

_NAMES = ("error_rate", "decision_time", "correct_time", "error_time")
# Of a warning, when the two steps agree.
_FALSE_ALARM = 0.001


class Halving(NamedTuple):
    summary: str
    bias: float
    """What the gap between the steps shows the bias to be, if they disagree."""
    doubts: tuple[str, ...]


UNCHECKED = Halving("It was not checked by halving the step.", 0.0, ())


def compare(whole: Sums, halved: Sums, tolerance: float) -> Halving:
    """Each has a first axis of batches, whose spread gives the standard error of the gap."""
    (first, counts), (second, _) = (estimates_of(sums, False) for sums in (whole, halved))
    # A batch's mean of a handful of errors is too far from normal to judge by.
    errors, rights = (each.mean(0) >= 5 for each in (counts.errors, counts.decided - counts.errors))
    usable, batches = np.array([errors & rights, errors | rights, rights, errors]), len(counts.errors)
    with np.errstate(all="ignore"):
        gaps = np.array([(first[name] - second[name]) / second[name].mean(0) for name in _NAMES])
        gap, se = np.abs(gaps.mean(1)), gaps.std(1, ddof=1) / np.sqrt(batches)
    usable &= np.isfinite(gap)
    if not usable.any():
        return UNCHECKED
    gap, se = np.where(usable, gap, 0), np.where(usable, se, 0)
    most = (gap - special.stdtrit(batches - 1, 0.025) * se).max((1, 2))
    moved = [
        f"{what} by under {100 * size:.2g}%" for what, size in zip(("error rates", "times"), most, strict=False) if size
    ]
    summary = f"Halving the step moved {' and '.join(moved) or 'nothing'}."
    clear = gap + special.stdtrit(batches - 1, _FALSE_ALARM / 2 / usable.sum()) * se > tolerance
    if not clear.any():
        return Halving(summary, 0.0, ())
    worst = np.unravel_index(np.argmax(gap * clear), gap.shape)
    doubt = (
        f"Two steps disagree: halving dt={whole.dt.max():.3g} moved {_NAMES[worst[0]]} by {100 * gap[worst]:.2g}% ± "
        f"{100 * se[worst]:.1g}%. Pass a smaller dt, and if the drift jumps in time, say when with jumps=."
    )
    # A bias in proportion to the step is twice the gap.
    return Halving(summary, 2 * float(gap[worst] + se[worst]), (doubt,))
