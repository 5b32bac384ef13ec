"""`interrogate`: error rates when the choice is asked for at a fixed time."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .._common import limits
from .._common.inputs import checked, count
from .._common.table import Printable, Table, correct_column, label_text, number_text, with_error
from .._common.types import Key, Nodes, Numbers, PerNode
from .._engine.estimators import choice_values, summarize
from .._engine.recorders import FirstPassage
from .._equation.flow import Flow
from .._equation.sde import SDE
from .._equation.variability import changes_paths
from .._models.base import Model, check_model
from .._models.thresholds import check_thresholds
from .._plan.checks import check_accuracy, check_correct, check_work
from .._plan.process import Assembly
from .._plan.request import assembly_job, assembly_work
from .._plan.step import Accuracy, choose_step
from .._plan.survey import Survey
from .._results.estimates import FEW_ERRORS
from .._results.frames import Variables, label_array
from .._results.labelled import Labelled
from .._results.provenance import recorded
from .._run import driver
from .._run.assess import warned
from .._run.effort import DEFAULT_TRIALS
from .._run.progress import Progress, progress_bar

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False, repr=False)
class Interrogation(Printable, Labelled):
    """What `interrogate` returns. Arrays are [nodes], or [times, nodes].

    Attributes:
        error_rate_se: 0 where the rate is exact.
        choice_probability: with a last axis for `choices`.
        trials: 0 if the rates are exact.
    """

    nodes: Nodes
    time: np.ndarray
    error_rate: np.ndarray
    error_rate_se: np.ndarray
    choices: tuple[int, ...]
    choice_probability: np.ndarray
    trials: int
    warnings: tuple[str, ...]
    _correct: np.ndarray

    def _dataset(self) -> "xarray.Dataset":
        import xarray

        dims = ("time", "node")[-self.error_rate.ndim :]
        variables: Variables = {name: (dims, getattr(self, name)) for name in ("error_rate", "error_rate_se")}
        variables["choice_probability"] = ((*dims, "choice"), self.choice_probability)
        coordinates = {"time": self.time, "node": label_array(self.nodes), "choice": list(self.choices)}
        return xarray.Dataset(variables, coordinates, {"trials": self.trials, "warnings": "\n".join(self.warnings)})

    def _tables(self) -> list[Table]:
        columns = {
            "node": list(map(label_text, self.nodes)) * self.time.size,
            "time": list(map(number_text, np.repeat(self.time, len(self.nodes)))),
            **correct_column(self._correct, self.choices, self.time.size),
            "error rate": list(map(with_error, self.error_rate.flat, self.error_rate_se.flat)),
        }
        title = f"{self.trials:,} trials. ± is one standard error." if self.trials else "Exact, from the Gaussian law."
        return [Table(columns, title, tuple(f"Warning: {text}" for text in self.warnings))]


@recorded
def interrogate(
    model: Model,
    time: Numbers,
    *,
    correct: PerNode | None = None,
    trials: int = DEFAULT_TRIALS,
    key: Key = 0,
    tolerance: float | None = None,
    dt: float | None = None,
    progress: bool = True,
) -> Interrogation:
    """Each node's error rate if it must choose at `time`, a number or a list.

    A node chooses the sign of its evidence, or in a race the alternative that leads. The rates of
    linear models are exact. Gossip, custom models, trial-to-trial variability and graphs too large to
    factorize are simulated, with the other arguments as in `simulate`.

    Examples:
        >>> print(jd.interrogate(model, time=10.0).error_rate[0].round(3))
        0.184
    """
    sde, times = check_model(model)._sde(), checked(time, "time", "non-negative")
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"time has shape {times.shape}. Pass a number or a list.")
    correct, choices = check_correct(model, sde, correct), choice_values(sde.drift.shape[1])
    flow = Flow(sde)
    exact = sde.is_linear and flow.size <= limits.DENSE_STATES and not changes_paths(model.variability)
    trials = 0 if exact else count(trials, "trials", 2, limits.TRIALS)
    if exact:
        shares = [_gaussian_shares(*flow.moments(t), len(model.nodes)) for t in times.flat]
    else:
        if not times.all():
            raise ValueError("time is 0, and this model is simulated. Use a positive time.")
        accuracies = [check_accuracy(tolerance, dt, max_time=t) for t in times.flat]
        with progress_bar(progress, advice="Fewer trials, or a looser tolerance, would shorten it.") as bar:
            shares = [_simulated_shares(model, sde, flow, correct, each, trials, key, bar) for each in accuracies]
    probability = np.reshape(shares, (*times.shape, len(model.nodes), len(choices)))
    rate = (probability * (np.array(choices) != correct[:, None])).sum(-1)
    se, doubts = np.zeros_like(rate), ()
    if not exact:
        se = np.maximum(np.sqrt(rate * (1 - rate) / (trials - 1)), 1 / (trials + 2))
        if (rate * trials < FEW_ERRORS).any():
            most = rate[rate * trials < FEW_ERRORS].max() * trials
            bound = special.betaincinv(most + 1, max(trials - most, 1), 0.975)
            doubts = (
                f"Fewer than {FEW_ERRORS} errors were seen at some nodes, whose rates are below {bound:.2g}. "
                "Run more trials.",
            )
    return warned(Interrogation(model.nodes, times, rate, se, choices, probability, trials, doubts, correct))


def _gaussian_shares(mean: np.ndarray, covariance: np.ndarray, nodes: int) -> np.ndarray:
    """[nodes, choices]. A node's channels are independent, and equally spread."""
    mean, sd = mean[:nodes], np.sqrt(np.maximum(np.diag(covariance)[:nodes, None], 1e-200))
    if mean.shape[1] == 1:
        return special.ndtr(np.array([1, -1]) * mean / sd)
    # An alternative leads with probability ∫ φ(z) Π Φ(z + its lead over each rival) dz.
    z = np.linspace(-40, 40, 801)
    shares = []
    for index in range(mean.shape[1]):
        leads = np.delete(mean[:, [index]] - mean, index, axis=1) / sd
        shares.append(np.exp(special.log_ndtr(leads[..., None] + z).sum(1) - z**2 / 2).sum(-1))
    return np.stack(shares, -1) * (z[1] - z[0]) / math.sqrt(2 * math.pi)


