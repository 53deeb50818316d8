"""How far each variant of a sweep is: for the terminal, and for the dashboard's page."""

import shlex
import time
from typing import Any

from backtest.store.folder import Run
from backtest.store.location import Location
from backtest.store.sweep_folder import Listing
from backtest.study.live import standing
from backtest.study.live.broadcast import PageEntry
from cluster.board import Question, Reply
from cluster.progress import Stage


class SweepTally(PageEntry):
    """Each lane writes only its own variant's entries, so any thread may read them."""

    def __init__(self, folder: Location, listing: Listing) -> None:
        super().__init__()
        self._folder, self.listing, self._start = folder, listing, time.monotonic()
        self._stages: dict[str, dict[str, Stage]] = {name: {} for name in listing.variants}
        self._outcomes: dict[str, str] = {}  # of the finished variants
        self.errors: list[Exception] = []

    def note(self, name: str, stage: Stage) -> None:
        self._stages[name] = self._stages[name] | {stage.name: stage}

    def finish(self, name: str, run: Run) -> None:
        found = run.coverage.sel(band="bounds")
        self._outcomes[name] = "bounds cover {coverage:.1%}, score {score:,.0f}".format_map(found)

    def fail(self, name: str, error: Exception, cause: str) -> None:
        self.errors.append(error)
        self.listing.variants[name] = self.listing.variants[name]._replace(failure=cause)

    @property
    def failures(self) -> dict[str, str]:
        return {name: each.failure for name, each in self.listing.variants.items() if each.failure}

    @property
    def ended(self) -> int:
        return len(self._outcomes) + len(self.failures)

    @property
    def dates_to_price(self) -> int:
        """Of the largest variant that has been planned."""
        return max((s["Price"].total for s in self._stages.values() if "Price" in s), default=0)

    @property
    def under_way(self) -> str:
        rows = [row for row in map(self._row, self._stages) if row["is_active"]]
        return ", ".join(row["text"] for row in rows)

    def _row(self, name: str) -> dict[str, Any]:
        share, text, is_active = 0.0, "waiting", False
        if name in self._outcomes:
            share, text = 1.0, self._outcomes[name]
        elif self.listing.variants[name].failure:
            text = "failed"
        elif stages := list(self._stages[name].values()):
            stage = next((s for s in stages if s.done < s.total), stages[-1])
            priced = self._stages[name].get("Price")
            share = priced.done / priced.total if priced and priced.total else 0.0
            count = f" {stage.done:,}/{stage.total:,}" if stage.unit else ""
            text, is_active = stage.name + count, True
        return {"name": name, "share": share, "text": text, "is_active": is_active}

    def _summary(self) -> dict[str, Any]:
        total = len(self._stages)
        whole = Stage("Sweep", self.ended, total, "variants", time.monotonic() - self._start)
        alerts = [f"{name} failed: {cause}" for name, cause in self.failures.items()]
        skipped = [f"{name} is skipped: {why}" for name, why in self.listing.skipped.items()]
        return {
            "title": str(self._folder),
            "command": f"backtest report {shlex.quote(str(self._folder))}",
            "state": standing.FINISHED if self._state == standing.PRICED else self._state,
            "is_overview": True,
            "stages": list(map(self._row, self._stages)),
            "figures": {"variants": f"{whole.done} of {total}", "time left": whole.time_left},
            "alerts": alerts,
            "notes": alerts + skipped,
        }

    def _answer(self, question: Question) -> Reply:
        return Reply(self._summary())
