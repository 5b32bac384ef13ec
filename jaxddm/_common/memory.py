"""Memory that is no longer in use."""

import contextlib
import ctypes
import gc


def release_memory() -> None:
    """glibc keeps what the compiler and other threads have freed: some hundreds of megabytes. It takes about 0.2 s."""
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):  # another C library
        ctypes.CDLL("libc.so.6").malloc_trim(0)
