"""A run's or a sweep's side of the page: it reports its stages, and answers through the scheduler.

Nothing here may stop a run, and the folder is read only if somebody asks.
"""

import shlex
import threading
import time
from abc import abstractmethod
from collections import defaultdict
from contextlib import AbstractContextManager, suppress
from typing import Any

import xarray as xr
from distributed import Client

from backtest.report.live import standing
from backtest.report.live.answers import FolderPage, heading
from backtest.store.location import Location
from backtest.store.manifest import Listing
from cluster.board import Question, Reply
from cluster.progress import Standing, Throttle
from cluster.uplink import Uplink

_SHARE_FOR_NOTES = 0.01


class PageEntry(AbstractContextManager["PageEntry"]):
    """One choice in the page's menu of runs. It ends with the context."""

    def __init__(self, folder: Location) -> None:
        self._folder, self._state, self._attaching = folder, standing.RUNNING, threading.Lock()
        self._uplink: Uplink | None = None
        self.ends_with_scheduler = False

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        with self._attaching, suppress(Exception):
            self._state = standing.STOPPED if error else standing.FINISHED
            if self._uplink:
                self._uplink.close(self.ends_with_scheduler)

    def attach(self, client: Client) -> None:
        """Any thread may call it, and more than once."""
        with self._attaching, suppress(Exception):
            if not self._uplink and self._state == standing.RUNNING:
                self._uplink = Uplink(client, self._summary, self._answer)

    @abstractmethod
    def _summary(self) -> dict[str, Any]: ...

    def _answer(self, question: Question) -> Reply:
        return Reply(self._summary())


class Broadcast(PageEntry):
    """The page of one run."""

    def __init__(self, folder: Location, is_fitted: bool) -> None:
        super().__init__(folder)
        self._is_fitted, self._stages = is_fitted, dict[str, Standing]()
        self._throttle, self._opening = Throttle(_SHARE_FOR_NOTES), threading.Lock()
        self._page: FolderPage | None = None

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        with suppress(Exception):
            (self._folder / standing.NOTE).remove_file()
        super().__exit__(error)

    def note(self, stage: Standing) -> None:
        is_new = stage.name not in self._stages
        self._stages = self._stages | {stage.name: stage}  # other threads read the old one
        if is_new or self._throttle.is_due:
            with self._throttle, suppress(Exception):
                standing.write_stages(self._folder, self._stages.values())

    def _progress(self) -> dict[str, Any]:
        return standing.progress_of(list(self._stages.values()), self._state, self._is_fitted)

    def _summary(self) -> dict[str, Any]:
        return heading(self._folder) | self._progress()

    def _answer(self, question: Question) -> Reply:
        with self._opening:
            self._page = self._page or FolderPage(self._folder)
        return self._page.answer(question, self._progress())


class SweepPage(PageEntry):
    """A bar for each variant."""

    def __init__(self, folder: Location, listing: Listing) -> None:
        super().__init__(folder)
        self.listing, self._start = listing, time.monotonic()
        self._stages: dict[str, dict[str, Standing]] = defaultdict(dict)
        self._outcomes: dict[str, str] = {}  # of the finished variants

    def note(self, name: str, stage: Standing) -> Standing:
        """Returns where the stage stood before."""
        before = self._stages[name]
        self._stages[name] = before | {stage.name: stage}
        return before.get(stage.name, Standing(stage.name, stage.unit))

    def finish(self, name: str, coverage: xr.Dataset | None) -> None:
        text = "bounds cover {coverage:.1%}, score {score:,.0f}"
        self._outcomes[name] = text.format_map(coverage.sel(band="bounds")) if coverage else "done"

    @property
    def failures(self) -> dict[str, str]:
        return {name: each.failure for name, each in self.listing.variants.items() if each.failure}

    def _row(self, name: str) -> dict[str, Any]:
        share, text, is_active = 0.0, "waiting", False
        if name in self._outcomes:
            share, text = 1.0, self._outcomes[name]
        elif self.listing.variants[name].failure:
            text = "failed"
        elif stages := list(self._stages[name].values()):
            stage = next((s for s in stages if s.done < s.total), stages[-1])
            priced = self._stages[name].get("Price")
            share = priced.done / priced.total if priced else 0.0
            text, is_active = f"{stage.name} {stage.done:,}/{stage.total:,}", True
        return {"name": name, "share": share, "text": text, "is_active": is_active}

    def _summary(self) -> dict[str, Any]:
        ended, total = len(self._outcomes) + len(self.failures), len(self.listing.variants)
        priced = [stages["Price"] for stages in list(self._stages.values()) if "Price" in stages]
        done = ended + sum(each.done / each.total for each in priced if each.done < each.total)
        seconds = time.monotonic() - self._start
        whole = Standing("Sweep", "", int(1000 * done), 1000 * total, seconds)
        alerts = [f"{name} failed: {cause}" for name, cause in self.failures.items()]
        skipped = [f"{name} is skipped: {why}" for name, why in self.listing.skipped.items()]
        return {
            "title": str(self._folder),
            "command": f"backtest report {shlex.quote(str(self._folder))}",
            "state": self._state,
            "is_overview": True,
            "stages": list(map(self._row, self.listing.variants)),
            "figures": {"variants": f"{ended} of {total}", "time left": whole.time_left},
            "alerts": alerts,
            "notes": alerts + skipped,
        }
