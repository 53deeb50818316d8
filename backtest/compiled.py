"""The one way in which kernels are compiled: without the GIL, and cached where that is possible."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from backtest.compile_notice import announce_compiling

F = TypeVar("F", bound=Callable[..., Any])

# Everything in fast-math but the licence to assume that no NaN or infinity occurs.
_FAST_MATH = {"contract", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}

# numba's cache does not notice an edit to a callee in another file. It names its files after the
# function, so a digest of all kernel sources in that name retires every stale entry.
_SOURCES = sorted(Path(__file__).parent.rglob("*kernels.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]


def kernel(function: F) -> F:
    """Compile a function of a `*kernels.py` file at its first call."""
    return _cached(function, _OPTIONS)


def strict_kernel(function: F) -> F:
    """The same without fast-math: every operation is rounded as written.

    Use no `**` in it. numba compiles that operator once in a process, with its first caller's
    options, so the other kernels' rounding would depend on the order of compilation.
    """
    return _cached(function, _OPTIONS | {"fastmath": False})


def inlined(function: F) -> F:
    """Mark a small helper of a hot loop, so that the loop around it can be vectorised."""
    return _cached(function, _OPTIONS | {"forceinline": True})


def _cached(function: F, options: dict[str, Any]) -> F:
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable
        return cast(F, numba.njit(**options)(function))


class _CompileListener(event.Listener):
    """numba sends its event only for a function that it could not load from the cache."""

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"].py_func.__qualname__.endswith(_DIGEST):
            announce_compiling()

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileListener())
