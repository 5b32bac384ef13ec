"""Saves the sums of an adaptive run as it goes. Run again, it makes the same choices, and finds them done.

A run is known by what was asked of it: its random keys, thresholds and steps. Its arrays would not do, since their
last digits, and the signs of their eigenvectors, differ from one processor to the next.
"""

import hashlib
import io
import sys
import uuid
import zipfile
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._methods.base import Plan
from .._methods.work import same_values
from .._results.disk import FORMAT_VERSION, check_version
from .checkpoint import Checkpoint, writes_files
from .totals import STATE_ARRAYS, State

# From this format on, an entry begins with its run's `values` and `owners`, and its key with its run's `digest`.
_IDENTIFIED = 4


def say_restarted(subject: str) -> None:
    if jax.process_index() == 0:
        text = f"{subject} was left unfinished at another step, or with other trials, so it starts again."
        print(text, file=sys.stderr, flush=True)


class Identity(NamedTuple):
    plan: Plan
    batches: int
    digest: str
    """Of all that is a whole number."""
    values: Float[np.ndarray, "values"]
    """The thresholds and the steps."""

    @classmethod
    def of(cls, plan: Plan, first_trial: int, batches: int) -> "Identity":
        request = plan.request
        keys = [jobs.spread([work.key_sum for work in jobs.works]) for jobs in plan.jobs]
        whole = [[first_trial, batches], request.asked, request.columns_correct, plan.posterior, *keys]
        digest = hashlib.sha256(np.concatenate(whole, None).astype("<i8").tobytes()).hexdigest()[:16]
        return cls(plan, batches, digest, np.concatenate([request.thresholds.initial, *plan.steps], None))

    @property
    def owners(self) -> Int[np.ndarray, "2 thresholds columns"]:
        return np.array([jobs.owner for jobs in self.plan.jobs])


class _Entry(NamedTuple):
    key: str
    version: int
    arrays: list[np.ndarray]

    def states(self, run: Identity) -> list[State] | None:
        """The sums of the run's plain works and of its tilted ones, if this entry is one of its own."""
        if self.version < _IDENTIFIED:
            states = _states(self.arrays)
            return states if self.key == _key_of_format_3(run, states) else None
        values, owners, *arrays = self.arrays
        if not (self.key.startswith(run.digest) and same_values(values, run.values).all()):
            return None
        # Nodes share a work if their laws are equal to the last digit, so another processor may group them otherwise.
        return [
            state.of_works(jobs.largest(saved).astype(int), run.batches)
            for state, jobs, saved in zip(_states(arrays), run.plan.jobs, owners, strict=True)
        ]


def _states(arrays: list[np.ndarray]) -> list[State]:
    plain, tilted, further = arrays[:STATE_ARRAYS], arrays[STATE_ARRAYS : 2 * STATE_ARRAYS], arrays[2 * STATE_ARRAYS :]
    return [State(plain, further), State(tilted, [])]


def _key_of_format_3(run: Identity, states: list[State]) -> str:
    """And of format 2: a hash of the works' arrays and their trials."""
    works = [work.fingerprint for jobs in run.plan.jobs for work in jobs.works]
    trials = [state.trials(len(jobs.works), run.batches) for state, jobs in zip(states, run.plan.jobs, strict=True)]
    return hashlib.sha256(np.concatenate([works, *trials]).astype("<i8").tobytes()).hexdigest()[:24]


class Journal:
    """Its files have names that begin with `stem`."""

    def __init__(self, stem: Path, subject: str) -> None:
        """`subject` names the run, for the user."""
        self._stem = stem
        self._subject = subject
        self._saved: list[_Entry] = []
        self._checkpoint = Checkpoint(self._file_of)
        for path in self._files():
            try:
                with np.load(path, allow_pickle=False) as file:
                    arrays = dict(file)
            except (OSError, ValueError, EOFError, zipfile.BadZipFile):  # its work is redone
                continue
            check_version(version := int(arrays.pop("format_version", 0)), path)
            found = defaultdict(list)
            for name, array in arrays.items():
                found[name.partition("-")[0]].append(array)
            self._saved += [_Entry(key, version, own) for key, own in found.items()]
        self._unmatched = bool(self._saved)

    def _files(self) -> list[Path]:
        return sorted(self._stem.parent.glob(f"{self._stem.name}-*.npz"))

    def get(self, run: Identity) -> list[list[State]]:
        """Every stage of this run that was saved."""
        found = [states for entry in self._saved if (states := entry.states(run))]
        if self._unmatched and not found:
            say_restarted(self._subject)
        self._unmatched = False
        return found

    def put(self, run: Identity, states: list[State]) -> None:
        plain, tilted = states
        arrays = [run.values, run.owners, *plain.sums, *tilted.sums, *plain.further]
        self._checkpoint.add(_Entry(run.digest + uuid.uuid4().hex[:12], FORMAT_VERSION, arrays))

    def _file_of(self, entries: list[_Entry]) -> tuple[Path, bytes]:
        arrays = {f"{each.key}-{index}": array for each in entries for index, array in enumerate(each.arrays)}
        np.savez(content := io.BytesIO(), format_version=FORMAT_VERSION, **arrays)  # pyright: ignore
        return self._stem.with_name(f"{self._stem.name}-{entries[-1].key}.npz"), content.getvalue()

    def clear(self) -> None:
        for path in self._files() if writes_files() else ():
            path.unlink(missing_ok=True)
