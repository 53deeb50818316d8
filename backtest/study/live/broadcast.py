"""A run's side of the page: it reports its stages, and answers through the scheduler.

Nothing here may stop a run, and the folder is read only if somebody asks.
"""

import threading
from abc import abstractmethod
from contextlib import ExitStack, suppress
from typing import Any, Self

from distributed import Client

from backtest.store.location import Location
from backtest.study.live import standing
from backtest.study.live.answers import FolderPage, heading
from cluster.board import Question, Reply
from cluster.progress import Stage, Throttle, say, watched_by
from cluster.uplink import Uplink, page_link

_SHARE_FOR_NOTES = 0.01


class PageEntry(ExitStack):
    """One choice in the page's menu of runs. It ends with the context."""

    def __init__(self) -> None:
        super().__init__()
        self._state, self._attaching = standing.RUNNING, threading.Lock()
        self._uplink: Uplink | None = None

    def __enter__(self) -> Self:
        self.push(self._end)
        return self

    def attach(self, client: Client) -> None:
        """Any thread may call it, and more than once."""
        with self._attaching, suppress(Exception):
            if not self._uplink and self._state == standing.RUNNING:
                self._uplink = Uplink(client, self._summary, self._answer)

    def announce(self, client: Client) -> None:
        with suppress(Exception):
            if link := page_link(client):
                say(f"This run:  {link}")

    def leave_with_scheduler(self, error: type[BaseException] | None, *_: object) -> None:
        """An exit callback, for a scheduler that closes before the report is written."""
        self._leave(standing.STOPPED if error else standing.PRICED, with_scheduler=True)

    def _end(self, error: type[BaseException] | None, *_: object) -> None:
        self._leave(standing.STOPPED if error else standing.FINISHED, with_scheduler=False)

    def _leave(self, state: str, with_scheduler: bool) -> None:
        with self._attaching, suppress(Exception):
            self._state, uplink, self._uplink = state, self._uplink, None
            if uplink:
                uplink.close(with_scheduler)

    @abstractmethod
    def _summary(self) -> dict[str, Any]: ...

    @abstractmethod
    def _answer(self, question: Question) -> Reply: ...


class Broadcast(PageEntry):
    """Within this context, the progress bars of this thread are shown on the page."""

    def __init__(self, folder: Location, calibrates: bool) -> None:
        super().__init__()
        self._folder, self._calibrates = folder, calibrates
        self._stages: dict[str, Stage] = {}
        self._throttle, self._opening = Throttle(_SHARE_FOR_NOTES), threading.Lock()
        self._page: FolderPage | None = None

    def __enter__(self) -> Self:
        self.enter_context(watched_by(self._note))
        super().__enter__()
        self.callback(self._remove_note)
        return self

    def _remove_note(self) -> None:
        if self._stages:
            with suppress(Exception):
                standing.remove_stages(self._folder)

    def _note(self, stage: Stage) -> None:
        is_new = stage.name not in self._stages
        self._stages = self._stages | {stage.name: stage}  # other threads read the old one
        if is_new or self._throttle.is_due:
            with self._throttle, suppress(Exception):
                standing.write_stages(self._folder, self._stages.values())

    def _progress(self) -> dict[str, Any]:
        return standing.progress_of(list(self._stages.values()), self._state, self._calibrates)

    def _summary(self) -> dict[str, Any]:
        return heading(self._folder) | self._progress()

    def _answer(self, question: Question) -> Reply:
        if not self._stages:  # the folder may still hold another study, or none
            return Reply(self._summary())
        with self._opening:
            self._page = self._page or FolderPage(self._folder)
        return self._page.answer(question, self._progress())
