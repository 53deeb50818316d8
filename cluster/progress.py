"""A progress bar with the time left, on standard error."""

import time
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import TypeVar

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeRemainingColumn,
)

T = TypeVar("T")

_SECONDS_BETWEEN_LINES = 15


def tracked(items: Iterable[T], total: int, unit: str) -> Iterator[T]:
    """Pass the items through. A log file gets a line now and then in place of the bar."""
    console = Console(stderr=True)
    if console.is_terminal:
        columns = (
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn(f"{unit}, time left"),
            TimeRemainingColumn(),
        )
        with Progress(*columns, console=console) as bar:
            yield from bar.track(items, total=total)
        return
    start = last_line = time.monotonic()
    for done, item in enumerate(items, 1):
        now = time.monotonic()
        if now - last_line > _SECONDS_BETWEEN_LINES or done == total:
            left = timedelta(seconds=round((now - start) * (total - done) / done))
            console.print(f"{done}/{total} {unit}, time left {left}", highlight=False)
            last_line = now
        yield item
