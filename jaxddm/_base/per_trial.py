"""Values that differ from trial to trial."""

from collections.abc import Sequence
from typing import TypeGuard, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .inputs import Bound, as_values, per_node, require
from .types import Floats, Nodes, Numbers, Threshold

T = TypeVar("T")


class PerTrial(eqx.Module):
    """A different value in each trial, for `sample`, `log_likelihood` and `fit`.

    It stands in for a drift, noise, start, non-decision time or threshold, or a `SocialDDM`'s kick or social drift.

    Args:
        values: row i belongs to trial i. A row is one number, or one for each node; for a race's drifts, what
            `drifts` takes.
    """

    values: Floats

    def __init__(self, values: Numbers) -> None:
        self.values = as_values(values, "A PerTrial")
        if not self.values.ndim or not len(self.values):
            raise ValueError(f"A PerTrial has shape {self.values.shape}. Give it a row for each trial.")


GivenLevel = Threshold | PerTrial
"""A threshold, where it may differ from trial to trial."""


def varying(value: object, nodes: Nodes, name: str, bound: Bound = "finite") -> Floats:
    """As `per_node`, but a `PerTrial` will do too."""
    if not isinstance(value, PerTrial):
        return per_node(value, nodes, name, bound=bound)
    if value.values.shape[1:] not in ((), (len(nodes),)):
        raise ValueError(
            f"{name} is a PerTrial of shape {value.values.shape}, and there are {len(nodes)} nodes. "
            "Give each trial one number, or one for each node."
        )
    require(value.values, f"In some trial, {name}", bound)
    # `check_model` refuses it everywhere but in the code that knows to look for one.
    return cast(Floats, value)


def _is_one(value: object) -> TypeGuard[PerTrial]:
    return isinstance(value, PerTrial)


def per_trials(*trees: object) -> list[PerTrial]:
    return list(filter(_is_one, jax.tree.leaves(trees, is_leaf=_is_one)))


def trial_count(*trees: object) -> int | None:
    counts = sorted({len(each.values) for each in per_trials(*trees)})
    if len(counts) > 1:
        raise ValueError(
            f"The PerTrial values have {counts[0]:,} and {counts[-1]:,} rows. Give each one for every trial."
        )
    return counts[0] if counts else None


def conditions(tables: Sequence[Float[np.ndarray, "trials _"]]) -> tuple[np.ndarray, Int[np.ndarray, "trials"]]:
    """Trials with the same row in every table are one condition. Gives the first trial of each, and each trial's."""
    _, firsts, condition = np.unique(np.concatenate(tables, 1), return_index=True, return_inverse=True, axis=0)
    return firsts, condition.ravel()


def in_trial(tree: T, row: int) -> T:
    if not per_trials(tree):
        return tree
    return jax.tree.map(lambda leaf: leaf.values[row] if _is_one(leaf) else leaf, tree, is_leaf=_is_one)


def as_rows(value: Floats | PerTrial) -> Floats:
    """[trials or 1, nodes or 1]"""
    return value.values.reshape(len(value.values), -1) if isinstance(value, PerTrial) else value.reshape(1, -1)
