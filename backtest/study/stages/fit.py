"""Fit: calibrate each date's chain, in tasks that follow one another.

A fit starts from the one before it and is regularised toward it. Tasks that ran side by side would
each have to start afresh, and the parameters would jump where they meet.
"""

import datetime as dt
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from backtest.blocks import day_names, split
from backtest.errors import InputError, RunStopped
from backtest.estimation.calibration import Fit, Quoted, in_turn
from backtest.estimation.smiles import FEWEST_EXPIRIES, FEWEST_QUOTES, Smiles, Unusable
from backtest.market.calendars import Calendar, recorded_calendar
from backtest.models.heston import DIFFUSION, JUMPS, Parameters
from backtest.models.state import Chain
from backtest.store.cache import Cache, digest, pack
from backtest.store.fit_store import FITS, read_fits, write_fits
from backtest.store.location import Location
from backtest.study.inputs.carry import parity_yields
from backtest.study.settings.whole_study import Study
from backtest.study.stages.ingest import Ingested, market_quotes
from backtest.threads import one_thread
from cluster.fan_out import Job, fan_out
from cluster.progress import Progress, Throttle
from cluster.workers import Workers

_TASK_QUOTES, _TASK_DATES = 50_000, 20  # a few seconds


class _FitTask(NamedTuple):
    quotes: pd.DataFrame
    days: tuple[int, int] | None  # to expiry, of the quotes to fit
    names: tuple[str, ...]  # of the parameters
    before: tuple[dt.date, Fit] | None
    calendar: Calendar


class Fitting:
    """`fits.zarr` has many files, so a copy in the cache guards against a stop between them.

    The variants of a sweep have one cache, in which each finds the fits that another has made.
    """

    def __init__(
        self,
        study: Study,
        ingested: Ingested,
        folder: Location,
        cache: Cache,
        attrs: dict[str, Any],
    ) -> None:
        self._ingested = ingested
        self._store, self._cache, self._attrs = folder / FITS, cache, attrs
        self._names = DIFFUSION + JUMPS if study.model.name == "bates" else DIFFUSION
        self._days = study.model.fit_days
        first_chain = min(ingested.chains.items())
        self.key = "fits/" + digest(self._names, self._days, attrs["calendar"], first_chain)
        self.fits, self.replaces_stored = read_fits(self._store), False

    def fit(self, workers: Callable[[], Workers], guards_past: bool) -> None:
        """Keep the stored fits up to the first changed chain, and fit the dates from there on.

        If `guards_past`, fits that replace stored ones are not saved until the plan accepts them.
        """
        self._keep_unchanged_fits()
        if not (wanted := list(self._ingested.chains)[len(self.fits) :]):
            return
        if self._days and not (len(self.fits) or can_start(self._ingested, self._days)):
            raise _too_few_quotes(self._ingested, self._days)
        self._fit_in_turn(wanted, workers, saves=not (guards_past and self.replaces_stored))

    def publish(self) -> None:
        self._save_copy()
        write_fits(self.fits, self._store, self._attrs)

    def _keep_unchanged_fits(self) -> None:
        if entry := self._cache.get(self.key):
            copy = pd.DataFrame(entry.arrays()).set_index("date")
            self.fits = max(self.fits, copy, key=len)
        stored = zip(day_names(self.fits.index), self.fits["chain_checksum"], strict=True)
        kept = 0
        for old, new in zip(stored, self._ingested.chains.items(), strict=False):
            if old != new:
                break
            kept += 1
        self.replaces_stored = kept < len(self.fits)
        self.fits = self.fits.iloc[:kept]

    def _fit_in_turn(self, dates: list[str], workers: Callable[[], Workers], saves: bool) -> None:
        batches, throttle = _batches(self._ingested, dates[0]), Throttle()
        follow_ups = deque([self._job(next(batches))])
        pool, unsaved = workers(), False
        with Progress() as progress:
            bar = progress.bar("Fit", len(dates), "dates")
            try:
                for outcomes in fan_out(pool, [], follow_ups):
                    if not outcomes and unsaved and throttle.is_due:  # while the next task runs
                        with throttle:
                            self.publish()
                        unsaved = False
                    for outcome in outcomes:
                        if outcome.error:
                            raise RunStopped(f"The fit of {outcome.name} failed: {outcome.error}.")
                        self._add(outcome.result)
                        if saves:
                            self._save_copy()
                            unsaved = True
                        bar.advance(len(outcome.result))
                        if (quotes := next(batches, None)) is not None:
                            follow_ups.append(self._job(quotes))
            finally:
                if unsaved:
                    self.publish()

    def _save_copy(self) -> None:
        self._cache.put(self.key, pack(dict(self.fits.reset_index().items())))

    def _add(self, fresh: pd.DataFrame) -> None:
        chains = self._ingested.chains
        fresh["chain_checksum"] = np.array([chains[d] for d in day_names(fresh.index)], np.uint64)
        self.fits = pd.concat([self.fits, fresh]) if len(self.fits) else fresh

    def _job(self, quotes: pd.DataFrame) -> Job:
        before = None
        if len(self.fits) and len(good := self.fits[self.fits["problem"] == ""]):
            last = good.iloc[-1]
            model = Parameters(**{name: float(last[name]) for name in self._names})
            fit = Fit(model, float(last["variance"]), float(last["rmse"]), int(last["quotes"]))
            before = good.index[-1].date(), fit
        task = _FitTask(quotes, self._days, self._names, before, recorded_calendar(self._attrs))
        return Job("calibrate", f"{quotes['date'].iloc[0]:%Y-%m-%d}", _fit_dates, task)


