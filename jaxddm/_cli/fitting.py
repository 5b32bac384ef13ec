"""What `jaxddm fit` does."""

import sys
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas

import jaxddm as jd

from .._common.inputs import known_keys, one_of, per_node
from .._common.table import label_text
from .._models.base import Model
from .._tables.names import simplified
from ..graphs._network import as_network
from . import inputs, outputs
from .models import VARIATIONS, arguments_of, build, collapsing

_OF_THE_MODEL = ("drift", "non_decision", "start", "noise", "leak")
_NAMES = (*_OF_THE_MODEL, "threshold", "lower", "coupling", "collapse", *VARIATIONS, "lapse")


def _table(given: SimpleNamespace) -> pandas.DataFrame:
    options = {name: getattr(given, name) for name in ("rt", "response", "upper", "unit")}
    table = jd.read_trials(given.data, **options, layer=given.sheet)
    summary = table.attrs["summary"]
    if given.where is not None:
        try:
            table = table.query(given.where, local_dict={}, global_dict={})
        except Exception as error:  # pandas passes on whatever the expression raises
            raise ValueError(f"--where {given.where!r} fails: {error}. Compare the columns {list(table)}.") from None
        summary += f"; {len(table):,} kept"
    print(f"Read {label_text(summary)}", file=sys.stderr)
    return table


def _covariate(table: pandas.DataFrame, wanted: str) -> np.ndarray:
    names = [name for name in table if name == wanted] or [
        name for name in table if simplified(name) == simplified(wanted)
    ]
    if len(names) != 1:
        raise ValueError(f"--drift-by is {wanted!r}. Name one of {list(table)}, which are constant within a trial.")
    values = np.array(pandas.to_numeric(table[names[0]], errors="coerce"), float)
    for place in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(
            f"At line {table.index[place]}, {names[0]!r} is {table[names[0]].iloc[place]!r}. Give a number."
        )
    return values


def _bounds(entries: list[str] | None) -> dict[str, tuple[float | None, float | None]]:
    bounds = {}
    for entry in entries or ():
        name, _, ends = entry.partition("=")
        if ends.count(":") != 1:
            raise ValueError(f"--bounds is {entry!r}. Give NAME=LOW:HIGH, as in threshold=0.2:3; either may be blank.")
        bounds[name.replace("-", "_")] = tuple(
            inputs.numbers(end, "bounds")[0] if end else None for end in ends.split(":")
        )
    return bounds


def _first_values(values: dict[str, Any], free: list[str], table: pandas.DataFrame, kind: str) -> dict[str, float]:
    """A free parameter without a flag begins at a value of the data's own scale, as does a spread of 0."""
    usual = float(np.nanmedian(table["rt"]))
    quickest = float(np.nanmin(table["rt"]))
    level = usual**0.5
    delay = quickest / 2
    guesses = {"drift": 0.5 / level, "threshold": level, "lower": -level, "non_decision": delay, "lapse": 0.02}
    guesses |= {"drift_sd": 0.3 / level, "start_range": level / 5, "non_decision_range": delay / 2, "start": 0.0}
    guesses |= {"leak": 0.1 / usual} if kind == "ou" else {}
    for name in free:
        if name not in values and name not in guesses:
            raise ValueError(
                f"{name} is free, but the model has none. Pass {'--model ou' if name == 'leak' else f'--{name}'}."
            )
        if not isinstance(values.get(name, 0.0), float):
            raise ValueError(f"{name} is free, so it must be one number. Give it one, or fit it from Python.")
    return {name: values.get(name) or guesses.get(name, 0.0) for name in free}


def run(given: SimpleNamespace) -> None:
    outputs.check_destinations([given.out], given.plot, str(given.data))
    inputs.use_cache()
    free = list(dict.fromkeys(name.strip().replace("-", "_") for name in given.free.split(",")))
    known_keys(free, _NAMES, "--free")
    kind = one_of(given.model, "--model", ("ddm", "ou"))
    table = _table(given)
    graph = inputs.graph_of(given)
    network = as_network(graph)
    (shape, _, rate) = (given.collapse or "").partition(":")
    values = {name: each for name, each in arguments_of(given, graph).items() if name != "variability"}
    values |= {name: getattr(given, name) for name in ("coupling", "lapse", *VARIATIONS)}
    values |= {
        name: inputs.node_values(text, graph, name) for name in ("threshold", "lower") if (text := getattr(given, name))
    }
    collapsing(given.collapse, 1.0)
    values |= {"collapse": float(rate)} if rate else {}
    if "threshold" not in [*values, *free]:
        raise ValueError("The threshold is missing. Pass it, or add it to --free.")

    def make(fitted: dict[str, float], trials: pandas.DataFrame) -> tuple[Model, Any, Any]:
        own = values | fitted
        arguments = {name: own[name] for name in _OF_THE_MODEL if name in own}
        if given.drift_by is not None and "drift" in own:
            drift = per_node(own["drift"], network.nodes, "With --drift-by, the drift")
            arguments["drift"] = jd.PerTrial(np.multiply.outer(_covariate(trials, given.drift_by), drift))
        arguments["variability"] = jd.Variability(
            **{name: own[name] for name in VARIATIONS}, shared_drift=given.shared_drift
        )
        threshold = collapsing(given.collapse and f"{shape}:{own['collapse']!r}", own["threshold"])
        return build(kind, network.scaled(own["coupling"]), arguments), threshold, own.get("lower")

    options = {name: getattr(given, name) for name in ("deadline", "max_time", "dt", "paths")}
    options |= {
        "key": given.seed,
        "lapse": "lapse" if "lapse" in free else given.lapse,
        "bounds": _bounds(given.bounds),
    }
    fitted = jd.fit(make, table, _first_values(values, free, table, kind), **options)
    shown = ("params", "se", "covariance", "log_likelihood", "aic", "converged", "warnings")
    outputs.show(fitted, given.json, given.out, shown)
    outputs.draw(given.plot, lambda ax: jd.plot.quantiles(fitted, ax=ax))
