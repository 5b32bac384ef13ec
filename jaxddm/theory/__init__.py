"""The paper's analysis, as functions. docs/paper.md maps each equation to one, and lists the errata.

Nothing here simulates. Every function in which noise matters takes any noise level.
"""

from ._ddm import ddm_decision_time, ddm_density, ddm_distribution, ddm_error_rate
from ._networks import (
    certainty,
    certainty_lower_bound,
    covariance,
    error_correlation,
    error_covariance,
    information_centrality,
    mean,
    principal_components,
    split,
)
from ._ou import (
    ou_decision_time,
    ou_error_rate,
    ou_error_variance,
    ou_passage_bounds,
    ou_passage_density,
    ou_passage_time,
    p_lower,
    uniform_bound,
)
from ._rules import (
    Approximation,
    bayes_threshold,
    corrected_prediction,
    corrected_threshold,
    k_bar,
    performance_bounds,
    race_threshold,
    reward_rate_threshold,
    wald_threshold,
)

__all__ = [
    "Approximation",
    "bayes_threshold",
    "certainty",
    "certainty_lower_bound",
    "corrected_prediction",
    "corrected_threshold",
    "covariance",
    "ddm_decision_time",
    "ddm_density",
    "ddm_distribution",
    "ddm_error_rate",
    "error_correlation",
    "error_covariance",
    "information_centrality",
    "k_bar",
    "mean",
    "ou_decision_time",
    "ou_error_rate",
    "ou_error_variance",
    "ou_passage_bounds",
    "ou_passage_density",
    "ou_passage_time",
    "p_lower",
    "performance_bounds",
    "principal_components",
    "race_threshold",
    "reward_rate_threshold",
    "split",
    "uniform_bound",
    "wald_threshold",
]
