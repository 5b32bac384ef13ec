"""Values that differ from trial to trial."""

from typing import TypeVar

import equinox as eqx
import jax

from .inputs import Bound, as_values, per_node, require
from .types import Nodes, Numbers, Values

T = TypeVar("T")


class PerTrial(eqx.Module):
    """A different value in each trial, for `sample`, `log_likelihood` and `fit`.

    It stands in for a drift, noise, start, non-decision time or threshold, or a `SocialDDM`'s kick or social drift.

    Args:
        values: row i belongs to trial i. A row is one number, or one for each node; for a race's drifts, what
            `drifts` takes.
    """

    values: Values

    def __init__(self, values: Numbers) -> None:
        self.values = as_values(values, "A PerTrial")
        if not self.values.ndim or not len(self.values):
            raise ValueError(f"A PerTrial has shape {self.values.shape}. Give it a row for each trial.")


def varying(value: object, nodes: Nodes, name: str, bound: Bound = "finite") -> Values:
    """As `per_node`, but a `PerTrial` will do too."""
    if not isinstance(value, PerTrial):
        return per_node(value, nodes, name, bound=bound)
    if value.values.shape[1:] not in ((), (len(nodes),)):
        raise ValueError(
            f"{name} is a PerTrial of shape {value.values.shape}, and there are {len(nodes)} nodes. "
            "Give each trial one number, or one for each node."
        )
    require(value.values, f"In some trial, {name}", bound)
    return value


def _is_one(value: object) -> bool:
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


def in_trial(tree: T, row: int) -> T:
    if not per_trials(tree):
        return tree
    return jax.tree.map(lambda leaf: leaf.values[row] if _is_one(leaf) else leaf, tree, is_leaf=_is_one)


def as_rows(value: Values) -> Values:
    """[trials or 1, nodes or 1]"""
    return value.values.reshape(len(value.values), -1) if _is_one(value) else value.reshape(1, -1)
