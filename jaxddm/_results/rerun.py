"""`rebuild` and `rerun`: from a saved result back to its model and its call."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import xarray

import jaxddm as jd

from .._models.base import Model
from .labelled import NEVER_SAVED, Labelled, decoded

_VERBS = ("simulate", "tradeoff", "sample", "interrogate", "optimize", "sweep", "fit", "solve")
_VERBS += ("optimize_weights", "choose_leaders", "choose_links")


def rebuild(saved: str | Path | xarray.Dataset) -> Model:
    """The model of a saved result, with its graph and values. `saved` is a path, or what `load` returned.

    Raises:
        ValueError: if the model had a function of your own, since code is never saved.

    Examples:
        >>> jd.simulate(model, 3.0).save("result.nc")
        >>> print(jd.rebuild("result.nc").drift)
        0.1
    """
    verb, arguments = _call(saved)
    if verb == "sweep":
        raise ValueError("This is a sweep, which has a model for each cell. jaxddm.rerun runs it again.")
    return decoded(arguments["model"], "model", _public_class)


def rerun(saved: str | Path | xarray.Dataset, **changes: object) -> Labelled | xarray.Dataset:
    """Make the call that made a saved result again, with any arguments changed, as in `trials=1_000_000`.

    Examples:
        >>> jd.simulate(model, 3.0).save("result.nc")
        >>> jd.rerun("result.nc", trials=20_000).trials
        20000
    """
    verb, arguments = _call(saved)
    if verb == "fit":
        raise ValueError(
            "A fit's data and function are not saved. Call fit again; jaxddm.rebuild gives the fitted model."
        )
    kept = {name: decoded(value, name, _public_class) for name, value in arguments.items() if name not in changes}
    return getattr(jd, verb)(**kept, **changes)


def _call(saved: str | Path | xarray.Dataset) -> tuple[str, dict[str, Any]]:
    if not isinstance(saved, str | Path | xarray.Dataset):
        raise ValueError(f"saved is a {type(saved).__name__}. Pass a saved result's path, or result.to_xarray().")
    text = (saved if isinstance(saved, xarray.Dataset) else jd.load(saved)).attrs.get("run")
    if text is None:
        raise ValueError("This result does not hold its call, as files of format 1 do not. Build its model by hand.")
    try:
        call = json.loads(text)
        arguments = {name: value for name, value in dict(call["arguments"]).items() if name not in NEVER_SAVED}
        return _VERBS[_VERBS.index(call["verb"])], arguments
    except (ValueError, KeyError, TypeError):
        raise ValueError("This result's `run` is damaged, perhaps by sorting its rows. Use an unedited copy.") from None


def _public_class(name: str) -> Callable[..., object]:
    """A file can name nothing else."""
    kind = getattr(jd, name) if name in jd.__all__ else None
    if not (isinstance(kind, type) and issubclass(kind, eqx.Module)):
        raise ValueError(f"This result uses {name!r}, which this jaxddm does not have. Upgrade jaxddm.")
    return kind
