"""Tables for a terminal and a notebook, in which users' labels stay text."""

import html
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

_MOST_ROWS = 60
_MOST_NODES = 40
_EVERYTHING = "to_dataframe() has them all."
# A whole number counts from an end, and a fraction is a quantile.
_PLACES = [
    *[("least", 0), ("2nd least", 1), ("3rd least", 2), ("lower quartile", 0.25), ("median", 0.5)],
    *[("upper quartile", 0.75), ("3rd greatest", -3), ("2nd greatest", -2), ("greatest", -1)],
]


def _rank(place: float, count: int) -> int:
    return round(place * (count - 1)) if 0 < place < 1 else int(np.clip(place, -count, count - 1))


class Table(NamedTuple):
    columns: dict[str, list[str]]
    """The first column holds labels."""
    title: str = ""
    notes: tuple[str, ...] = ()
    ranks: Mapping[str, np.ndarray] = {}
    """The values by which a summary picks its rows."""
    sections: int = 1
    """Equal runs of rows, such as a curve's thresholds, that are summarized apart."""

    def summary(self, everything: str) -> "Table":
        """Of many nodes, those at the ends and quartiles of each ranking. `everything` says how to get the rest."""
        size = len(next(iter(self.columns.values()))) // self.sections
        if not self.ranks or size <= _MOST_NODES:
            return self
        rows = []
        places = []
        for section in range(self.sections):
            for name, values in self.ranks.items():
                values = values.reshape(self.sections, size)[section]
                order = np.argsort(values, kind="stable")[: max(np.count_nonzero(~np.isnan(values)), 1)]
                for place, share in _PLACES if self.sections == 1 else _PLACES[::4]:
                    rows.append(section * size + order[_rank(share, len(order))])
                    places.append(f"{name}, {place}")
        columns = {"": places} | {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        return Table(columns, self.title, (f"A summary of {size:,} nodes. {everything}", *self.notes))

    def with_ranges(self) -> "Table":
        """Under a table of many nodes, the least, the median and the greatest of each ranking."""
        labels = next(iter(self.columns.values()))
        if len(labels) <= _MOST_NODES or self.sections > 1:
            return self
        notes = []
        for name, values in self.ranks.items():
            if not np.isnan(values).all():
                cells = self.columns.get(name, list(map(number_text, values)))
                least, most = (f"{cells[at]} at {labels[at]}" for at in (np.nanargmin(values), np.nanargmax(values)))
                middle = number_text(np.nanmedian(values))
                notes.append(f"Of {len(labels):,} rows, {name}: least {least}; median {middle}; greatest {most}.")
        return self._replace(notes=(*notes, *self.notes))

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
    """`print` shows every row, but on a terminal, as at a prompt or in a notebook, many nodes are summarized."""

    @abstractmethod
    def _tables(self) -> list[Table]: ...

    def _text(self, everything: str | None) -> str:
        tables = self._tables()
        shown = [table.with_ranges() if everything is None else table.summary(everything) for table in tables]
        return "\n\n".join(table.text() for table in shown)

    def __str__(self) -> str:
        return self._text(_EVERYTHING if sys.stdout is not None and sys.stdout.isatty() else None)

    def __repr__(self) -> str:
        return "\n\n".join(table.summary(_EVERYTHING).text(_MOST_ROWS) for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.summary(_EVERYTHING).html() for table in self._tables())


def label_text(label: object) -> str:
    """With control characters spelled out, so that a name cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(label))


def correct_column(correct: np.ndarray, choices: tuple[int, ...], repeats: int = 1) -> dict[str, list[str]]:
    """Left out if it is the upper choice at every node."""
    if -1 not in choices:
        return {"correct": list(map(str, correct)) * repeats}
    return {} if (correct == 1).all() else {"correct": ["upper" if each > 0 else "lower" for each in correct] * repeats}


def number_text(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.4g}"


def rounded_up(bound: float) -> str:
    """To two digits, and still a bound."""
    text = f"{bound:.2g}"
    return text if not float(text) < bound else f"{float(text) + 10.0 ** (math.floor(math.log10(bound)) - 1):.2g}"


def with_error(value: float, se: float) -> str:
    """The value, to the second digit of its standard error."""
    if not (math.isfinite(value) and math.isfinite(se) and se > 0):
        return number_text(value)
    exponent = math.floor(math.log10(abs(value) or se))
    if not -4 <= exponent <= 6:
        return f"({with_error(value / 10.0**exponent, se / 10.0**exponent)})e{exponent}"
    digits = min(max(1 - math.floor(math.log10(se)), 0), 10)
    return f"{value:.{digits}f} ± {se:.{digits}f}"
