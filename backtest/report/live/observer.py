"""What is known of a folder: each done date at a glance, and the fits. It is read on demand."""

import math
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import pandas as pd

from backtest.analysis.glance import Glance, by_date, columns_read, glances
from backtest.arrays import Columns
from backtest.bands import bands_in
from backtest.report.live.follower import Follower
from backtest.results.run import sums_key
from backtest.store.fits import FITS, read_fits
from backtest.store.location import Damaged, Location, for_each
from backtest.store.lock import holder
from backtest.store.parts import CACHE, Part
from backtest.variables import Status

# How long one update may read quotes. A large folder without its cache fills in gradually.
_SECONDS_IF_URGENT, _SECONDS_BESIDE_A_RUN = 1.0, 0.05
_BURST_SECONDS, _LONGEST_REST = 0.5, 20.0


class CpuBudget:
    """Limits the work done within `spending` to a share of one core, but allows short bursts."""

    def __init__(self, share: float) -> None:
        self._share, self._rests_until = share, -math.inf

    @property
    def is_left(self) -> bool:
        return time.monotonic() > self._rests_until

    @contextmanager
    def spending(self) -> Iterator[None]:
        start = time.thread_time()
        try:
            yield
        finally:
            now, spent = time.monotonic(), time.thread_time() - start
            since = max(self._rests_until, now - _BURST_SECONDS / self._share)
            self._rests_until = min(since + spent / self._share, now + _LONGEST_REST)


class Observer:
    """A folder's state for the page. `version` changes whenever that state does.

    While a run holds the folder, updates are limited to about 1% of a core.
    """

    def __init__(self, folder: Location) -> None:
        self.run, self.version = Follower(folder), uuid.uuid4().hex
        self.glances: dict[str, Glance] = {}
        self.fits = pd.DataFrame()
        self.for_updates, self._for_quotes = CpuBudget(0.008), CpuBudget(0.003)
        self._read_at: dict[str, tuple[int | None, ...]] = {}  # each glance's `_marks`
        self._stale: set[str] = set()
        self._fit_stamps: object = None
        self._find_stale()
        self._take_reduced()

    def update(self, is_urgent: bool = False) -> None:
        is_urgent = is_urgent or not (self.run.is_held and holder(self.run.folder))
        if not (is_urgent or self.for_updates.is_left):
            return
        with self.for_updates.spending():
            if self.run.refresh():
                self._renew_version()
                self._find_stale()
                self._take_reduced()
            self._update_fits()
        if self._stale and (is_urgent or self._for_quotes.is_left):
            with self._for_quotes.spending():
                self._renew_version()
                self._read_quotes(_SECONDS_IF_URGENT if is_urgent else _SECONDS_BESIDE_A_RUN)

    def _renew_version(self) -> None:
        self.version = uuid.uuid4().hex

    def _marks(self, dates: list[str]) -> list[tuple[int | None, ...]]:
        """For each date, a checksum of each band, or None where it has none yet."""
        store = self.run.store
        ends = [store.ledger.checksums[band.upper] for band in bands_in(store.columns)]
        return [tuple(checksums.get(date) for checksums in ends) for date in dates]

    def _find_stale(self) -> None:
        """Note the dates to read again. Keep a glance meanwhile if its date only gained bands."""
        done = self.run.store.with_status(Status.DONE)
        marks = dict(zip(done, self._marks(done), strict=True))
        self._stale = {date for date in done if self._read_at.get(date) != marks[date]}
        for date in self.glances.keys() - (marks.keys() - self._stale):
            before, now = self._read_at[date], marks.get(date, ())
            pairs = zip(before, now, strict=False)
            if len(before) != len(now) or any(old not in (None, new) for old, new in pairs):
                del self.glances[date], self._read_at[date]

    def _take_reduced(self) -> None:
        """The stage Reduce leaves the glances of each block in the cache."""
        store, attrs = self.run.store, self.run.manifest.attributes
        blocks = [dates for dates in store.blocks(store.dates) if self._stale.intersection(dates)]
        keys = [sums_key(store.rows(dates), attrs) for dates in blocks]

        def saved(key: str) -> Columns | None:
            with suppress(Damaged):
                return Part(self.run.folder / CACHE / key).table("glances")
            return None

        for block in filter(None, for_each(store.place, saved, keys)):
            self._keep(block)

    def _read_quotes(self, seconds: float) -> None:
        store, level = self.run.store, self.run.manifest.attributes["level"]
        end = time.monotonic() + seconds
        for dates in store.blocks(sorted(self._stale)):
            rows = store.rows(dates, columns_read(store.columns))
            try:
                self._keep(glances(rows.read(), level))
            except Damaged:
                self.run.invalidate(rows.damage())
                self._find_stale()
            if time.monotonic() > end:
                return

    def _keep(self, block: Columns) -> None:
        found = {date: glance for date, glance in by_date(block).items() if date in self._stale}
        self.glances |= found
        self._read_at |= zip(found, self._marks(list(found)), strict=True)
        self._stale -= found.keys()

    def _update_fits(self) -> None:
        """While the store is being written it reads as empty, and the last fits stay."""
        if self.run.manifest.attributes["source"] != "quotes":
            return
        place = self.run.folder / FITS
        if (stamps := dict(place.stamps())) == self._fit_stamps:
            return
        fits, self._fit_stamps = read_fits(place), stamps
        if len(fits) or not self.run.is_held:
            self.fits = fits
            self._renew_version()
