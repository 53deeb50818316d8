"""Progress for the user, and for the page: a bar for each stage, with the time left."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import NamedTuple, Self

from rich.console import Console

from cluster.displays import Display, LogLines, NotebookBars, TerminalBars

_SECONDS_BETWEEN_CHORES, _LONGEST_REST = 1.0, 30.0
_SILENCES: list[object] = []  # one for each `silenced` in force


class Standing(NamedTuple):
    """Where a bar stands."""

    name: str
    unit: str
    done: int = 0
    total: int = 0
    seconds: float = 0.0  # since it began
    rows: int = 0  # in all that is done
    detail: str = ""

    @property
    def time_left(self) -> str:
        if not self.done:
            return "unknown"
        return str(timedelta(seconds=round(self.seconds / self.done * (self.total - self.done))))

    def __str__(self) -> str:
        text = f"{self.name}: {self.done}/{self.total} {self.unit}, time left {self.time_left}"
        return f"{text}; {self.detail}" if self.detail else text


@contextmanager
def silenced() -> Iterator[None]:
    """No bar or message is shown within it. The watchers are still told.

    It holds for the whole process, since the threads that tend a cluster have messages too.
    """
    _SILENCES.append(None)
    try:
        yield
    finally:
        _SILENCES.pop()


def say(message: str) -> None:
    if not _SILENCES:  # a notebook paints standard error like a warning
        print(message, file=sys.stdout if Console().is_jupyter else sys.stderr, flush=True)


class Progress:
    """Bars in a terminal or a notebook, and lines in a log file. The `watchers` see each move."""

    def __init__(self, *watchers: Callable[[Standing], None], is_shown: bool = True) -> None:
        console = Console(stderr=True, highlight=False)
        self._watchers, self._display = watchers, Display()
        self._bars: dict[str, tuple[Standing, float]] = {}  # with the time at which each began
        if is_shown and not _SILENCES:
            self._display = TerminalBars(console) if console.is_terminal else LogLines(say)
            self._display = NotebookBars() if console.is_jupyter else self._display

    def __enter__(self) -> Self:
        self._display.start()
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self._display.stop(has_failed=bool(error))

    def move(
        self,
        name: str,
        unit: str,
        *,
        done: int = 0,
        total: int = 0,
        rows: int = 0,
        detail: str = "",
    ) -> None:
        """Add to a bar's counts. It appears with its first move."""
        now = time.monotonic()
        bar, start = self._bars.get(name) or (Standing(name, unit), now)
        counts = bar.done + done, bar.total + total, now - start, bar.rows + rows
        bar = Standing(name, unit, *counts, detail)
        self._bars[name] = bar, start
        self._display.show(name, bar.done, bar.total, bar)
        for watcher in self._watchers:
            watcher(bar)


class Throttle:
    """Paces a chore that is done within it: once a second at most, and a `share` of the time.

    A chore that has waited out a fault does not put the next one off for long.
    """

    def __init__(self, share: float = 0.05) -> None:
        self._share = share
        self._start = self._next = 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() > self._next

    def __enter__(self) -> None:
        self._start = time.monotonic()

    def __exit__(self, *_: object) -> None:
        spent = time.monotonic() - self._start
        period = max(_SECONDS_BETWEEN_CHORES, spent / self._share)
        self._next = self._start + min(period, spent + _LONGEST_REST)
