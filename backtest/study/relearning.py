"""What a run's conformal band has learnt, read again from the run's cache."""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Columns, concatenated, taken
from backtest.errors import InputError
from backtest.results.run import Run
from backtest.store.location import Location
from backtest.store.manifest import Manifest
from backtest.store.parts import CACHE, Part
from backtest.study.tasks.learn import INDEX, Lesson, lead_in_from


class LearntBlock(NamedTuple):
    dates: list[str]
    clean: Part
    surfaces: Part
    learnt: Part


class Relearning:
    """The quotes that were not selected are in the cache alone."""

    def __init__(self, run: Run, last_date: str) -> None:
        folder = Location(run.folder)
        cache = folder / CACHE
        index = Part(cache / INDEX).summary if Part(cache / INDEX).file().exists() else []
        self.blocks = [
            LearntBlock(dates, *(Part(cache / k) for k in keys)) for dates, *keys in index
        ]
        if not any(last_date in block.dates for block in self.blocks):
            raise InputError(
                f"{cache} lacks the quotes that the band learns from: the run is unfinished, or "
                "from another release, or was copied without it. Run its study into the same "
                "folder again; no finished date is priced twice."
            )
        self.lesson = Lesson.of(Manifest.read(folder))

    def block_of(self, date: str) -> LearntBlock:
        return next(block for block in self.blocks if date in block.dates)

    def market(self, first: str, last: str) -> Columns:
        """The quotes from `first` to `last`, after the lead-in that the first needs."""
        table = self.block_of(first).clean.table("quotes", ["date", "known_before"])
        known_before = table["known_before"][table["date"].searchsorted(np.datetime64(first))]
        dates = [date for block in self.blocks for date in block.dates]
        since = lead_in_from(dates, str(known_before)[:10])
        blocks = (b for b in self.blocks if b.dates[0] <= last and b.dates[-1] >= since)
        market = concatenated([self.lesson.market(b.clean.table("quotes")) for b in blocks])
        span = np.array([since, last], "datetime64[D]")
        return taken(market, (span[0] <= market["date"]) & (market["date"] <= span[1]))
