"""Saves work as it is finished, so that a run that is killed loses only its last few seconds."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

import jax

from .._results.disk import write_atomically

T = TypeVar("T")

# A file takes some tens of milliseconds to build and to sync, which is then about 1% of the time.
SECONDS_BETWEEN_FILES = 3.0


def writes_files() -> bool:
    """Only the first host does. Every host must see the folder."""
    return jax.process_index() == 0


class Checkpoint(Generic[T]):
    """Gathers records, and every few seconds writes those that are new as one file."""

    def __init__(self, file_of: Callable[[list[T]], tuple[Path, bytes]]) -> None:
        self._file_of = file_of
        self._pending: list[T] = []
        self._last = time.monotonic()

    def add(self, record: T) -> None:
        self._pending.append(record)
        if time.monotonic() - self._last > SECONDS_BETWEEN_FILES:
            self.flush()

    def flush(self) -> None:
        records = self._pending
        self._pending = []
        self._last = time.monotonic()
        if records and writes_files():
            write_atomically(*self._file_of(records))
