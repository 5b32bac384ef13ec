"""The one place where trials meet the devices and the progress bar, and where their step is checked."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TypeVar

from .._base.devices import Machine
from .._engine.lanes import Reading
from .._methods.work import CORE_RATE
from .._results.step_check import StepCheck
from .._stepping.request import most_trials
from .._stepping.step_size import SHORTER
from . import driver
from .checking import begins_again
from .driver import Share
from .progress import Progress
from .run import Run

T = TypeVar("T")

# Half of so many trials must end, or the rest are not worth waiting for.
_PILOT_TRIALS = 16
# Every lane runs as long as the slowest. If that might be so many node-steps, a pilot compiles a narrow kernel of its
# own.
_DEAR_PILOT = 1e9
# Networks that are planned at a time, which bounds the working memory. So many values of a job count as one more.
_WINDOW = 128
_VALUES_A_NETWORK = 50_000


class Runner:
    def __init__(self, progress: Progress, lanes: int | None = None) -> None:
        self.progress = progress
        self.lanes = lanes
        self.machine = Machine.current()

    def finish(self, run: Run) -> None:
        """Runs the trials that it wants, on the whole machine. After Ctrl-C it holds those that were finished."""
        self.check_ending(run)
        self.progress.expect(*run.left())
        for shares in run.stages():
            for share, reading in self._readings(driver.tasks(self.machine, shares, self.lanes, like=run.like)):
                share.take(share, reading)

    def check(self, run: Run) -> StepCheck:
        """Of a finished run's step."""
        finer = run.finer()
        self.finish(finer)
        return run.compare(finer)

    def complete(self, run: Run, fill: Callable[[], None] | None = None) -> StepCheck:
        """Runs the trials and checks their step; if it fails, again at a shorter one. `fill` may run them in rounds."""
        while True:
            fill() if fill else self.finish(run)
            check = self.check(run)
            affordable = most_trials(SHORTER * run.seconds() * CORE_RATE) >= 1
            if not (begins_again(check.verdict, run.accuracy.dt, run.shortenings) and affordable):
                return check
            run.shorten()

    def side_by_side(self, groups: Iterable[tuple[T, Sequence[Run]]], trials: int, seconds: float) -> Iterator[T]:
        """Runs like jobs of many runs together, and gives each group's label once all of its runs are finished.

        A run has about `trials`. Groups are taken in windows of about `seconds` on one device's core.
        """
        ready: deque[T] = deque()
        longest = seconds * self.machine.speed * self.machine.threads * len(self.machine.devices)

        def tasks() -> Iterator[driver.Stack]:
            shares: list[Share] = []
            held = 0.0
            for label, runs in groups:
                own = [share for run in runs for stage in run.stages() for share in stage if share.count]
                if not own:
                    ready.append(label)
                    continue
                shares += _Held(own, partial(ready.append, label)).shares
                size = runs[0].networks * (1 + sum(leaf.size for leaf in own[0].work.leaves) / _VALUES_A_NETWORK)
                held += max(size / _WINDOW, sum(share.count * share.work.seconds for share in own) / longest)
                if held >= 1:
                    yield from driver.tasks(self.machine, shares, trials=trials)
                    shares = []
                    held = 0.0
            yield from driver.tasks(self.machine, shares, trials=trials)

        # With a quarter of a window's stacks queued, the next is planned while they run.
        for share, reading in self._readings(tasks(), ahead=_WINDOW // 4):
            share.take(share, reading)
            while ready:
                yield ready.popleft()
        yield from ready

    def _readings(self, tasks: Iterable[driver.Stack], ahead: int = 0) -> Iterator[tuple[Share, Reading]]:
        for readings in driver.in_order(tasks, self.machine.threads, self.progress.advance, ahead):
            yield from readings

    def check_ending(self, run: Run) -> None:
        """Refuses a run whose pilots do not end. Each host tries them itself, so none waits on another."""
        machine = self.machine.local
        while run.pilots:
            work, cutoff, decided = run.pilots.pop()
            dear = cutoff / work.dt * work.layout(machine)[0].lanes * work.step_cost > _DEAR_PILOT
            share = Share(work, 0, _PILOT_TRIALS, lambda *_: None)
            (stack,) = driver.tasks(machine, [share], _PILOT_TRIALS if dear else None)
            ((_, reading),) = stack(lambda _: None)
            if decided(reading).min() < _PILOT_TRIALS / 2:
                raise ValueError(
                    f"The threshold is out of practical reach: most of the first {_PILOT_TRIALS} trials were "
                    f"undecided at the limit, time {cutoff:.3g}. Lower the threshold, check that the drift is never "
                    "NaN, or pass a max_time=."
                )


class _Held:
    """Keeps some shares' pieces until all are back, so that they are added in their own order, whoever else ran."""

    def __init__(self, shares: list[Share], done: Callable[[], None]) -> None:
        self.shares = [share._replace(take=partial(self._hold, place)) for place, share in enumerate(shares)]
        self._takers = [share.take for share in shares]
        self._left = sum(share.count for share in shares)
        self._pieces: dict[tuple[int, int], tuple[Share, Reading]] = {}
        self._done = done

    def _hold(self, place: int, piece: Share, reading: Reading) -> None:
        self._pieces[place, piece.first] = (piece, reading)
        self._left -= piece.count
        if not self._left:
            for place, first in sorted(self._pieces):
                self._takers[place](*self._pieces.pop((place, first)))
            # They refer to this object, and would otherwise wait for the garbage collector.
            self.shares = []
            self._done()
