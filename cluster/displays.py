"""Where progress shows: bars in a terminal, bars in a notebook, or lines in a log file."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from html import escape
from typing import Any

from rich import progress
from rich.console import Console

Show = Callable[[int, str], None]  # takes how many steps of a bar are done, and its text

_SECONDS_BETWEEN_LINES, _SECONDS_BETWEEN_DRAWINGS = 15, 0.5


class Display(ABC):
    @abstractmethod
    def add(self, total: int, text: str) -> Show:
        """Begin a bar, and return the function that moves it."""

    def start(self) -> None:
        return

    def stop(self) -> None:
        return


class LogLines(Display):
    """A line now and then, and one at the end of each bar unless `quiet`."""

    def __init__(self, say: Callable[[str], None], quiet: bool) -> None:
        self._say, self._quiet = say, quiet

    def add(self, total: int, text: str) -> Show:
        last_line = time.monotonic()

        def show(done: int, text: str) -> None:
            nonlocal last_line
            is_due = time.monotonic() - last_line > _SECONDS_BETWEEN_LINES
            if is_due or (done == total and not self._quiet):
                self._say(text)
                last_line = time.monotonic()

        return show


class TerminalBars(Display):
    """`quiet` bars are erased at the end."""

    def __init__(self, console: Console, quiet: bool) -> None:
        self._bars = progress.Progress(
            progress.BarColumn(),
            progress.TextColumn("{task.description}"),
            console=console,
            transient=quiet,
            refresh_per_second=1 / _SECONDS_BETWEEN_DRAWINGS,
        )

    def add(self, total: int, text: str) -> Show:
        task = self._bars.add_task(text, total=total, visible=total > 0)
        return lambda done, text: self._bars.update(task, completed=done, description=text)

    def start(self) -> None:
        self._bars.start()

    def stop(self) -> None:
        self._bars.stop()


class NotebookBars(Display):
    """One output of the cell, redrawn in place. rich's live display would need ipywidgets.

    `quiet` bars appear only if they last, and are erased at the end.
    """

    def __init__(self, quiet: bool) -> None:
        self._quiet, self._last_drawing = quiet, time.monotonic()
        self._bars: list[tuple[int, int, str]] = []  # done, total, text
        self._output: Any = None

    def add(self, total: int, text: str) -> Show:
        number = len(self._bars)
        self._bars.append((0, total, text))
        if not self._quiet:
            self._draw()

        def show(done: int, text: str) -> None:
            self._bars[number] = done, total, text
            if time.monotonic() - self._last_drawing > _SECONDS_BETWEEN_DRAWINGS:
                self._draw()

        return show

    def stop(self) -> None:
        if self._quiet:
            self._bars.clear()
        self._draw()

    def _draw(self) -> None:
        from IPython.display import display

        bars = [(done, total, text) for done, total, text in self._bars if total]
        content = {
            "text/plain": "\n".join(text for *_, text in bars),
            "text/html": "".join(
                f'<div><progress value="{done}" max="{total}"></progress> {escape(text)}</div>'
                for done, total, text in bars
            ),
        }
        if self._output:
            self._output.update(content, raw=True)
        elif bars:
            self._output = display(content, raw=True, display_id=True)
        self._last_drawing = time.monotonic()
