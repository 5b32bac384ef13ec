"""Tables and parameters in the conventions of the field's other packages."""

from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas

from ._base.inputs import checked, known_keys, one_of
from ._base.types import Numbers
from ._results.samples import Samples
from .theory._ddm import in_noise_units

__all__ = ["Converted", "from_hddm", "from_package", "to_hddm", "to_package", "trial_table"]


Package = Literal["hssm", "ssm-simulators", "hddm", "rtdists", "pyddm"]
_NAMES = {
    "rtdists": ("v", "a", "z", "t0", "s"),
    "pyddm": ("drift", "bound", "starting_position", "nondecision", "noise"),
}
_STARTS = {
    "rtdists": "its distance from the lower threshold, between 0 and a",
    "pyddm": "a share of the bound, between -1 and 1",
}


class Converted(NamedTuple):
    """jaxddm's parameters, at unit noise, with thresholds at ±`threshold`."""

    drift: np.ndarray
    threshold: np.ndarray
    start: np.ndarray
    non_decision: np.ndarray


def trial_table(
    samples: Samples, reader: Literal["hssm", "pyddm"] = "hssm", *, undecided: bool = False
) -> pandas.DataFrame:
    """One row for each decided trial and node, with the columns `trial`, `node`, `rt` and `response`.

    For "hssm" the response is +1 for the upper threshold and −1 for the lower; for "pyddm", which HDDM
    reads too, it is 1 and 0. In a race it counts from 0. With `undecided`, the other rows are there too, as NaN,
    which is how `fit` takes trials that were cut off.

    Examples:
        >>> list(jd.interop.trial_table(jd.sample(model, 3.0, trials=1_000)))
        ['trial', 'node', 'rt', 'response']
    """
    reader = one_of(reader, "reader", ("hssm", "pyddm"))
    table = pandas.DataFrame(samples._rows())
    if samples.choices[-1] > 0:
        if reader == "pyddm" and len(samples.choices) > 2:
            raise ValueError(f"PyDDM reads two choices, and this race has {len(samples.choices)}. Use reader='hssm'.")
        table["response"] -= 1
    elif reader == "pyddm":
        table["response"] = (table["response"] + 1) / 2
    if undecided:
        return table
    return table.dropna(subset="response", ignore_index=True).astype({"response": samples.choice.dtype})


def to_hddm(
    drift: Numbers,
    threshold: Numbers,
    noise: Numbers = 1.0,
    start: Numbers = 0.0,
    lower: Numbers | None = None,
    non_decision: Numbers = 0.0,
) -> dict[str, np.ndarray]:
    """HDDM's v, a, z and t: unit noise, the full separation a, and the start z as a share of it.

    These are not HSSM's, whose a is half of this one. `to_package` converts for each package by name.

    Examples:
        >>> print(jd.interop.to_hddm(drift=1.0, threshold=0.8)["a"])
        1.6
    """
    v, up, down = in_noise_units(drift, threshold, noise, start, lower)
    return {
        "v": v[()],
        "a": up + down,
        "z": down / (up + down),
        "t": checked(non_decision, "non_decision", "non-negative")[()],
    }


def from_hddm(v: Numbers, a: Numbers, z: Numbers = 0.5, t: Numbers = 0.0, s: Numbers = 1.0) -> Converted:
    """From the full separation `a` and the relative start `z`, at noise `s` (0.1 in Ratcliff's papers).

    For HSSM, whose a is half the separation, use `from_package`.

    Examples:
        >>> print(jd.interop.from_hddm(v=1.0, a=1.6).threshold)
        0.8
    """
    s = checked(s, "s", "positive")
    z = checked(z, "z")
    if np.any((z <= 0) | (z >= 1)):
        raise ValueError(f"z is {z[(z <= 0) | (z >= 1)].flat[0]:g}. Give the start as a share of a, between 0 and 1.")
    a = checked(a, "a", "positive") / s
    return Converted(checked(v, "v") / s, a / 2, a * (z - 0.5), checked(t, "t", "non-negative")[()])


def to_package(
    package: Package,
    drift: Numbers,
    threshold: Numbers,
    noise: Numbers = 1.0,
    start: Numbers = 0.0,
    lower: Numbers | None = None,
    non_decision: Numbers = 0.0,
) -> dict[str, np.ndarray]:
    """One decider's parameters, at unit noise, under another package's names and conventions.

    | `package` | Thresholds | Start |
    |---|---|---|
    | "hssm", "ssm-simulators" | `a`, half the separation | `z`, a share of the separation |
    | "hddm" | `a`, all of it | the same |
    | "rtdists" | `a`, all of it | `z`, the distance from the lower threshold |
    | "pyddm", for its `gddm` | `bound`, half of it | `starting_position`, from −1 to 1 |

    PyDDM's `gddm` adds 2% of lapses by default, so pass it `mixture_coef=0` to get this model.

    Examples:
        >>> print(*(jd.interop.to_package(name, drift=1.0, threshold=0.8)["a"] for name in ("hssm", "hddm")))
        0.8 1.6
    """
    package = _package(package)
    v, a, z, t = to_hddm(drift, threshold, noise, start, lower, non_decision).values()
    if package in _NAMES:
        values = (v, a, z * a, t) if package == "rtdists" else (v, a / 2, 2 * z - 1, t)
        return dict(zip(_NAMES[package], values, strict=False))
    return {"v": v, "a": a if package == "hddm" else a / 2, "z": z, "t": t}


def from_package(package: Package, **parameters: Numbers) -> Converted:
    """From the parameters that `to_package` lists. rtdists' `s` and PyDDM's `noise` may be among them.

    Examples:
        >>> print(jd.interop.from_package("hssm", v=1.0, a=0.8).threshold)
        0.8
    """
    names = _NAMES.get(package := _package(package), ("v", "a", "z", "t"))
    known_keys(parameters, names, f"{package}'s parameters")
    for name in names[:2]:
        if name not in parameters:
            raise ValueError(f"{package}'s {name} is missing. Pass it by that name.")
    v, a, z, t, *s = map(parameters.get, names)
    a = checked(a, names[1], "positive")
    share = 0.5
    if z is not None:
        z = checked(z, names[2])
        share = np.asarray({"rtdists": z / a, "pyddm": (z + 1) / 2}.get(package, z))
        for value in np.broadcast_to(z, share.shape)[(share <= 0) | (share >= 1)][:1]:
            meant = _STARTS.get(package, "a share of the separation, between 0 and 1")
            raise ValueError(f"{package}'s {names[2]} is {value:g}. Give the start as {meant}.")
    separation = a if package in ("hddm", "rtdists") else 2 * a
    noise = s[0] if s and s[0] is not None else 1.0
    return from_hddm(checked(v, names[0]), separation, share, 0.0 if t is None else t, noise)


def _package(name: str) -> Package:
    return one_of(name.lower() if isinstance(name, str) else name, "package", get_args(Package))
