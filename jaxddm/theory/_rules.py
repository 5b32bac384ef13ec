"""The paper's predictions, bounds and threshold rules, all of which go through the centralized DDM.

Each takes a `CoupledDDM` on a connected, undirected graph, with one drift and one noise level and a
start of 0; or a `ReducedDDM`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from .._base.inputs import checked, count, per_node, spread
from .._base.printing import Printable, Table, label_text, number_text
from .._base.types import Bounds, Nodes, Numbers, PerNode
from .._models.base import Model
from .._models.coupled import CoupledDDM
from .._models.parameters import require_constant
from .._models.reduced import ReducedDDM
from ._ddm import ddm_decision_time, ddm_error_rate
from ._ou import uniform_bound


@dataclass(frozen=True, eq=False, repr=False)
class Approximation(Printable):
    """Estimates that rest on the paper's fitted correction K̄, one for each node.

    They are not the coupled model's true values, which `simulate` and `optimize` give. On the paper's
    own graph, the rule for 1% errors gives 1.2% to 1.7%.

    Attributes:
        threshold: the node's own.
        corrected_threshold: that of the centralized DDM which stands in for the node.
        error_rate: of that centralized DDM; and so is `decision_time`.
    """

    nodes: Nodes
    threshold: np.ndarray
    corrected_threshold: np.ndarray
    error_rate: np.ndarray
    decision_time: np.ndarray

    def _tables(self) -> list[Table]:
        columns = {
            name.replace("_", " "): list(map(number_text, values)) for name, values in list(vars(self).items())[1:]
        }
        title = "An approximation, from the paper's fitted threshold correction."
        return [Table({"node": list(map(label_text, self.nodes)), **columns}, title)]


class PerformanceBounds(NamedTuple):
    error_rate: Bounds
    decision_time: Bounds
    probability: np.ndarray
    """At most the chance that the error stays small enough for the bounds to hold; 0 promises nothing."""


class _Centre:
    """The centralized DDM, and each node's certainty."""

    def __init__(self, model: Model) -> None:
        if not isinstance(model, CoupledDDM | ReducedDDM):
            raise ValueError(
                f"The paper's rules are for a CoupledDDM or a ReducedDDM, not a {type(model).__name__}. Pass one."
            )
        require_constant(model.drift, "The paper's approximation")
        if np.any(model.start):
            raise ValueError("The paper's rules assume that every node starts at 0. Leave out start=.")
        self.nodes = model.nodes
        self.delay = model.non_decision
        n = 1
        certainty = np.inf
        if isinstance(model, ReducedDDM) or len(model.nodes) > 1:
            model = model.reduced() if isinstance(model, CoupledDDM) else model
            n = model.n
            certainty = model.certainty
        self.certainty = spread(certainty, len(self.nodes))
        self.drift = np.abs(np.asarray(model.drift))
        self.noise = model.noise
        self.pooled_noise = model.noise / np.sqrt(n)
        self.correction = k_bar(self.drift, self.noise) * self.noise / np.sqrt(self.certainty)
        self.signal = (self.drift / self.pooled_noise) ** 2

    def estimates(self, threshold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        arguments = (self.drift, np.maximum(threshold, 1e-150), self.pooled_noise)
        return ddm_error_rate(*arguments), np.where(threshold > 0, ddm_decision_time(*arguments), 0) + self.delay

    def predict(self, threshold: np.ndarray) -> Approximation:
        corrected = np.maximum(threshold - self.correction, 0)
        return Approximation(
            self.nodes, np.array(spread(threshold, len(self.nodes))), corrected, *self.estimates(corrected)
        )

    def rule(self, log_odds: np.ndarray) -> Approximation:
        """The thresholds at which the centralized DDM is right with these log odds."""
        corrected = log_odds * self.pooled_noise**2 / (2 * np.where(self.drift > 0, self.drift, 1))
        return self.predict(np.where(corrected > 0, corrected + self.correction, 0))


def k_bar(drift: Numbers, noise: Numbers = 1.0) -> np.ndarray:
    """The paper's fit K̄(β) = exp(−1/(4√β))/(√β(1 + β/3)), at β = |drift|/noise.

    It was fitted on small unweighted graphs at threshold 3, and is an approximation even there.

    Examples:
        >>> print(jd.theory.k_bar(0.1).round(3))
        1.388
    """
    root = np.sqrt(np.maximum(np.abs(checked(drift, "drift")) / checked(noise, "noise", "positive"), 1e-300))
    return np.exp(-1 / (4 * root)) / (root * (1 + root**2 / 3))


def corrected_prediction(model: Model, threshold: PerNode) -> Approximation:
    """Each node as the centralized DDM at its corrected threshold.

    Examples:
        >>> print(jd.theory.corrected_prediction(model, 3.0).error_rate[0].round(3))
        0.011
    """
    centre = _Centre(model)
    return centre.predict(per_node(threshold, centre.nodes, "threshold", bound="positive"))


def corrected_threshold(model: Model, threshold: PerNode) -> np.ndarray:
    """max(0, η − K̄σ/√μ), for each node. It rests on the fit K̄.

    Examples:
        >>> print(jd.theory.corrected_threshold(model, 3.0)[0].round(3))
        2.512
    """
    return corrected_prediction(model, threshold).corrected_threshold


def performance_bounds(model: Model, threshold: PerNode, k: float = 4.0) -> PerformanceBounds:
    """Bounds on the reduced DDM: the centralized DDM at thresholds η ± Kσ/√μ, the lower stopped at 0.

    Their probability is 2 P_lower − 1 at the upper bound on the time, so it errs low.

    Examples:
        >>> print(jd.theory.performance_bounds(model, 3.0).error_rate.high[0].round(3))
        0.054
    """
    centre = _Centre(model)
    threshold = per_node(threshold, centre.nodes, "threshold", bound="positive")
    exact = np.isinf(centre.certainty)
    certainty = np.where(exact, 1, centre.certainty)
    margin = np.where(exact, 0, uniform_bound(k, certainty, 0, centre.noise).level)
    (most_errors, least_time), (least_errors, most_time) = (centre.estimates(threshold + s * margin) for s in (-1, 1))
    chance = np.where(exact, 1, uniform_bound(k, certainty, most_time - centre.delay).two_sided)
    return PerformanceBounds(Bounds(least_errors, most_errors), Bounds(least_time, most_time), chance)


def check_error_rate(error_rate: PerNode, nodes: Nodes) -> np.ndarray:
    rate = per_node(error_rate, nodes, "error_rate")
    if np.any((rate <= 0) | (rate >= 0.5)):
        bad = rate[(rate <= 0) | (rate >= 0.5)].flat[0]
        raise ValueError(
            f"error_rate is {bad:g}, which no threshold gives. Use a rate between 0 and 0.5, both excluded."
        )
    return rate


def wald_threshold(model: Model, error_rate: PerNode) -> Approximation:
    """The paper's rule for a target error rate α: K̄σ/√μ + σ² log((1 − α)/α)/(2βn).

    Examples:
        >>> print(jd.theory.wald_threshold(model, error_rate=0.01).threshold[0].round(3))
        3.041
    """
    centre = _Centre(model)
    rate = check_error_rate(error_rate, centre.nodes)
    if not np.all(centre.drift):
        raise ValueError("drift is 0, so the error rate is 0.5 at every threshold. Use a drift that is not 0.")
    return centre.rule(np.log((1 - rate) / rate))


def _root(excess: Callable[[float], float], total: np.ndarray) -> np.ndarray:
    """The x ≥ 0 at which x + excess(x) = total, for an excess of at least sinh x."""

    def solve(value: float) -> object:
        return (
            scipy.optimize.brentq(lambda x: x + excess(x) - value, 0, np.arcsinh(value), xtol=1e-300) if value else 0.0
        )

    return np.vectorize(solve, otypes="d")(total)


def bayes_threshold(model: Model, cost: PerNode) -> Approximation:
    """The paper's rule for the least cost·ER + ET. With x = 2βnη/σ², the corrected η solves x + sinh x = cβ²n/σ².

    Examples:
        >>> print(jd.theory.bayes_threshold(model, cost=200.0).threshold[0].round(3))
        2.364
    """
    centre = _Centre(model)
    return centre.rule(_root(np.sinh, per_node(cost, centre.nodes, "cost", bound="non-negative") * centre.signal))


def reward_rate_threshold(
    model: Model, motor: PerNode = 0.0, delay: PerNode = 0.0, penalty: PerNode = 0.0
) -> Approximation:
    """The paper's rule for the greatest (1 − ER)/(ET + motor + delay + ER·penalty).

    With x = 2βnη/σ², the corrected η solves x + eˣ − 1 = 2β²n(motor + delay + penalty)/σ².

    Examples:
        >>> print(jd.theory.reward_rate_threshold(model, delay=40.0).threshold[0].round(3))
        1.515
    """
    centre = _Centre(model)
    times = {"motor": motor, "delay": delay, "penalty": penalty}
    total = sum(per_node(value, centre.nodes, name, bound="non-negative") for name, value in times.items())
    return centre.rule(_root(np.expm1, 2 * centre.signal * (total + centre.delay)))


def race_threshold(alternatives: int, error_rate: Numbers, drift: Numbers, noise: Numbers = 1.0) -> np.ndarray:
    """The lead (σ²/β) log((m − 1)/(mR)) that keeps the chance of wrongly choosing an alternative below R.

    R is averaged over the m equally likely truths, in each of which one alternative has drift β and
    the rest none; so the whole error rate is below mR. The paper's formula is in log-likelihood units.
    For a centralized race, pass noise/√n.

    Examples:
        >>> print(jd.theory.race_threshold(3, error_rate=0.01, drift=1.0).round(3))
        4.2
    """
    m = count(alternatives, "alternatives", 2)
    rate = checked(error_rate, "error_rate", "positive")
    if np.any(rate >= (m - 1) / m):
        raise ValueError(f"error_rate is {rate.max():g}, which needs no lead at all. Use a rate below {(m - 1) / m:g}.")
    return checked(noise, "noise", "positive") ** 2 / checked(drift, "drift", "positive") * np.log((m - 1) / (m * rate))
