"""Gathers a study's cells into bundles of like networks, and plans each bundle at once."""

import numbers
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._base.bundle import LONE, Bundle, UnlikeError
from .._models.base import Model
from .._models.coupled import bundled, likeness
from .._stepping.request import Request
from .study import Failure, RunArguments, Study

T = TypeVar("T")

# A bundle has up to so many thresholds × nodes. Its fixed cost, which is one graph's, is then under a tenth of its
# planning, and each of its tables over time takes about 2 MB.
_CELLS = 1_024
# But its members may be as many as this, however many thresholds each has, since those are planned one at a time.
_FEWEST_MEMBERS = 32
# No more cells than this wait for their like. Past it, the fullest bundle goes as it is.
_MOST_WAITING = 2_048


class Member(NamedTuple):
    cell: int
    model: Model
    run: RunArguments


def _likeness(study: Study, member: Member) -> Hashable | None:
    """Each node of a bundle must take the same arguments, so they must be plain numbers."""
    if study.rules or study.accuracy.euler or study.route == "per-node":
        return None
    others = (member.run["lower"], member.run["correct"])
    if not all(isinstance(value, numbers.Real | None) for value in (*study.thresholds, *others)):
        return None
    return None if (kind := likeness(member.model)) is None else (kind, others)


def _gathered(study: Study, cells: Iterable[int], is_fresh: Callable[[int], bool]) -> Iterator[list[Member] | Failure]:
    waiting = defaultdict[Hashable, list[Member]](list)
    count = 0
    for cell in cells:
        member = study.attempt(cell, partial(Member, cell))
        if isinstance(member, Failure):
            yield member
            continue
        if not is_fresh(cell) or (kind := _likeness(study, member)) is None:
            yield [member]
            continue
        waiting[kind].append(member)
        count += 1
        is_full = len(waiting[kind]) >= max(_CELLS // len(member.model.nodes) // len(study.thresholds), _FEWEST_MEMBERS)
        if is_full or count > _MOST_WAITING:
            members = waiting.pop(kind if is_full else max(waiting, key=lambda kind: len(waiting[kind])))
            count -= len(members)
            yield members
    yield from waiting.values()


def _planned(study: Study, members: list[Member], plan: Callable[[list[int], Request], T]) -> Iterator[T | Failure]:
    cells = [member.cell for member in members]
    first = members[0]
    if len(members) == 1:
        yield study.guarded(first.cell, lambda: plan(cells, study.request(first.model, first.run, LONE)))
        return
    try:
        model = bundled([member.model for member in members])
        found = plan(cells, study.request(model, first.run, Bundle((len(members),))))
    except UnlikeError as unlike:
        labels = unlike.labels
    except ValueError:
        # Some member is at fault. Alone, it gets an error of its own, and the rest go on.
        labels = np.arange(len(members))
    else:
        yield found
        return
    for label in np.unique(labels):
        yield from _planned(study, [members[place] for place in np.flatnonzero(labels == label)], plan)


def planned(
    study: Study, cells: Iterable[int], is_fresh: Callable[[int], bool], plan: Callable[[list[int], Request], T]
) -> Iterator[T | Failure]:
    """What `plan` makes of each bundle's cells and request. A cell that is not fresh has saved work, and goes alone."""
    for members in _gathered(study, cells, is_fresh):
        yield from [members] if isinstance(members, Failure) else _planned(study, members, plan)
