"""Fit: calibrate each date's chain, in tasks that follow one another.

A fit starts from the one before it and is regularised toward it. Tasks that ran side by side would
each have to start afresh, and the parameters would jump where they meet.
"""

import datetime as dt
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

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
        """Stored fits are kept up to the first changed chain.

        If `guards_past`, fits that replace stored ones wait for the plan to accept them.
        """
        ingested = self._ingested
        if entry := self._cache.get(self.key):
            copy = pd.DataFrame(entry.arrays()).set_index("date")
            self.fits = max(self.fits, copy, key=len)
        stored = list(zip(day_names(self.fits.index), self.fits["chain_checksum"], strict=True))
        same = [old == new for old, new in zip(stored, ingested.chains.items(), strict=False)]
        kept = [*same, False].index(False)
        self.replaces_stored = kept < len(stored)
        saves = not (guards_past and self.replaces_stored)
        self.fits, wanted = self.fits.iloc[:kept], list(ingested.chains)[kept:]
        if not wanted:
            return

        if self._days and not (len(self.fits) or can_start(ingested, self._days)):
            _refuse_days(ingested, self._days)
        batches, follow_ups, throttle = _batches(ingested, wanted[0]), deque[Job](), Throttle()
        follow_ups.append(self._job(next(batches)))
        pool, unsaved = workers(), False
        with Progress() as progress:
            bar = progress.bar("Fit", len(wanted), "dates")
            try:
                for outcomes in fan_out(pool, [], follow_ups):
                    if not outcomes and unsaved and throttle.is_due:  # while the next task runs
                        with throttle:
                            self.publish()
                        unsaved = False
                    for outcome in outcomes:
                        if outcome.error:
                            raise RunStopped(f"The fit of {outcome.name} failed: {outcome.error}.")
                        self._add(outcome.result, ingested.chains)
                        if saves:
                            self._keep()
                            unsaved = True
                        bar.advance(len(outcome.result))
                        if (quotes := next(batches, None)) is not None:
                            follow_ups.append(self._job(quotes))
            finally:
                if unsaved:
                    self.publish()

    def publish(self) -> None:
        self._keep()
        write_fits(self.fits, self._store, self._attrs)

    def _keep(self) -> None:
        self._cache.put(self.key, pack(dict(self.fits.reset_index().items())))

    def _add(self, fresh: pd.DataFrame, chains: dict[str, int]) -> None:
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
    """Each at its own forward, which a stale spot or a wrong yield would miss."""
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


def _refuse_days(ingested: Ingested, days: tuple[int, int]) -> NoReturn:
    extent = ingested.extent
    raise InputError(
        f"model.fit_days = {list(days)} leaves too few quotes: no date has {FEWEST_QUOTES} usable "
        f"ones near the money on {FEWEST_EXPIRIES} such expiries. The quotes have "
        f"{extent.fewest_days} to {extent.most_days} days to expiry. Widen it."
    )


def _fit_dates(task: _FitTask) -> pd.DataFrame:
    chains, spots = (
        chains_to_fit(task.quotes, task.days),
        task.quotes.groupby("date")["spot"].median(),
    )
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
