"""What `fit` returns."""

from dataclasses import dataclass

import numpy as np
import pandas
import xarray
from scipy import special

from .._base.inputs import fraction
from .._base.per_trial import GivenLevel
from .._base.printing import Printable, Table, label_text, number_text, with_error
from .._models.base import Model
from .._models.coupled import OnNetwork
from .._models.parameters import varies
from .._results.frames import label_array
from .._results.labelled import Labelled
from .likelihood import Made, Options
from .profile import Profiles
from .rows import Rows

COMPOSITE = "That counts each node's own density, so it does not compare with a whole one: use jaxddm.compare."


def counts_nodes_apart(model: Model) -> bool:
    """Whether its likelihood is a product of several nodes' own densities."""
    return len(model.nodes) > 1 and model._influence() is None


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Printable, Labelled):
    """The parameters that make the data likeliest.

    Attributes:
        params: the estimates, by name.
        se: their standard errors: NaN on a bound, and infinite if the data cannot tell a parameter from others.
        covariance: of the estimates, in the order of `params`.
        aic: Akaike's information criterion, of which less is better. If the fit is `composite` it is Varin and
            Vidoni's (2005), and does not compare with a whole one: `jaxddm.compare` sees to that.
        model: the fitted one, with its `threshold`, `lower` and `lapse`.
        data: as `read_trials` gives them.
    """

    params: dict[str, float]
    se: dict[str, float]
    covariance: np.ndarray
    log_likelihood: float
    aic: float
    converged: bool
    model: Model
    threshold: GivenLevel
    lower: GivenLevel | None
    lapse: float
    data: pandas.DataFrame
    warnings: tuple[str, ...]
    _rows: Rows
    _options: Options
    _cutoffs: np.ndarray | float = np.inf
    _profiles: Profiles | None = None
    _logs: np.ndarray | None = None
    """Of each row's likelihood."""
    _plausible: tuple[Made, ...] = ()
    """For a composite fit, the models along its profiles."""

    @property
    def composite(self) -> bool:
        """Whether the likelihood leaves out how nodes depend on each other. Its AIC is then of another kind."""
        model = self.model
        assert isinstance(model, OnNetwork)
        variability = model.variability
        shares_drift = variability is not None and variability.shared_drift and varies(variability.drift_sd)
        return counts_nodes_apart(model) and (len(model.network.weights) > 0 or shares_drift)

    def interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Each parameter's confidence interval, from its profile likelihood, so it need not be symmetric.

        An end that the data do not limit is the parameter's bound, or infinite. Past 99.9% the profile is extrapolated.
        A fit that did not converge has no profile, and gives so many standard errors each way.
        """
        level = fraction(level, "level")
        if self._profiles is None:
            distances = special.ndtri((1 + level) / 2) * np.outer(list(self.se.values()), [1, 1])
        else:
            distances = self._profiles.distances(level)
        ends = np.array(list(self.params.values()))[:, None] + distances * [-1, 1]
        return {name: (low, high) for name, (low, high) in zip(self.params, ends.tolist(), strict=True)}

    def _dataset(self) -> xarray.Dataset:
        low, high = np.transpose(list(self.interval().values()))
        columns = {"estimate": list(self.params.values()), "se": list(self.se.values()), "low": low, "high": high}
        variables = {name: ("parameter", np.array(values)) for name, values in columns.items()}
        facts = {"log_likelihood": self.log_likelihood, "aic": self.aic, "converged": int(self.converged)}
        facts["composite"] = int(self.composite)
        dataset = xarray.Dataset(variables, {"parameter": label_array(list(self.params))}, facts)
        return dataset.assign(covariance=(("parameter", "other"), self.covariance)).assign_attrs(
            warnings="\n".join(self.warnings)
        )

    def _tables(self) -> list[Table]:
        columns = {
            "parameter": list(map(label_text, self.params)),
            "estimate": list(map(with_error, self.params.values(), self.se.values())),
            "95% interval": [" to ".join(map(number_text, ends)) for ends in self.interval().values()],
        }
        fit = f"Log likelihood {self.log_likelihood:.2f}; AIC {self.aic:.2f}."
        if self.composite:
            fit = f"Composite log likelihood {self.log_likelihood:.2f}; composite AIC {self.aic:.2f}. {COMPOSITE}"
        title = (
            f"{'Converged' if self.converged else 'NOT converged'} on {len(self.data):,} rows. ± is one standard error."
        )
        notes = (
            fit,
            *(f"Warning: {text}" for text in self.warnings),
        )
        return [Table(columns, title, notes)]
