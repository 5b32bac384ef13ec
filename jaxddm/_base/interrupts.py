"""Ctrl-C always stops a run, and keeps what is finished."""

import _thread
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

# By then the main thread has left whatever swallowed it.
_AGAIN_SECONDS = 0.01


class Terminated(KeyboardInterrupt):
    """SIGTERM, where it is to stop a run as Ctrl-C does."""


Keeper = Callable[[KeyboardInterrupt], KeyboardInterrupt]
"""Saves or shows what is finished, and gives the exception to pass on, which may hold it."""
_keepers: list[Keeper] = []


@contextmanager
def keeping(keeper: Keeper) -> Iterator[None]:
    """As `except KeyboardInterrupt`, but `unwind` can reach it too."""
    _keepers.append(keeper)
    try:
        yield
    except KeyboardInterrupt as stop:
        raise keeper(stop) from None
    finally:
        _keepers.remove(keeper)


def unwind() -> None:
    """Does what Ctrl-C would, from another thread, while the main one is held in native code and cannot hear it."""
    stop = KeyboardInterrupt()
    for keeper in _keepers[::-1]:
        stop = keeper(stop)


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """It does not wait for its threads on the way out, since one may have half a minute of compiling left."""
    pool = ThreadPoolExecutor(threads, "jaxddm")
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def interruptible() -> Iterator[None]:
    """Python drops an exception that lands in a finalizer, or in JAX's callback for garbage. It is sent again."""
    usual = sys.unraisablehook

    def hook(dropped: "sys.UnraisableHookArgs") -> None:
        if not issubclass(dropped.exc_type, KeyboardInterrupt):
            return usual(dropped)
        number = signal.SIGTERM if dropped.exc_type is Terminated else signal.SIGINT
        return threading.Timer(_AGAIN_SECONDS, _thread.interrupt_main, [number]).start()

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual
