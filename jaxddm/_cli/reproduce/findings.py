"""Claims, their verdicts, and the pictures that go with them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas
from matplotlib.axes import Axes

from ..._base.printing import with_error

# An estimate within this many standard errors of a limit is on neither side of it.
MARGIN = 3
# What "close", "equal" and "constant" allow, in every claim.
CLOSE = 0.1
# The least threshold that counts as large.
LARGE = 5.0
RULE = (
    "The paper states most claims in words, so all are judged by one rule. *Close*, *equal* and *constant* mean "
    f"within {CLOSE:.0%}, and *linear* a correlation above {1 - CLOSE:g}. Where the paper gives its threshold, that "
    f"is used. A claim made for large thresholds is judged on "
    f"those of {LARGE:g} or more, one made in the limit at the largest, and any other on every threshold in its "
    f"picture. The worst node and threshold count. A claim is unclear when our estimate is within {MARGIN} standard "
    "errors of a limit."
)


class Claim(NamedTuple):
    text: str
    test: str
    value: float
    se: float
    low: float
    high: float

    @property
    def verdict(self) -> str:
        least = self.value - MARGIN * self.se
        most = self.value + MARGIN * self.se
        if self.low <= least and most <= self.high:
            return "holds"
        return "fails" if most < self.low or least > self.high else "unclear"

    @property
    def estimate(self) -> str:
        return with_error(self.value, self.se)

    @property
    def needed(self) -> str:
        if np.isinf(self.low) or np.isinf(self.high):
            return f"above {self.low:g}" if np.isinf(self.high) else f"below {self.high:g}"
        return f"{self.low:g} to {self.high:g}"


class Finding(NamedTuple):
    name: str
    title: str
    parameters: str
    panels: Sequence[Callable[[Axes], object]]
    data: pandas.DataFrame
    claims: list[Claim]
    why: str = ""
    """The cause, where a claim does not hold."""


class Effort(NamedTuple):
    trials: int
    graph_trials: int
    seed: int


def worst_ratio(text: str, test: str, values: Any, values_se: Any, truth: Any, truth_se: Any = 0.0) -> Claim:
    """The claim that every value is close to its truth."""
    ratio = np.ravel(values / truth)
    se = np.abs(ratio) * np.ravel(np.hypot(values_se / values, truth_se / truth))
    worst = np.argmax(np.abs(ratio - 1))
    return Claim(text, test, ratio[worst], se[worst], 1 - CLOSE, 1 + CLOSE)


def linear(text: str, test: str, correlation: float, se: float) -> Claim:
    return Claim(text, test, correlation, se, 1 - CLOSE, np.inf)


def legend(ax: Axes, title: str | None = None) -> None:
    """Under the axes, where it can hide nothing."""
    options = {"fontsize": "small", "title_fontsize": "small", "frameon": False}
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, title=title, **options)


def log_odds(rate: Any, se: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The paper's log-likelihood ratio of no error, and its standard error."""
    return np.log((1 - rate) / rate), se / (rate * (1 - rate))
