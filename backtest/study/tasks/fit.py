"""Fit: calibrate each date's chain, or estimate each week's parameters from the index.

A fit starts from the one before it and is regularised toward it, but forgets its start within some
weeks. So each calendar year is fitted by itself, after a lead-in whose fits are thrown away.
"""

import datetime as dt
import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from backtest.arrays import taken
from backtest.blocks import day_names, quarter_of
from backtest.estimation.calibration import Fit, Quoted, in_turn
from backtest.market.calendars import Calendar
from backtest.models.heston import DIFFUSION, JUMPS, Parameters
from backtest.models.state import Chain
from backtest.store.fits import FITS, read_fits, write_fits
from backtest.store.location import Location
from backtest.store.parts import Output, Part, digest
from backtest.study.index_estimates import estimate_ends, estimates_at, measured
from backtest.study.inputs.carry import parity_yields
from backtest.study.inputs.checksums import up_to
from backtest.study.runner import Graph
from backtest.study.settings.whole_study import Study
from backtest.study.task import Stage, Table, Task
from backtest.study.tasks.clean import Market, as_frame
from backtest.study.tasks.read import reading_in

LEAD_IN = 60  # dates


class _Fitting(NamedTuple):
    names: tuple[str, ...]  # of the parameters
    days: tuple[int, int] | None  # to expiry, of the quotes to fit
    calendar: Calendar


def calibrate(
    how: _Fitting, earlier: Part | pd.DataFrame | None, chains: dict[str, int], blocks: list[Table]
) -> Output:
    """The `earlier` fits of the year and its lead-in, and then those of these `chains`."""
    tables = [] if earlier is None else [_frame(earlier) if isinstance(earlier, Part) else earlier]
    for block in blocks:
        table = block.read()
        quotes = as_frame(taken(table, np.isin(table["date"], np.array([*chains], "M8[s]"))))
        fresh = _fitted(how, quotes, _last_fit(pd.concat(tables), how.names) if tables else None)
        checksums = np.array([chains[date] for date in day_names(fresh.index)], np.uint64)
        tables.append(fresh.assign(chain_checksum=checksums))
    return Output(tables=[("fits", dict(pd.concat(tables).reset_index().items()))])


def estimate(study: Study, calendar: Calendar, index: Part, ends: list[str]) -> Output:
    table = measured(reading_in(index, calendar), study.index, has_jumps=study.model.has_jumps)
    return Output(estimates_at(study.model, table, ends, calendar))


CALIBRATE = Stage("Fit", "calibrate", calibrate, version=1, is_heavy=True, unit="dates")
ESTIMATE = Stage("Fit", "estimate", estimate, version=1, unit="weeks")


