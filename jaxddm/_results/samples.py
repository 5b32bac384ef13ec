"""Single trials: their decisions, and their whole paths."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from .._base.printing import Printable, Table, correct_column, label_text, number_text
from .._base.types import Nodes
from .frames import Variables, label_array, saved_resolution
from .labelled import Labelled

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False, repr=False)
class Samples(Printable, Labelled):
    """What `sample` returns.

    Attributes:
        time: [trials, nodes]; NaN where the node had not decided.
        choice: [trials, nodes]: +1 or −1, or 1..m in a race; 0 where the node had not decided.
        correct: each node's correct choice, of `choices`; [trials, nodes] if `PerTrial` drifts make it vary.
        group: the same for the group rules asked for, which take the place of nodes.
        rank: for a `SocialDDM`, and otherwise None: 1 more than the number of nodes that decided before this one's
            wave; 0 where it had not decided.
        wave: likewise: 0 for a node that reached its threshold by itself, 1 for those that it pushed over, and so
            on; −1 where it had not decided.
        step_check: what a few further trials at a shorter step showed.
        step_resolution: as in a `Result`.
    """

    nodes: Nodes
    time: np.ndarray
    choice: np.ndarray
    correct: np.ndarray
    choices: tuple[int, ...]
    dt: float
    tolerance: float
    group: "Samples | None"
    warnings: tuple[str, ...]
    rank: np.ndarray | None = None
    wave: np.ndarray | None = None
    step_check: str = ""
    step_resolution: tuple[float, ...] = field(default=(), kw_only=True)

    def _dataset(self) -> "xarray.Dataset":
        import xarray

        names = ("time", "choice") if self.rank is None else ("time", "choice", "rank", "wave")
        variables: Variables = {name: (("trial", "node"), getattr(self, name)) for name in names}
        variables["correct"] = (("trial", "node")[-self.correct.ndim :], self.correct)
        coordinates = {"trial": np.arange(len(self.time)), "node": label_array(self.nodes)}
        if self.group is not None:
            variables |= {
                f"group_{name}": (("trial", "rule"), getattr(self.group, name)) for name in ("time", "choice")
            }
            coordinates["rule"] = label_array(self.group.nodes)
        settings = {"dt": self.dt, "tolerance": self.tolerance, "warnings": "\n".join(self.warnings)}
        settings |= {"step_check": self.step_check, **saved_resolution(self.step_resolution)}
        return xarray.Dataset(variables, coordinates, settings)

    def _rows(self) -> dict[str, np.ndarray]:
        """The columns of a table with a row for each trial and node. Without a decision, the last two are NaN."""
        trial, node = np.indices(self.time.shape).reshape(2, -1)
        choice = np.where(self.choice == 0, np.nan, self.choice).ravel()
        return {"trial": trial, "node": label_array(self.nodes)[node], "rt": self.time.ravel(), "response": choice}

    def _columns(self, heading: str) -> dict[str, list[str]]:
        decided = self.choice != 0
        medians = [
            np.median(time[kept]) if kept.any() else np.nan for time, kept in zip(self.time.T, decided.T, strict=True)
        ]
        return {
            heading: list(map(label_text, self.nodes)),
            **(correct_column(self.correct, self.choices) if self.correct.ndim == 1 else {}),
            "errors": [f"{count:,}" for count in (decided & (self.choice != self.correct)).sum(0)],
            "undecided": [f"{count:,}" for count in (~decided).sum(0)],
            "median time": list(map(number_text, medians)),
        }

    def _tables(self) -> list[Table]:
        title = f"{len(self.time):,} trials, in .time and .choice. {self.step_check}".rstrip()
        tables = [Table(self._columns("node"), title, tuple(f"Warning: {text}" for text in self.warnings))]
        return tables if self.group is None else [*tables, Table(self.group._columns("group"))]


@dataclass(frozen=True, eq=False)
class Paths:
    """What `paths` returns. Each path runs until every trial's last node has decided.

    Attributes:
        time: [trials, points]. Every row is the same, except where steps end at meetings or at decisions.
        evidence: [trials, points, nodes], with a last axis for the alternatives of a race.
        threshold: the same shape; in a race, the lead needed.
        lower: the same shape; None in a race.
        decision_time: [trials, nodes], when the threshold was reached; NaN if it was not.
        choice: [trials, nodes], as in `Samples`.
    """

    nodes: Nodes
    time: np.ndarray
    evidence: np.ndarray
    threshold: np.ndarray
    lower: np.ndarray | None
    decision_time: np.ndarray
    choice: np.ndarray