def _simulated_shares(
    model: Model, sde: SDE, flow: Flow, correct: np.ndarray, accuracy: Accuracy, trials: int, key: Key, bar: Progress
) -> np.ndarray:
    # The step that serves thresholds as far out as the evidence spreads serves its sign too.
    nodes = len(model.nodes)
    scatter = 0 if model.variability is None else model.variability.start_range
    reach = np.ptp(sde.start[:nodes], axis=1) + np.abs(sde.start[:nodes, 0]) + scatter
    level = reach + sde.noise.max() * np.sqrt((accuracy.max_time or 0) / nodes) * 2
    thresholds = check_thresholds(model, sde, [level], None)
    counted = np.zeros((1, nodes), bool)
    with np.errstate(all="ignore"):
        survey = Survey(model, sde, flow, thresholds, correct, accuracy.max_time)
    step = choose_step(survey, counted, None, accuracy)
    check_work(trials, step.horizon * sde.drift.size)
    assembly = Assembly(model, sde, flow, step._replace(mean_steps=step.horizon))
    job = assembly_job(assembly, None, key, FirstPassage(None, False, not sde.is_race))
    work = assembly_work(assembly, job, assembly.readout(None, correct, counted), summarize)
    bar.expect(trials * work.seconds, trials)
    pieces = driver.run([driver.Share(work, 0, trials)], bar.advance)
    choices = np.sum([piece.choices[:, 0].sum(0) for _, piece in pieces], 0)
    if lost := trials - choices.sum(-1).min():
        raise ValueError(
            f"The evidence became NaN in {lost:,} of {trials:,} trials, by time {accuracy.max_time:g}. "
            "Make the drift a number at every state and time."
        )
    return choices / trials
