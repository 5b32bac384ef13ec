"""Drifts that change at given times."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import numpy as np

from .._base import limits
from .._base.inputs import checked, is_traced, namespace
from .._base.per_trial import PerTrial, per_trials
from .._base.types import Floats, Numbers, PerNode, SupportsArray


class Schedule(eqx.Module):
    """A drift that changes in steps: each value holds from its time on.

    Args:
        times: rising, from 0.
        values: one for each time, in any form that the model's `drift` takes. They may be traced.

    The correct choice follows the last value that is not zero, unless `correct=` says otherwise.
    """

    times: tuple[float, ...] = eqx.field(static=True)
    values: Any
    """As given; in a model, a tuple of arrays."""

    def __init__(self, times: Sequence[float], values: Sequence[PerNode] | SupportsArray) -> None:
        self.times = check_times(times, "The schedule's times")
        self.values = values
        if not self.times or self.times[0] != 0:
            raise ValueError(
                f"The schedule's times are {list(self.times[:5])}, which leaves the drift at time 0 unsaid. "
                "Begin with the time 0 and its value."
            )
        is_list = hasattr(values, "__len__") and getattr(values, "ndim", 1) and not isinstance(values, Mapping | str)
        if not is_list or len(self.values) != len(self.times):
            given = f"{len(self.values)} values" if is_list else "no list of values"
            raise ValueError(f"The schedule has {len(self.times)} times and {given}. Give one value for each time.")


Drift = PerNode | Schedule | PerTrial


def check_times(times: Numbers, name: str) -> tuple[float, ...]:
    if is_traced(times):
        raise ValueError(f"{name} are traced, but they shape the computation. Pass Python numbers.")
    values = np.atleast_1d(checked(times, name, "non-negative"))
    if values.ndim > 1 or len(values) > limits.SWITCHES:
        raise ValueError(f"{name} have shape {values.shape}. Pass a list of at most {limits.SWITCHES}.")
    for index in np.flatnonzero(np.diff(values) <= 0)[:1]:
        raise ValueError(f"{name} have {values[index + 1]:g} after {values[index]:g}. Give them in rising order.")
    return tuple(values.tolist())


D = TypeVar("D", bound=Floats | Schedule)


def values_of(drift: Floats | Schedule) -> list[Floats]:
    return list(drift.values) if isinstance(drift, Schedule) else [drift]


def with_each(drift: D, change: Callable[[Floats], Floats]) -> D:
    """The drift with each of its values changed. A schedule of one value is that value."""
    values = tuple(map(change, values_of(drift)))
    return cast(D, Schedule(drift.times, values) if isinstance(drift, Schedule) and values[1:] else values[0])


def check_drift(drift: Drift, size: int, check: Callable[[Floats], Floats]) -> Floats | Schedule:
    if isinstance(drift, Schedule):
        if per_trials(drift):
            raise ValueError("A Schedule's values cannot be PerTrial. Sample each of its conditions apart.")
        if len(drift.times) * size > limits.SCHEDULED_VALUES:
            raise ValueError(
                f"A schedule of {len(drift.times)} values at {size:,} nodes is past the limit of "
                f"{limits.SCHEDULED_VALUES:,} in all. Use fewer values."
            )
        # Iterating over a pandas table would give its columns' names.
        if hasattr(drift.values, "iterrows"):
            drift = Schedule(drift.times, [row for _, row in drift.values.iterrows()])
    return with_each(cast(Floats | Schedule, drift), check)


T = TypeVar("T")


def require_constant(drift: T | Schedule, user: str) -> T:
    if isinstance(drift, Schedule):
        raise ValueError(
            f"{user} takes no Schedule. Give a constant drift, or simulate a CoupledDDM, CoupledOU or CoupledRace."
        )
    return drift


def last_verdict(drift: Floats | Schedule, choice: Callable[[Floats], Floats]) -> Floats:
    """Each node's `choice` under the last value that favours any. One that does has a mirror image that differs."""
    first, *later = values_of(drift)
    verdict = choice(first)
    for value in later:
        own = choice(value)
        verdict = namespace(own, verdict).where(own != choice(-value), own, verdict)
    return verdict
