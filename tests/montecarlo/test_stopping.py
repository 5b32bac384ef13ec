"""Ctrl-C, and how long a run says that it will take."""

import gc
import signal
import time

import pytest

from jaxddm._montecarlo import progress


def test_a_ctrl_c_that_lands_in_the_garbage_collector_still_stops_the_run():
    def once(*_):
        gc.callbacks.remove(once)
        signal.raise_signal(signal.SIGINT)
        time.sleep(0.01)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), progress.progress_bar(False):
            gc.callbacks.append(once)
            gc.collect()
            for _ in range(500):
                time.sleep(0.01)
    finally:
        signal.signal(signal.SIGINT, usual)


def test_the_compiler_s_wait_is_no_part_of_the_pace(monkeypatch):
    clock = iter([0, 30, 30.01])
    with progress.progress_bar(True) as bar:
        monkeypatch.setattr(progress, "wall_seconds", lambda seconds: seconds)
        bar.expect(40, 1_000)
        with monkeypatch.context() as patched:
            patched.setattr(time, "monotonic", lambda: next(clock))
            bar.advance(0.01)
            bar.advance(0.01)
            assert 40 <= int(bar._bar.postfix.split()[1]) < 80
            bar.advance(400)
        assert bar._bar.n == bar._bar.total == 1_000
