"""What `fit` returns."""

from dataclasses import dataclass

import numpy as np
import pandas
import xarray
from scipy import special

from .._common.inputs import fraction
from .._common.per_trial import GivenLevel
from .._common.table import Printable, Table, label_text, number_text, with_error
from .._models.base import Model
from .._results.frames import label_array
from .._results.labelled import Labelled
from .likelihood import Options
from .rows import Rows


def is_composite(model: Model) -> bool:
    """Whether the rows of a trial are dependent in a way that their likelihood leaves out."""
    return len(model.nodes) > 1 and model._influence() is None


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Printable, Labelled):
    """The parameters that make the data likeliest.

    Attributes:
        params: the estimates, by name.
        se: their standard errors: NaN on a bound, and infinite if the data cannot tell a parameter from others.
        covariance: of the estimates, in the order of `params`.
        aic: Akaike's information criterion, of which less is better. For a network it is the composite form of
            Varin and Vidoni (2005), which allows for the dependence of the nodes in a trial.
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

    def interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Each parameter's confidence interval."""
        reach = float(special.ndtri((1 + fraction(level, "level")) / 2))
        return {
            name: (value - reach * self.se[name], value + reach * self.se[name]) for name, value in self.params.items()
        }

    def _dataset(self) -> xarray.Dataset:
        low, high = np.transpose(list(self.interval().values()))
        columns = {"estimate": list(self.params.values()), "se": list(self.se.values()), "low": low, "high": high}
        variables = {name: ("parameter", np.array(values)) for name, values in columns.items()}
        facts = {"log_likelihood": self.log_likelihood, "aic": self.aic, "converged": int(self.converged)}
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
        composite = "Composite log" if is_composite(self.model) else "Log"
        title = (
            f"{'Converged' if self.converged else 'NOT converged'} on {len(self.data):,} rows. ± is one standard error."
        )
        notes = (
            f"{composite} likelihood {self.log_likelihood:.2f}; AIC {self.aic:.2f}.",
            *(f"Warning: {text}" for text in self.warnings),
        )
        return [Table(columns, title, notes)]
