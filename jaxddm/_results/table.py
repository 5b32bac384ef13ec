"""Tables for a terminal and a notebook, in which users' labels stay text."""

import html
import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

_MOST_ROWS = 60


class Table(NamedTuple):
    columns: dict[str, list[str]]
    """The first column holds labels."""
    title: str = ""
    notes: tuple[str, ...] = ()

    def rows(self, most: float) -> list[list[str]]:
        rows = [list(row) for row in zip(*self.columns.values(), strict=True)]
        if len(rows) > most:
            rows = [*rows[:20], ["..."] * len(self.columns), *rows[-20:]]
        return [list(self.columns), *rows]

    def text(self, most: float = math.inf) -> str:
        rows = self.rows(most)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join(filter(None, [self.title, *lines, *self.notes]))

    def html(self) -> str:
        def line(tag: str, row: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        head, *body = self.rows(_MOST_ROWS)
        title, *notes = (f"<p>{html.escape(text)}</p>" for text in (self.title, *self.notes))
        table = f"<table>{line('th', head)}{''.join(line('td', row) for row in body)}</table>"
        # The classes stop MathJax from reading dollar signs in labels.
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}{table}{"".join(notes)}</div>'


class Printable(ABC):
    """`print` shows every row; a prompt or a notebook shows the ends of a long table."""

    @abstractmethod
    def _tables(self) -> list[Table]: ...

    def __str__(self) -> str:
        return "\n\n".join(table.text() for table in self._tables())

    def __repr__(self) -> str:
        return "\n\n".join(table.text(_MOST_ROWS) for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())


def label_text(label: Any) -> str:
    """With control characters spelled out, so that a name cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(label))


def figure(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.4g}"


def with_error(value: float, se: float) -> str:
    """The value, to the second digit of its standard error."""
    if not (math.isfinite(value) and math.isfinite(se) and se > 0):
        return figure(value)
    exponent = math.floor(math.log10(abs(value) or se))
    if not -4 <= exponent <= 6:
        return f"({with_error(value / 10.0**exponent, se / 10.0**exponent)})e{exponent}"
    digits = min(max(1 - math.floor(math.log10(se)), 0), 10)
    return f"{value:.{digits}f} ± {se:.{digits}f}"
