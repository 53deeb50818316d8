"""Progress on standard error: a bar for each stage, with the time left."""

import sys
import time
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Self, TypeVar

from rich import progress
from rich.console import Console

T = TypeVar("T")

_SECONDS_BETWEEN_LINES = 15
_SECONDS_BETWEEN_CHORES, _SHARE_FOR_CHORES = 1.0, 0.05


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


class Progress:
    """A log file gets a line now and then in place of a bar, and one at the end unless `quiet`."""

    def __init__(self, quiet: bool = False) -> None:
        console = Console(stderr=True, highlight=False)
        self._quiet, self._is_live = quiet, console.is_terminal or console.is_jupyter
        columns = (progress.BarColumn(), progress.TextColumn("{task.description}"))
        self._display = progress.Progress(
            *columns,
            console=console,
            disable=not self._is_live,
            transient=quiet,
            refresh_per_second=2,
        )

    def __enter__(self) -> Self:
        self._display.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_live:
            self._display.stop()

    def bar(self, stage: str, total: int, unit: str) -> "Bar":
        return Bar(self._display, stage, total, unit, self._quiet)

    def track(self, stage: str, items: Sequence[T], unit: str) -> Iterator[T]:
        bar = self.bar(stage, len(items), unit)
        for item in items:
            yield item
            bar.advance(1)


class Bar:
    def __init__(
        self, display: progress.Progress, stage: str, total: int, unit: str, quiet: bool
    ) -> None:
        self._display, self._stage, self._total, self._unit = display, stage, total, unit
        self._quiet, self.left = quiet, total
        self._start = self._last_line = time.monotonic()
        self._task = display.add_task(self._text(), total=total, visible=total > 0)

    @property
    def time_left(self) -> str:
        if self.left == self._total:
            return "unknown"
        pace = (time.monotonic() - self._start) / (self._total - self.left)
        return str(timedelta(seconds=round(pace * self.left)))

    def advance(self, count: int) -> None:
        if not count:
            return
        self.left -= count
        self._show(self._text())

    def note(self, detail: str) -> None:
        """For a step that takes long."""
        self._show(f"{self._text()}; {detail}")

    def _show(self, text: str) -> None:
        self._display.update(self._task, completed=self._total - self.left, description=text)
        is_due = time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES
        if self._display.disable and (is_due or not (self.left or self._quiet)):
            say(text)
            self._last_line = time.monotonic()

    def _text(self) -> str:
        done = f"{self._total - self.left}/{self._total} {self._unit}"
        return f"{self._stage}: {done}, time left {self.time_left}"


class Throttle:
    """Paces a chore that is done within it: once a second at most, and a twentieth of the time."""

    def __init__(self) -> None:
        self._start = self._next = 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() > self._next

    def __enter__(self) -> None:
        self._start = time.monotonic()

    def __exit__(self, *_: object) -> None:
        spent = time.monotonic() - self._start
        self._next = self._start + max(_SECONDS_BETWEEN_CHORES, spent / _SHARE_FOR_CHORES)
