"""Tells a waiting user how far a run has got, and warns of a long one."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO

import jax

from .._base.devices import Machine
from .._base.interrupts import interruptible

if TYPE_CHECKING:
    from tqdm import tqdm

_LONG_SECONDS = 60.0
# Work may take this many times as long as expected, and this many seconds more.
_SLOWEST = 10
_PAUSE = 0.5
# Seconds of work.
_SHOWS_THE_PACE = 5.0
_BAR = "{l_bar}{bar}| {n_fmt}/{total_fmt}{unit} [{elapsed}{postfix}]"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def wall_seconds(core_seconds: float) -> float:
    machine = Machine.current()
    return core_seconds / (machine.speed * machine.threads * len(machine.devices))


class _Lines:
    """For a log file: each state of the bar is a line, and is never taken back."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=self.stream, flush=True)


class Progress:
    """Work is added and done in estimated seconds of one core, and shown in the caller's units."""

    def __init__(self, bar: "tqdm", advice: str) -> None:
        self._bar = bar
        self.advice = advice
        self._left = 0.0
        self._units = 1.0
        # The pace is the clock's seconds for each of one core. It begins as if one of those had gone as expected.
        self._done = 1.0
        self._spent = wall_seconds(self._done)
        self._last: float | None = None

    def expect(self, seconds: float, units: float) -> None:
        """This much is still to do, in place of whatever was."""
        self._left = seconds
        self._units = units / max(seconds, 1e-300)
        self._bar.total = self._bar.n + units
        self._bar.bar_format = _BAR
        self._last = None
        self.forecast(wall_seconds(seconds))

    def advance(self, seconds: float) -> None:
        self._left = max(self._left - seconds, 0)
        now = time.monotonic()
        if self._last is not None:
            # A far longer wait than the work needs was the compiler's, which says nothing of the pace.
            self._spent += min(now - self._last, _PAUSE + _SLOWEST * wall_seconds(seconds))
            self._done += seconds
        self._last = now
        to_go = self._left * self._spent / self._done
        bar = self._bar
        if bar.total:
            bar.set_postfix_str(f"about {duration(to_go)} to go", refresh=False)
        bar.update(max(min(seconds * self._units, (bar.total or float("inf")) - bar.n), 0))
        if not sys.stderr.isatty() and not bar.disable:
            # A log gets ever fewer lines, so that a long run does not fill it.
            bar.mininterval = max(2.0, (time.time() - bar.start_t) / 4)
        if self._spent > _SHOWS_THE_PACE:
            self.forecast(to_go)

    def forecast(self, seconds: float) -> None:
        """Say once that the run is a long one."""
        if seconds > _LONG_SECONDS and self.advice and not self._bar.disable:
            self._bar.clear()
            print(f"This will take about {duration(seconds)}. {self.advice}", file=sys.stderr, flush=True)
            self.advice = ""


@contextmanager
def progress_bar(shown: bool, unit: str = " trials", advice: str = "") -> Iterator[Progress]:
    """A bar on stderr that appears once a run has lasted two seconds. `advice` says what would shorten a long run."""
    from tqdm import tqdm

    options: dict[str, Any] = {"unit_scale": True, "leave": False, "smoothing": 0.05, "miniters": 0, "mininterval": 0.2}
    if not sys.stderr.isatty():
        options |= {"file": _Lines(sys.stderr), "mininterval": 2.0, "ascii": True}
    with interruptible(), tqdm(unit=unit, delay=2, disable=not shown or jax.process_index() > 0, **options) as bar:
        yield Progress(bar, advice)
