"""What every saved file shares: its format's version, and how it is written. This is quick to import."""

import os
import uuid
from collections.abc import Sequence
from pathlib import Path

FORMAT_VERSION = 4
SUFFIXES = (".nc", ".csv")


def check_destination(path: str | Path, suffixes: Sequence[str] = SUFFIXES) -> Path:
    """Call this before a long run, so that a slip in the name does not lose the result."""
    path = Path(path)
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"Cannot tell what to write to {str(path)!r}. End the name in {' or '.join(suffixes)}.")
    if not path.parent.is_dir() or path.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot write {str(path)!r}. Name a file in a folder that exists and is writable.")
    return path


def write_atomically(path: Path, content: bytes) -> None:
    """After a crash, `path` holds either what it held before or all of `content`."""
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with scratch.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write {str(path)!r}: {error.strerror}. What was saved before is kept; "
            "free some space or mend the folder, and run again.",
        ) from error
    finally:
        scratch.unlink(missing_ok=True)


class NewerFormatError(ValueError):
    """The file is sound, but from a later release."""


def check_version(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{str(path)!r} has format version {version}, and this jaxddm reads up to {FORMAT_VERSION}. Upgrade jaxddm."
        )
