"""`choose_leaders` and `choose_links`: whom to inform, and whom to connect."""

from collections.abc import Hashable, Iterable
from typing import Literal, cast

import numpy as np

from .._base import inputs
from .._base.types import Key, PerNode
from .._design.judge import Aim, Judge
from .._design.options import Leaders, Links, Options
from .._design.picking import Search
from .._design.results import Design, shared_fields
from .._models.base import Model, check_model
from .._models.coupled import CoupledDDM, CoupledOU, OnNetwork
from .._montecarlo.assess import warned
from .._montecarlo.progress import progress_bar
from .._optimize.criteria import Loss
from .._results.labelled import recorded


@recorded
def choose_leaders(
    model: Model,
    criterion: Loss,
    count: int,
    threshold: PerNode | None = None,
    objective: Literal["mean", "worst"] = "mean",
    candidates: Iterable[Hashable] | None = None,
    key: Key = 0,
    *,
    progress: bool = True,
) -> Design:
    """Choose `count` leaders, which keep the model's drift. Every other node's is 0, and all keep their noise.

    The search is a heuristic: it adds the best in turn, by the solver, and then tries swaps. Fresh trials check it.

    Args:
        model: a `CoupledDDM` or `CoupledOU`.
        criterion: as in `optimize`. `Wald` asks for the least time at the target error rate.
        threshold: held fixed. By default each design gets its own best thresholds, which takes longer.
        objective: "mean" over nodes, or the "worst" node.
        candidates: the nodes that may lead; all by default.

    Examples:
        >>> print(jd.choose_leaders(jd.CoupledDDM(graph, 1.0), jd.BayesRisk(20.0), 1, threshold=1.5).leaders)
        [1]
    """
    network = _solvable(model, "choose_leaders")
    return _chosen(network, Leaders(network, candidates), criterion, count, threshold, objective, key, progress)


@recorded
def choose_links(
    model: Model,
    criterion: Loss,
    count: int,
    threshold: PerNode | None = None,
    objective: Literal["mean", "worst"] = "mean",
    candidates: Iterable[tuple[Hashable, Hashable]] | None = None,
    weight: float = 1.0,
    key: Key = 0,
    *,
    progress: bool = True,
) -> Design:
    """Choose `count` edges to add to the graph. The search, and the other arguments, are as in `choose_leaders`.

    Args:
        candidates: the edges that may be added; by default all that are absent. In a directed graph, (u, v) makes u
            listen to v.
        weight: of each new edge.

    Examples:
        >>> import networkx as nx
        >>> print(jd.choose_links(jd.CoupledDDM(nx.path_graph(4), 0.3), jd.BayesRisk(20.0), 1, threshold=1.5).links)
        [(0, 3)]
    """
    network = _solvable(model, "choose_links")
    links = Links(network, candidates, inputs.number(weight, "weight"))
    return _chosen(network, links, criterion, count, threshold, objective, key, progress)


def _solvable(model: Model, verb: str) -> CoupledDDM | CoupledOU:
    if not isinstance(check_model(model), CoupledDDM | CoupledOU):
        raise ValueError(
            f"{verb} needs the solver, on a graph, and so cannot serve a {type(model).__name__}. "
            "Pass a CoupledDDM or a CoupledOU."
        )
    return cast(CoupledDDM, model)


def _chosen(
    model: OnNetwork,
    options: Options,
    criterion: Loss,
    count: int,
    threshold: PerNode | None,
    objective: Aim,
    key: Key,
    progress: bool,
) -> Design:
    if (count := inputs.count(count, "count")) > options.size:
        raise ValueError(
            f"count is {count:,}, but there are only {options.size:,} candidates for a {options.noun}. Ask for no more."
        )
    advice = "A fixed threshold, or a smaller count, would shorten it."
    with progress_bar(progress, " evaluations", advice) as bar:
        judge = Judge(model, criterion, threshold, objective, key, bar)
        search = Search(judge, options, count)
        judge.expect(search.rows())
        picks, best, values, rules = search.run(model)
        checked = judge.checked(best.model, best)
    labels = options.labels(picks)
    with np.errstate(invalid="ignore"):  # no target may be in reach of the first few
        gains = -judge.criterion._sign * np.diff(values)
    return warned(
        Design(
            **shared_fields(cast(OnNetwork, best.model), judge.name, best.threshold, checked),
            leaders=[] if options.in_matrix else labels,
            links=labels if options.in_matrix else [],
            initial_value=values[0],
            values=np.array(values[1:]),
            gains=gains,
            rules=rules,
            warnings=tuple(dict.fromkeys(checked.doubts)),
        )
    )
