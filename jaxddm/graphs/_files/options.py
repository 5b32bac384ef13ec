"""What the user has said about a file."""

from typing import NamedTuple

AUTO = "auto"


class Stated(NamedTuple):
    """As `read_graph` takes them."""

    weight: str | None = AUTO
    header: bool | None = None
    columns: tuple[str, ...] = ()
    layer: str | None = None
