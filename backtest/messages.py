"""Counts in words, and lines that explain a wait.

Those lines go to standard error, until a study takes them over.
"""

import sys
from collections.abc import Callable


def counted(count: float, singular: str, plural: str | None = None) -> str:
    """As in "1 date" or "1,200 dates". Give `plural` unless it only adds an s."""
    return f"{count:,.0f} {singular if count == 1 else plural or singular + 's'}"


def _to_standard_error(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


_outlet: Callable[[str], None] = _to_standard_error


def tell(message: str) -> None:
    _outlet(message)


def route_messages(outlet: Callable[[str], None]) -> None:
    global _outlet
    _outlet = outlet
