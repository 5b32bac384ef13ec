"""The names of columns and of sheets."""

import re
from collections.abc import Sequence


def simplified(name: object) -> str:
    """A column's name, less case, punctuation and any unit in brackets."""
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[].*[)\]]", "", str(name))).casefold()


def pick_layer(names: Sequence[str], wanted: str | None, what: str = "networks", flag: str = "layer") -> int:
    """Which of a file's networks to read, by its name or by its number from 1."""
    if wanted is not None and wanted in names:
        return list(names).index(wanted)
    if wanted is None and len(names) == 1:
        return 0
    if wanted is not None and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    listed = ", ".join(f"{number}: {name!r}" for number, name in enumerate(names[:30], 1))
    cause = f"it holds {len(names)} {what}" if wanted is None else f"it has no {flag} {wanted!r}"
    raise ValueError(f"{cause} ({listed}). Pick one with --{flag}, by name or number.")
