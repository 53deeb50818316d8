"""Lines that explain a wait. They go to standard error, until a study takes them over."""

import sys
from collections.abc import Callable


def _to_standard_error(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


_outlet: Callable[[str], None] = _to_standard_error


def tell(message: str) -> None:
    _outlet(message)


def route_messages(outlet: Callable[[str], None]) -> None:
    global _outlet
    _outlet = outlet
