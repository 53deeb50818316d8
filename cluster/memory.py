"""Keep the client's memory flat."""

import ctypes
from contextlib import suppress


def return_free_memory() -> None:
    """glibc keeps freed memory that lies between live objects, or in another thread's arena."""
    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)
