"""`compare`."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas

from .._base.inputs import doubt, list_nodes
from .._fit.fitted import Fit
from .._fit.pairs import Pairs

# On the footing of pairs, the better kind of model must lead by so many standard errors.
_CLEAR = 2


def compare(fits: Mapping[Hashable, Fit]) -> pandas.DataFrame:
    """Rank fits of the same data by AIC, on one footing: a row for each name, the best first.

    | `footing` | When | The likelihood |
    |---|---|---|
    | whole | no fit is composite | each fit's own |
    | nodes | some are, and none is of a `SocialDDM` | each node's own density, which is composite |
    | pairs | shared evidence against shared choices | of the choices and times of pairs of members, simulated |

    `aic` is on that footing, so only on the first two is it the fit's own. `delta` is its excess over the best, and
    `delta_se` the standard error of that over trials.

    Raises:
        ValueError: if the data differ; or if composite fits and whole ones cannot be told apart by pairs.

    Warns:
        DoubtfulResultWarning: if a fit did not converge.

    Examples:
        >>> one = jd.graphs.builtin("single")
        >>> data = jd.sample(jd.CoupledDDM(one, drift=1.0), 0.8, trials=1_000)
        >>> free = jd.fit(lambda p, _: (jd.CoupledDDM(one, p["v"]), p["a"]), data, {"v": 0.5, "a": 1.0})
        >>> fixed = jd.fit(lambda p, _: (jd.CoupledDDM(one, 0.7), p["a"]), data, {"a": 1.0})
        >>> print(*jd.compare({"fixed": fixed, "free": free}).index)
        free fixed
    """
    _check_same_data(fits)
    every = list(fits.values())
    composite = np.array([fitted.composite for fitted in every])
    is_mixed = composite.any() and any(fitted.model._influence() is not None for fitted in every)
    parameters = np.array([len(fitted.params) for fitted in every])
    if is_mixed:
        if not len((pairs := Pairs(every[0])).ends):
            raise ValueError(
                "Some likelihoods are composite and some are whole, and no trial has two members by which to compare "
                "them. Give every member's rows."
            )
        logs = np.array([pairs.logs(fitted) for fitted in every])
        aic = 2 * (parameters - logs.sum(1))
    else:
        logs = np.array([np.bincount(fitted._rows.trial, fitted._logs) for fitted in every])
        aic = np.array([fitted.aic for fitted in every])
    order = np.argsort(aic, kind="stable")
    # Vuong's (1989), for models that need not be nested.
    se = 2 * (logs - logs[order[0]]).std(1) * logs.shape[1] ** 0.5
    delta = aic - aic.min()
    names = list(fits)
    if is_mixed and not delta[rival := order[composite[order] != composite[order[0]]][0]] > _CLEAR * se[rival]:
        raise ValueError(
            f"Of {names[order[0]]!r} and {names[rival]!r}, one likelihood is composite and one is whole, so their AICs "
            f"do not compare. On pairs of members the first leads by only {delta[rival]:.1f} ± {se[rival]:.1f}, which "
            "tells nothing. Gather more trials, or look at each with plot.predictive."
        )
    if unsettled := [name for name, fitted in fits.items() if not fitted.converged]:
        doubt(f"The fits {list_nodes(unsettled)} did not converge, so they may rank too low. Fit them again.")
    footing = "pairs" if is_mixed else "nodes" if composite.any() else "whole"
    columns = {"aic": aic, "delta": delta, "delta_se": se, "log_likelihood": logs.sum(1), "parameters": parameters}
    table = pandas.DataFrame(columns, pandas.Index(names, name="name", tupleize_cols=False))
    return table.assign(footing=footing, composite=footing != "whole").iloc[order]


def _check_same_data(fits: Mapping[Hashable, Fit]) -> None:
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError(
            f"fits is {'empty' if fits == {} else f'a {type(fits).__name__}'}. Pass a dict of fits by name."
        )
    for name, fitted in fits.items():
        if not isinstance(fitted, Fit):
            raise ValueError(f"fits[{name!r}] is a {type(fitted).__name__}. Pass what fit returns, for one subject.")
    (first, one), *others = fits.items()
    for name, other in others:
        for what, same in _facts(one, other).items():
            if not same:
                raise ValueError(
                    f"{first!r} and {name!r} were fitted to data that differ in their {what}, so their likelihoods do "
                    "not compare. Fit both to one table, with the same deadline."
                )


def _facts(one: Fit, other: Fit) -> dict[str, bool]:
    """Whether each is the same. Two graphs may hold their nodes in different orders."""
    a, b = one._rows, other._rows
    if len(a.rt) != len(b.rt):
        return {"number of rows": False}
    cut = np.isnan(a.rt)
    cutoffs = [(np.broadcast_to(each._cutoffs, cut.shape)[cut].tolist(), each._options.silent) for each in (one, other)]
    labels = [[str(each.model.nodes[node]) for node in each._rows.node] for each in (one, other)]
    return {
        "times": np.array_equal(a.rt, b.rt, equal_nan=True),
        "choices": np.array_equal(a.response, b.response),
        "trials and nodes": np.array_equal(a.trial, b.trial) and (labels[0] == labels[1] or not a.node.any()),
        "deadlines": cutoffs[0] == cutoffs[1] or not cut.any(),
    }
