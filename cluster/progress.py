"""A progress bar with the time left, on standard error."""

import time
from datetime import timedelta
from typing import Self

from rich import progress
from rich.console import Console

_SECONDS_BETWEEN_LINES = 15


class Progress:
    """A log file gets a line now and then in place of the bar."""

    def __init__(self, total: int, unit: str) -> None:
        self._total, self._unit, self._done = total, unit, 0
        self._start = self._last_line = time.monotonic()
        self._console = Console(stderr=True, highlight=False)
        self._live = self._console.is_terminal or self._console.is_jupyter
        columns = (progress.BarColumn(), progress.TextColumn("{task.description}"))
        self._bar = progress.Progress(*columns, console=self._console, disable=not self._live)
        self._task = self._bar.add_task(self._text(), total=total)

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._bar.stop()

    @property
    def time_left(self) -> str:
        if not self._done:
            return "unknown"
        pace = (time.monotonic() - self._start) / self._done
        return str(timedelta(seconds=round(pace * (self._total - self._done))))

    def advance(self, count: int) -> None:
        if not count:
            return
        self._done += count
        self._bar.update(self._task, completed=self._done, description=self._text())
        due = time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES
        if not self._live and (due or self._done == self._total):
            self._console.print(self._text())
            self._last_line = time.monotonic()

    def _text(self) -> str:
        return f"{self._done}/{self._total} {self._unit}, time left {self.time_left}"
