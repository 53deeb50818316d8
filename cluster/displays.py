"""Where progress shows: bars in a terminal, bars in a notebook, or lines in a log file."""

import time
from collections.abc import Callable
from html import escape
from typing import Any

from rich import progress
from rich.console import Console

_SECONDS_BETWEEN_LINES, _SECONDS_BETWEEN_DRAWINGS = 15, 0.5


class Display:
    """This one shows nothing. A bar's text is made only when it is drawn."""

    interval = float("inf")

    def __init__(self) -> None:
        self._bars: dict[str, tuple[int, int, object]] = {}  # done, total and text, by name
        self._last_drawing = time.monotonic()

    def show(self, name: str, done: int, total: int, text: object) -> None:
        self._bars[name] = done, total, text
        if time.monotonic() - self._last_drawing > self.interval:
            self._draw(is_last=False)
            self._last_drawing = time.monotonic()

    def start(self) -> None:
        return

    def stop(self, has_failed: bool) -> None:
        if not has_failed:
            self._draw(is_last=True)

    def _draw(self, is_last: bool) -> None:
        return


class LogLines(Display):
    """Now and then a line for each bar that is under way, and at the end one for them all."""

    interval = _SECONDS_BETWEEN_LINES

    def __init__(self, say: Callable[[str], None]) -> None:
        super().__init__()
        self._say = say

    def _draw(self, is_last: bool) -> None:
        if is_last and self._bars:
            self._say("; ".join(str(text).partition(",")[0] for *_, text in self._bars.values()))
        for done, total, text in () if is_last else self._bars.values():
            if done < total:
                self._say(str(text))


class TerminalBars(Display):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._tasks: dict[str, progress.TaskID] = {}
        self._live = progress.Progress(
            progress.BarColumn(),
            progress.TextColumn("{task.fields[text]}", markup=False),
            console=console,
            refresh_per_second=1 / _SECONDS_BETWEEN_DRAWINGS,
        )

    def show(self, name: str, done: int, total: int, text: object) -> None:
        if name not in self._tasks:
            self._tasks[name] = self._live.add_task(name, text=text)
        self._live.update(self._tasks[name], completed=done, total=total, text=text)

    def start(self) -> None:
        self._live.start()

    def stop(self, has_failed: bool) -> None:
        self._live.stop()


class NotebookBars(Display):
    """One output of the cell, redrawn in place. rich's live display would need ipywidgets."""

    interval = _SECONDS_BETWEEN_DRAWINGS
    _output: Any = None

    def _draw(self, is_last: bool) -> None:
        from IPython.display import display

        bars = [(done, total, str(text)) for done, total, text in self._bars.values()]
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
