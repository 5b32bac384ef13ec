"""Error rates and decision times, with their error bars."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from scipy import special

from .._base.inputs import fraction
from .._base.printing import Printable, Table, correct_column, label_text, number_text, rounded_up, with_error
from .._base.types import Bounds, Interval, Nodes, RouteName
from .frames import ORDER_AXES, Variables, label_array, saved_resolution
from .labelled import Labelled

if TYPE_CHECKING:
    import xarray


INTERVALS = ("error_rate_upper", "error_rate_lower", "decision_time_lower", "decision_time_upper")
"""The ends of the 95% intervals."""
ESTIMATES = (
    "error_rate",
    "error_rate_se",
    "error_rate_upper",
    "decision_time",
    "decision_time_se",
    "correct_time",
    "correct_time_se",
    "error_time",
    "error_time_se",
    "undecided",
    "node_trials",
    "error_trials",
    "node_dt",
    *INTERVALS[1:],
)
_BOUNDED = (
    '"< x" is an upper bound. At 1e-15 or less, the rate is known to be too small to matter. '
    "Otherwise too few errors were seen, and it holds with 95% confidence."
)
PER_CHOICE = ("choice_probability", "choice_probability_se")


class Counts(NamedTuple):
    """What stands behind each error rate."""

    decided: np.ndarray
    errors: np.ndarray
    weighted: np.ndarray
    """Whether it is a mean of weights, not a count."""
    doubtful: np.ndarray
    tilted: np.ndarray
    bound: np.ndarray
    """What a negligible rate is proved to be below; infinite for any other."""

    @classmethod
    def exact(cls, bound: np.ndarray) -> "Counts":
        """For rates that have no sampling error."""
        never = np.zeros(bound.shape, bool)
        return cls(np.full(bound.shape, np.inf), np.zeros(bound.shape), ~never, never, never.copy(), bound)

    def bounds(self, rate: np.ndarray, se: np.ndarray, bias: float | np.ndarray, tail: float = 0.025) -> Bounds:
        decided, errors, weighted, doubtful, _, bound = self
        margin = -special.stdtrit(decided - 1, tail) * se
        exact_low = np.where(errors > 0, special.betaincinv(errors, decided - errors + 1, tail), 0)
        exact_high = np.where(errors < decided, special.betaincinv(errors + 1, decided - errors, 1 - tail), 1)
        low = np.where(weighted, rate - margin, exact_low)
        high = np.where(weighted & ~doubtful, rate + margin, np.fmax(exact_high, rate))
        high = np.where(bound < np.inf, bound, high * (1 + bias))
        return Bounds(np.maximum(low * (1 - bias), 0), np.minimum(high, 1))

    def interval(self, estimates: Mapping[str, np.ndarray], bias: float | np.ndarray, tail: float = 0.025) -> Interval:
        time = estimates["decision_time"]
        margin = -special.stdtrit(self.decided - 1, tail) * estimates["decision_time_se"]
        times = Bounds(np.maximum((time - margin) * (1 - bias), 0), (time + margin) * (1 + bias))
        return Interval(self.bounds(estimates["error_rate"], estimates["error_rate_se"], bias, tail), times)


def ends_of(interval: Interval) -> dict[str, np.ndarray]:
    """By the names that are saved."""
    return dict(zip(INTERVALS, (*interval.error_rate[::-1], *interval.decision_time), strict=True))


def unsaid() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Printable, Labelled):
    """What `simulate` and `tradeoff` return. Arrays are [nodes], or [thresholds, nodes].

    Means are over decided trials. Each `_se` is a standard error, from sampling alone. The step
    adds a relative bias, which is estimated at up to `tolerance`, and which `interval` allows for.

    Attributes:
        error_rate: 0 where it is proved to be below 1e-15. `error_rate_upper` and the `_se` are then the bound.
        correct_time: the mean time of correct choices; `error_time` is that of errors.
        undecided: the share of trials without a decision.
        node_trials: each node's own; `trials` is the largest.
        node_dt: each node's own step; `dt` is the largest.
        error_trials: the trials behind each error rate, which for a rare one are trials of its own.
        method: "exact" for steps that have the model's own law, or else "heun" or "euler".
        route: "joint" if the nodes were simulated together, and "per-node" if each was alone.
        partial: whether the run was interrupted.
        choices: (1, −1), or (1, ..., m) in a race: the last axis of `choice_probability`.
        correct: each node's correct choice.
        threshold: its value at time 0. In a race it has a last axis too, and `lower` is None.
        group: the same estimates for the group rules asked for, which take the place of nodes.
        warnings: why any estimate is doubtful.
        error_rate_by_rank: for a `SocialDDM`, and otherwise None: that of the first node to decide, the second, and
            so on, with the nodes of a wave in random order. `time_by_rank` is their mean time.
        first_probability: for a `SocialDDM`: the chance that each node is the first to decide.
        step_resolution: if the `step_check` passed, the largest relative gaps that it leaves room for,
            at 95% confidence: in a decision time, and in an error rate.
        cascade_size_probability: for a `SocialDDM`: the share of all cascades that have 1 node, 2 nodes, and so on.
    """

    nodes: Nodes
    error_rate: np.ndarray
    error_rate_se: np.ndarray
    decision_time: np.ndarray
    decision_time_se: np.ndarray
    correct_time: np.ndarray
    correct_time_se: np.ndarray
    error_time: np.ndarray
    error_time_se: np.ndarray
    undecided: np.ndarray
    choices: tuple[int, ...]
    choice_probability: np.ndarray
    choice_probability_se: np.ndarray
    correct: np.ndarray
    threshold: np.ndarray
    lower: np.ndarray | None
    trials: int
    dt: float
    tolerance: float
    method: Literal["exact", "heun", "euler"]
    group: "Result | None"
    warnings: tuple[str, ...]
    _counts: Counts
    node_trials: np.ndarray = field(default_factory=unsaid)
    error_trials: np.ndarray = field(default_factory=unsaid)
    node_dt: np.ndarray = field(default_factory=unsaid)
    route: RouteName | Literal["solver"] = "joint"
    partial: bool = False
    _check: str = ""
    error_rate_by_rank: np.ndarray | None = None
    error_rate_by_rank_se: np.ndarray | None = None
    time_by_rank: np.ndarray | None = None
    time_by_rank_se: np.ndarray | None = None
    first_probability: np.ndarray | None = None
    first_probability_se: np.ndarray | None = None
    cascade_size_probability: np.ndarray | None = None
    cascade_size_probability_se: np.ndarray | None = None
    step_resolution: tuple[float, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        """Unless it is said otherwise, every node had the same trials and the same step."""
        for name, value in (("node_trials", self.trials), ("error_trials", self.trials), ("node_dt", self.dt)):
            if not getattr(self, name).size:
                object.__setattr__(self, name, np.full(np.shape(self.error_rate), value))

    @property
    def step_check(self) -> str:
        """What a few further trials at a shorter step showed."""
        return self._check

    @property
    def error_rate_upper(self) -> np.ndarray:
        """The top of the 95% interval: the estimate to quote when too few errors were seen."""
        return self.interval().error_rate.high

    def interval(self, level: float = 0.95) -> Interval:
        """Confidence intervals, widened by the step bias: `low, high = r.interval().error_rate`.

        Counted errors get Clopper and Pearson's exact interval, which holds even with none seen.
        """
        return self._counts.interval(vars(self), self.tolerance, (1 - fraction(level, "level")) / 2)

    def _levels(self) -> np.ndarray:
        """One number for each threshold of a curve: its mean over nodes, which is usually itself."""
        flat = self.threshold.reshape(len(self.threshold), -1)
        return np.where(np.ptp(flat, axis=1) == 0, flat[:, 0], flat.mean(1))

    def _estimates(self) -> dict[str, np.ndarray]:
        ends = ends_of(self.interval())
        return {name: ends[name] if name in ends else getattr(self, name) for name in ESTIMATES}

    def _variables(self, axis: str) -> Variables:
        dims = ("threshold", axis)[-self.error_rate.ndim :]
        variables: Variables = {name: (dims, values) for name, values in self._estimates().items()}
        return variables | {name: ((*dims, "choice"), getattr(self, name)) for name in PER_CHOICE}

    def _dataset(self) -> "xarray.Dataset":
        import xarray

        variables = self._variables("node")
        dims = variables["error_rate"][0]
        coordinates = {"node": label_array(self.nodes), "choice": list(self.choices)}
        if len(dims) == 2:
            coordinates["threshold"] = self._levels()
        if self.lower is None:
            variables["lead_threshold"] = ((*dims, "choice")[: self.threshold.ndim], self.threshold)
        else:
            variables |= {"upper_threshold": (dims, self.threshold), "lower_threshold": (dims, self.lower)}
        variables["correct"] = ("node", self.correct)
        if self.group is not None:
            variables |= {f"group_{name}": value for name, value in self.group._variables("rule").items()}
            coordinates["rule"] = label_array(self.group.nodes)
        if self.time_by_rank is not None:
            variables |= {name: ((*dims[:-1], axis), getattr(self, name)) for name, axis in ORDER_AXES.items()}
            coordinates |= dict.fromkeys(("rank", "size"), np.arange(self.time_by_rank.shape[-1]) + 1)
        settings = {name: getattr(self, name) for name in ("trials", "dt", "tolerance", "method", "route")}
        settings |= {"partial": int(self.partial), "warnings": "\n".join(self.warnings)}
        settings |= {"step_check": self._check} if self._check else {}
        return xarray.Dataset(variables, coordinates, settings | saved_resolution(self.step_resolution))

    def _cells(self, name: str) -> list[str]:
        return list(map(with_error, getattr(self, name).ravel(), getattr(self, f"{name}_se").ravel()))

    def _columns(self, heading: str, undecided: str) -> dict[str, list[str]]:
        cells = self._cells
        repeats = self.error_rate.size // len(self.nodes)
        columns = {heading: [label_text(node) for node in self.nodes] * repeats}
        if self.error_rate.ndim == 2:
            per_node = self.threshold.reshape(self.error_rate.size, -1).mean(1)
            columns["threshold"] = list(map(number_text, per_node))
        columns |= correct_column(self.correct, self.choices, repeats)
        rates = zip(
            cells("error_rate"),
            self.error_rate.flat,
            (self._counts.doubtful | (self._counts.bound < np.inf)).flat,
            self.error_rate_upper.flat,
            strict=True,
        )
        columns["error rate"] = [
            cell if not bounded else f"< {rounded_up(upper)}" if rate == 0 else f"{cell} (< {rounded_up(upper)})"
            for cell, rate, bounded, upper in rates
        ]
        columns |= {"decision time": cells("decision_time")}
        columns |= {"when correct": cells("correct_time"), "when wrong": cells("error_time")}
        if self.first_probability is not None:
            columns["is first"] = cells("first_probability")
        if self.lower is None:
            for index, choice in enumerate(self.choices):
                columns[f"P({choice})"] = [f"{p:.4f}" for p in self.choice_probability[..., index].flat]
        if (self.undecided > 0).any():
            columns[undecided] = list(map(number_text, self.undecided.ravel()))
        return columns

    def _title(self) -> str:
        def span(values: np.ndarray, form: str) -> str:
            return " to ".join(dict.fromkeys(format(value, form) for value in (values.min(), values.max())))

        kind = "" if self.method == "exact" else f"{self.method.title()} "
        return (
            f"{'PARTIAL: ' * self.partial}{span(self.node_trials, ',')} trials on the {self.route} route, {kind}steps "
            f"of {span(self.node_dt, '.3g')}. "
            f"± is one standard error; the step's bias is estimated at up to "
            f"{rounded_up(round(100 * self.tolerance, 9))}%. {self._check}"
        ).rstrip()

    def _order_table(self, times: np.ndarray, sections: int) -> Table:
        size = times.shape[-1]
        columns = {"k": list(map(str, range(1, size + 1))) * sections}
        if times.ndim == 2:
            columns["threshold"] = list(map(number_text, np.repeat(self._levels(), size)))
        columns["error rate of the k-th to decide"] = self._cells("error_rate_by_rank")
        columns["its time"] = self._cells("time_by_rank")
        # Without kicks no decision sets off another.
        if np.asarray(self.cascade_size_probability)[..., 1:].any():
            columns["share of cascades of size k"] = self._cells("cascade_size_probability")
        return Table(columns, ranks={"time": times}, sections=sections)

    def _tables(self) -> list[Table]:
        ranks = {"error rate": np.where(self.error_rate > 0, self.error_rate, self.error_rate_upper)}
        ranks["decision time"] = self.decision_time
        sections = len(self.error_rate) if self.error_rate.ndim == 2 else 1
        tables = [Table(self._columns("node", "undecided"), self._title(), ranks=ranks, sections=sections)]
        if self.group is not None:
            tables.append(Table(self.group._columns("group", "no decision")))
        if self.time_by_rank is not None:
            tables.append(self._order_table(self.time_by_rank, sections))
        if (self._counts.doubtful | (self._counts.bound < np.inf)).any():
            tables[0] = tables[0]._replace(notes=(_BOUNDED,))
        tables[-1] = tables[-1]._replace(notes=(*tables[-1].notes, *(f"Warning: {text}" for text in self.warnings)))
        return tables
