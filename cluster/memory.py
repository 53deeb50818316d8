"""Keep the client's memory flat."""

import ctypes
from contextlib import suppress


def return_free_memory() -> None:
    """glibc keeps what dask's threads have freed, where no other thread can use it."""
    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)
