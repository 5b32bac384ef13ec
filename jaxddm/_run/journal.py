"""Saves the sums of an adaptive run as it goes. Run again, it makes the same choices, and finds them done."""

import io
import sys
import zipfile
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np

from .._results.disk import FORMAT_VERSION, check_version
from .checkpoint import Checkpoint, writes_files


def say_restarted(subject: str) -> None:
    if jax.process_index() == 0:
        text = f"{subject} was left unfinished at another step, or with other trials, so it starts again."
        print(text, file=sys.stderr, flush=True)


class Journal:
    """Lists of arrays by key, in files whose names begin with `stem`.

    A key is a hash of the very trials that it stands for, so sums from another step are never found.
    """

    def __init__(self, stem: Path, subject: str) -> None:
        """`subject` names the run, for the user."""
        self._stem = stem
        self._subject = subject
        self._saved: dict[str, list[np.ndarray]] = {}
        self._checkpoint = Checkpoint(self._file_of)
        for path in self._files():
            try:
                with np.load(path, allow_pickle=False) as file:
                    arrays = dict(file)
            except (OSError, ValueError, EOFError, zipfile.BadZipFile):  # its work is redone
                continue
            check_version(int(arrays.pop("format_version", 0)), path)
            found = defaultdict(list)
            for name, array in arrays.items():
                found[name.partition("-")[0]].append(array)
            self._saved |= found
        self._unmatched = bool(self._saved)

    def _files(self) -> list[Path]:
        return sorted(self._stem.parent.glob(f"{self._stem.name}-*.npz"))

    def get(self, key: str) -> list[np.ndarray] | None:
        if self._unmatched and key not in self._saved:
            say_restarted(self._subject)
        self._unmatched = False
        return self._saved.get(key)

    def put(self, key: str, arrays: list[np.ndarray]) -> None:
        self._checkpoint.add((key, arrays))

    def _file_of(self, entries: list[tuple[str, list[np.ndarray]]]) -> tuple[Path, bytes]:
        arrays = {f"{key}-{index}": array for key, own in entries for index, array in enumerate(own)}
        np.savez(content := io.BytesIO(), format_version=FORMAT_VERSION, **arrays)  # pyright: ignore
        return self._stem.with_name(f"{self._stem.name}-{entries[-1][0]}.npz"), content.getvalue()

    def clear(self) -> None:
        for path in self._files() if writes_files() else ():
            path.unlink(missing_ok=True)