def _batches(ingested: Ingested, first: str) -> Iterator[pd.DataFrame]:
    for block in ingested.blocks:
        if dates := [date for date in block.counts if date >= first]:
            quotes = market_quotes(block.entry)
            for part in split([block.counts[date] for date in dates], _TASK_QUOTES, _TASK_DATES):
                yield quotes[quotes["date"].between(dates[part][0], dates[part][-1])]


def chains_to_fit(quotes: pd.DataFrame, days: tuple[int, int] | None) -> dict[dt.date, Quoted]:
    """Each date's chain, at its parity forwards, which a stale spot or a wrong yield would miss."""
    chain = Chain.of(quotes.assign(dividend=parity_yields(quotes).fillna(quotes["dividend"])))
    bid, ask = quotes["bid"].to_numpy(), quotes["ask"].to_numpy()
    wanted = (quotes["expiry"] - quotes["date"]).dt.days.between(*(days or (0, np.inf))).to_numpy()
    by_date = {date: rows[wanted[rows]] for date, rows in quotes.groupby("date").indices.items()}
    return {date.date(): (chain.take(rows), bid[rows], ask[rows]) for date, rows in by_date.items()}


def can_start(
    ingested: Ingested, days: tuple[int, int] | None = None, before: str = "9999-12-31"
) -> bool:
    """Whether some date `before` this one has enough quotes for a first fit, within `days`."""
    for quotes in _batches(ingested, ""):
        for date, quoted in chains_to_fit(quotes, days).items():
            with suppress(Unusable):
                if str(date) < before and Smiles.of(*quoted).has_term_structure:
                    return True
    return False


def _too_few_quotes(ingested: Ingested, days: tuple[int, int]) -> InputError:
    extent = ingested.extent
    return InputError(
        f"model.fit_days = {list(days)} leaves too few quotes: no date has {FEWEST_QUOTES} usable "
        f"ones near the money on {FEWEST_EXPIRIES} such expiries. The quotes have "
        f"{extent.fewest_days} to {extent.most_days} days to expiry. Widen it."
    )


def _fit_dates(task: _FitTask) -> pd.DataFrame:
    chains = chains_to_fit(task.quotes, task.days)
    spots = task.quotes.groupby("date")["spot"].median()
    with one_thread():
        fits = in_turn(chains, len(task.names) > len(DIFFUSION), task.before, task.calendar)

    columns = [*task.names, "variance", "rmse", "quotes", "on_boundary"]
    rows = []
    for fit, spot in zip(fits.values(), spots.tolist(), strict=True):
        if isinstance(fit, str):
            rows.append(dict.fromkeys(columns, np.nan) | {"spot": spot, "problem": fit})
        else:
            found = fit.model._asdict() | fit._asdict()
            rows.append({k: float(found[k]) for k in columns} | {"spot": spot, "problem": ""})
    return pd.DataFrame(rows, pd.DatetimeIndex(list(fits), name="date"))