class Fits:
    """A task for each quarter. Stored fits are kept up to the first chain that has changed."""

    def __init__(
        self, graph: Graph, study: Study, market: Market, folder: Location, attrs: dict[str, Any]
    ) -> None:
        self._graph, self._study, self._market = graph, study, market
        self._store, self._attrs, self._shown = folder / FITS, attrs, 0
        self.tasks: dict[str, Task] = {}  # by quarter
        if study.calibrates:
            stored = read_fits(self._store)
            self._archived = stored[stored.index < market.blocks[0].dates[0]]
            self._add_calibrations(stored[len(self._archived) :])
        elif not study.model.given():
            self._add_estimates()

    def needed_by(self, first: str, last: str) -> tuple[list[tuple[str, Task]], str]:
        """The tasks whose fits the dates from `first` to `last` use, and a digest of those."""
        tasks, until = self.tasks, quarter_of(last)
        if self._study.calibrates:
            by_year = {quarter[:4]: task for quarter, task in tasks.items() if quarter <= until}
            return list(by_year.items()), digest(self._settings, up_to(last, self._market.chains))
        since = quarter_of(str(np.datetime64(first) - 14))
        used = [(q, task) for q, task in tasks.items() if since <= q <= until or q == "full"]
        return used, digest([task.key for _, task in used])

    def table(self) -> pd.DataFrame | None:
        """The calibrations that have ended."""
        ended = {quarter[:4]: task.value for quarter, task in self.tasks.items() if task.is_done}
        if not (self._study.calibrates and ended):
            return None
        fits = fits_in(list(ended.items()))
        return pd.concat([self._archived, fits]) if len(self._archived) else fits

    def show(self) -> None:
        """Write `fits.zarr` as far as it is known."""
        if self._shown < (ended := sum(task.is_done for task in self.tasks.values())):
            self._shown = ended
            if (fits := self.table()) is not None:
                write_fits(fits, self._store, self._attrs)

    def _add_calibrations(self, stored: pd.DataFrame) -> None:
        model, market, chains = self._study.model, self._market, self._market.chains
        names = DIFFUSION + JUMPS if model.name == "bates" else DIFFUSION
        how, dates = _Fitting(names, model.fit_days, market.calendar), list(chains)
        self._settings = CALIBRATE.version, LEAD_IN, names, model.fit_days, market.calendar.checksum
        pairs = zip(day_names(stored.index), stored["chain_checksum"], chains.items(), strict=False)
        stored = stored[: sum(1 for _ in itertools.takewhile(lambda p: p[:2] == p[2], pairs))]

        def task(start: int, first: int, stop: int, earlier: Any) -> Task:
            own = {date: chains[date] for date in dates[first:stop]}
            blocks = [b.quotes for b in market.covering(min(own), max(own))] if own else []
            key = self._settings, [(date, chains[date]) for date in dates[start:stop]]
            arguments = how, earlier, own, blocks
            return self._graph.task(CALIBRATE, dates[stop - 1], key, *arguments, weight=len(own))

        for _, numbers in itertools.groupby(range(len(dates)), lambda n: dates[n][:4]):
            year = list(numbers)
            start, kept = max(year[0] - LEAD_IN, 0), stored[year[0] : year[-1] + 1]
            earlier = task(start, start, year[0], None) if year[0] else None
            for quarter, within in itertools.groupby(year, lambda n: quarter_of(dates[n])):
                own = list(within)
                first, seed = own[0], kept[: own[-1] + 1 - year[0]]
                if year[0] + len(seed) >= first and len(seed) and (seed["problem"] == "").any():
                    first, earlier = year[0] + len(seed), seed
                earlier = self.tasks[quarter] = task(start, first, own[-1] + 1, earlier)

    def _add_estimates(self) -> None:
        study, market = self._study, self._market
        index, history = market.inputs.series["index"], market.history["index"]
        days = [day for block in market.blocks for day in block.part.summary["index_dates"]]
        ends = sorted(set(estimate_ends(study.model, days, market.calendar)))
        settings = study.resolved()["model"], study.resolved()["index"], market.calendar.checksum
        by_quarter = itertools.groupby(ends, lambda end: end if end == "full" else quarter_of(end))
        for quarter, group in by_quarter:
            own = list(group)
            key = settings, own, up_to(own[-1], history)
            arguments = study.without_tables(), market.calendar, index, own
            task = self._graph.task(ESTIMATE, quarter, key, *arguments, weight=len(own))
            self.tasks[quarter] = task


def fits_in(years: list[tuple[str, Part]]) -> pd.DataFrame:
    """Without the lead-ins."""
    tables = ((year, _frame(part)) for year, part in years)
    return pd.concat(table[table.index >= f"{year}-01-01"] for year, table in tables)


def chains_to_fit(quotes: pd.DataFrame, days: tuple[int, int] | None) -> dict[dt.date, Quoted]:
    """Each date's chain, at its parity forwards, which a stale spot or a wrong yield would miss."""
    chain = Chain.of(quotes.assign(dividend=parity_yields(quotes).fillna(quotes["dividend"])))
    bid, ask = quotes["bid"].to_numpy(), quotes["ask"].to_numpy()
    wanted = (quotes["expiry"] - quotes["date"]).dt.days.between(*(days or (0, np.inf))).to_numpy()
    by_date = {date: rows[wanted[rows]] for date, rows in quotes.groupby("date").indices.items()}
    return {date.date(): (chain.take(rows), bid[rows], ask[rows]) for date, rows in by_date.items()}


def _frame(part: Part) -> pd.DataFrame:
    return pd.DataFrame(part.table("fits")).astype({"date": "M8[s]"}).set_index("date")


def _last_fit(fits: pd.DataFrame, names: tuple[str, ...]) -> tuple[dt.date, Fit] | None:
    if (good := fits[fits["problem"] == ""]).empty:
        return None
    last = good.iloc[-1]
    model = Parameters(**{name: float(last[name]) for name in names})
    fit = Fit(model, float(last["variance"]), float(last["rmse"]), int(last["quotes"]))
    return good.index[-1].date(), fit


def _fitted(
    how: _Fitting, quotes: pd.DataFrame, before: tuple[dt.date, Fit] | None
) -> pd.DataFrame:
    chains, spots = chains_to_fit(quotes, how.days), quotes.groupby("date")["spot"].median()
    fits = in_turn(chains, len(how.names) > len(DIFFUSION), before, how.calendar)
    columns, rows = [*how.names, "variance", "rmse", "quotes", "on_boundary"], []
    for fit, spot in zip(fits.values(), spots.tolist(), strict=True):
        if isinstance(fit, str):
            rows.append(dict.fromkeys(columns, np.nan) | {"spot": spot, "problem": fit})
        else:
            found = fit.model._asdict() | fit._asdict()
            rows.append({k: float(found[k]) for k in columns} | {"spot": spot, "problem": ""})
    return pd.DataFrame(rows, pd.DatetimeIndex(list(fits), name="date"))
