"""From a table's file to its cells."""

from pathlib import Path

from .cells import Sheet, from_text, from_workbook, is_workbook
from .decode import decode, read_bytes


def read_sheet(path: Path) -> Sheet:
    content = read_bytes(path)
    return from_workbook(content) if is_workbook(content) else from_text(decode(content, None, []))
