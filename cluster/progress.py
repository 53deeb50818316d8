"""Progress for the user, and for the page: a bar for each stage, with the time left."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import NamedTuple, Self, TypeVar

from rich.console import Console

from cluster.displays import Display, LogLines, NotebookBars, TerminalBars

T = TypeVar("T")

_SECONDS_BETWEEN_CHORES, _LONGEST_REST = 1.0, 30.0


class Stage(NamedTuple):
    """Where a bar stands."""

    name: str
    done: int
    total: int
    unit: str
    seconds: float = 0.0  # since it began
    rows: int = 0  # in all that is done
    detail: str = ""

    @property
    def time_left(self) -> str:
        if not self.done:
            return "unknown"
        return str(timedelta(seconds=round(self.seconds / self.done * (self.total - self.done))))


_WATCHERS = ContextVar[tuple[Callable[[Stage], None], ...]]("watchers", default=())
_IS_MUTED = ContextVar("is_muted", default=False)


@contextmanager
def watched_by(watcher: Callable[[Stage], None]) -> Iterator[None]:
    """It is told of every bar that this thread starts or moves."""
    token = _WATCHERS.set((*_WATCHERS.get(), watcher))
    try:
        yield
    finally:
        _WATCHERS.reset(token)


def begin(stage: str, detail: str) -> None:
    """Tell the watchers of a stage that has no bar."""
    for watcher in _WATCHERS.get():
        watcher(Stage(stage, 0, 1, "", detail=detail))


_SILENCES: list[object] = []  # one for each `silenced` in force


@contextmanager
def silenced() -> Iterator[None]:
    """No bar or message is shown within it. The watcher is still told.

    It holds for the whole process, since the threads that tend a cluster have messages too.
    """
    _SILENCES.append(None)
    try:
        yield
    finally:
        _SILENCES.pop()


@contextmanager
def muted() -> Iterator[None]:
    """Like `silenced`, for this thread alone."""
    token = _IS_MUTED.set(True)
    try:
        yield
    finally:
        _IS_MUTED.reset(token)


def _is_shown() -> bool:
    return not (_SILENCES or _IS_MUTED.get())


def say(message: str) -> None:
    if _is_shown():  # a notebook paints standard error like a warning
        print(message, file=sys.stdout if Console().is_jupyter else sys.stderr, flush=True)


class Progress:
    """Bars in a terminal or a notebook, and lines in a log file. `quiet` ones leave no trace."""

    def __init__(self, quiet: bool = False) -> None:
        console = Console(stderr=True, highlight=False)
        self._display: Display
        if console.is_jupyter and _is_shown():
            self._display = NotebookBars(quiet)
        elif console.is_terminal and _is_shown():
            self._display = TerminalBars(console, quiet)
        else:
            self._display = LogLines(say, quiet)

    def __enter__(self) -> Self:
        self._display.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._display.stop()

    def bar(self, stage: str, total: int, unit: str) -> "Bar":
        return Bar(self._display, stage, total, unit)

    def track(self, stage: str, items: Sequence[T], unit: str) -> Iterator[T]:
        bar = self.bar(stage, len(items), unit)
        for item in items:
            yield item
            bar.advance(1)


class Bar:
    def __init__(self, display: Display, stage: str, total: int, unit: str) -> None:
        self._stage, self._start = Stage(stage, 0, total, unit), time.monotonic()
        self._show = display.add(total, self._text())
        self._move()

    @property
    def left(self) -> int:
        return self._stage.total - self._stage.done

    def advance(self, count: int, rows: int = 0) -> None:
        if count or self.left:
            self._move(count, rows)
        if count:
            self._show(self._stage.done, self._text())

    def note(self, detail: str) -> None:
        """For a step that takes long."""
        self._move(detail=detail)
        self._show(self._stage.done, f"{self._text()}; {detail}")

    def _move(self, count: int = 0, rows: int = 0, detail: str = "") -> None:
        before, seconds = self._stage, time.monotonic() - self._start
        self._stage = before._replace(
            done=before.done + count, seconds=seconds, rows=before.rows + rows, detail=detail
        )
        for watcher in _WATCHERS.get():
            watcher(self._stage)

    def _text(self) -> str:
        stage = self._stage
        return f"{stage.name}: {stage.done}/{stage.total} {stage.unit}, time left {stage.time_left}"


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
