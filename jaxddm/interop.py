"""Tables and parameters in the conventions of the field's other packages."""

from typing import Literal, NamedTuple

import numpy as np
import pandas

from ._common.inputs import checked, one_of
from ._common.types import Numbers
from ._results.frames import label_array
from ._results.samples import Samples
from .theory._ddm import in_noise_units

__all__ = ["Converted", "from_hddm", "to_hddm", "trial_table"]


class Converted(NamedTuple):
    """jaxddm's parameters, at unit noise, with thresholds at ±`threshold`."""

    drift: np.ndarray
    threshold: np.ndarray
    start: np.ndarray
    non_decision: np.ndarray


def trial_table(samples: Samples, reader: Literal["hssm", "pyddm"] = "hssm") -> pandas.DataFrame:
    """One row for each decided trial and node, with the columns `trial`, `node`, `rt` and `response`.

    For "hssm" the response is +1 for the upper threshold and −1 for the lower; for "pyddm", which HDDM
    reads too, it is 1 and 0. In a race it counts from 0.

    Examples:
        >>> list(jd.interop.trial_table(jd.sample(model, 3.0, trials=1_000)))
        ['trial', 'node', 'rt', 'response']
    """
    reader = one_of(reader, "reader", ("hssm", "pyddm"))
    trial, node = np.nonzero(samples.choice)
    response = samples.choice[trial, node]
    if samples.choices[-1] > 0:
        if reader == "pyddm" and len(samples.choices) > 2:
            raise ValueError(f"PyDDM reads two choices, and this race has {len(samples.choices)}. Use reader='hssm'.")
        response = response - 1
    elif reader == "pyddm":
        response = (response + 1) // 2
    return pandas.DataFrame(
        {
            "trial": trial,
            "node": label_array(samples.nodes)[node],
            "rt": samples.time[trial, node],
            "response": response,
        }
    )


def to_hddm(
    drift: Numbers,
    threshold: Numbers,
    noise: Numbers = 1.0,
    start: Numbers = 0.0,
    lower: Numbers | None = None,
    non_decision: Numbers = 0.0,
) -> dict[str, np.ndarray]:
    """HDDM's v, a, z and t: unit noise, the full separation a, and the start z as a share of it.

    rtdists takes the same v and a, with `t0=t`; its own z is absolute, so pass it `z=z*a`.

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

    Examples:
        >>> print(jd.interop.from_hddm(v=1.0, a=1.6).threshold)
        0.8
    """
    s, z = checked(s, "s", "positive"), checked(z, "z")
    if np.any((z <= 0) | (z >= 1)):
        raise ValueError(f"z is {z[(z <= 0) | (z >= 1)].flat[0]:g}. Give the start as a share of a, between 0 and 1.")
    a = checked(a, "a", "positive") / s
    return Converted(checked(v, "v") / s, a / 2, a * (z - 0.5), checked(t, "t", "non-negative")[()])
