"""Claims, their verdicts, and the pictures that go with them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas

from .._results.table import with_error

# A figure within this many standard errors of a limit is on neither side of it.
MARGIN = 3


class Claim(NamedTuple):
    text: str
    test: str
    value: float
    se: float
    low: float
    high: float

    @property
    def verdict(self) -> str:
        least, most = self.value - MARGIN * self.se, self.value + MARGIN * self.se
        if self.low <= least and most <= self.high:
            return "holds"
        return "fails" if most < self.low or least > self.high else "unclear"

    @property
    def figure(self) -> str:
        return with_error(self.value, self.se)

    @property
    def needed(self) -> str:
        if np.isinf(self.low) or np.isinf(self.high):
            return f"above {self.low:g}" if np.isinf(self.high) else f"below {self.high:g}"
        return f"{self.low:g} to {self.high:g}"


class Finding(NamedTuple):
    name: str
    title: str
    panels: Sequence[Callable[[Any], Any]]
    data: pandas.DataFrame
    claims: list[Claim]


class Effort(NamedTuple):
    trials: int
    graph_trials: int
    seed: int


def worst_ratio(text: str, test: str, *figures: Any) -> Claim:
    """From values, their errors, truths, their errors and a margin: the claim that every ratio is that near to 1."""
    values, values_se, truth, truth_se, within = figures
    ratio = np.ravel(values / truth)
    se = np.abs(ratio) * np.ravel(np.hypot(values_se / values, truth_se / truth))
    worst = np.argmax(np.abs(ratio - 1))
    return Claim(text, test, ratio[worst], se[worst], 1 - within, 1 + within)


def log_odds(rate: Any, se: Any = 0.0) -> tuple[Any, Any]:
    """The paper's log-likelihood ratio of no error, and its standard error."""
    return np.log((1 - rate) / rate), se / (rate * (1 - rate))
