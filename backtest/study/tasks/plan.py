"""Plan: a task for each block, which selects its quotes and gives each its parameters."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from backtest.arrays import Columns, taken
from backtest.blocks import date_rows, day_names, first_rows, split
from backtest.market.calendars import Calendar
from backtest.market.quote_table import CONTRACT
from backtest.store import chunks
from backtest.store.ledger import checksum
from backtest.store.parts import Output, Part
from backtest.study.planning.cautions import cautions
from backtest.study.planning.planner import Planner, why_none_is_left
from backtest.study.runner import Graph, next_round
from backtest.study.settings.whole_study import Study
from backtest.study.task import Stage, Table, Task
from backtest.study.tasks.clean import CleanBlock, Market, as_frame
from backtest.study.tasks.fit import Fits, fits_in

_TABLE_QUOTES = 4096  # so that the task of a date reads little more than its own rows
_PATIENCE = 5  # seconds of waiting for fits, after which those that have ended are shown


@dataclass
class OptionDate:
    """A date of the results. Its columns are in a task's table, or already in the store."""

    date: str
    rows: slice  # in the store
    checksums: dict[str, int]  # of its inputs
    inputs: Table
    is_as_planned: bool  # otherwise it was stored from other fits, or from files that are gone
    is_new: bool = False
    bounds: Table = field(default_factory=lambda: Table(None))
    key: str = ""  # a digest of all that its bounds depend on

    @property
    def count(self) -> int:
        return self.rows.stop - self.rows.start

    @property
    def is_priced_anew(self) -> bool:
        return isinstance(self.bounds.source, Task)


@dataclass
class Block:
    clean: CleanBlock
    plan: Task
    summary: Any = None  # of its plan, once that has ended
    dates: list[OptionDate] = field(default_factory=list)
    is_laid_out: bool = False


def plan(
    study: Study,
    calendar: Calendar,
    names: list[str],
    block: Table,
    fits: list[tuple[str, Part]],
    before: Part | None,
) -> Output:
    """Its `horizons` have a row for each date; with paths, one for each date and maturity."""
    memory, dropped = dict(before.summary["memory"]) if before else {}, Counter[str]()
    planner = Planner(study, calendar, *_parameters(study, fits))
    quotes = planner.quotes(as_frame(block.read()), memory, dropped)
    summary: dict[str, Any] = {"memory": memory, "dropped": dropped, "counts": {}, "candidates": []}
    if quotes.empty:
        return Output(summary)
    summary.update(horizons=_horizons(study, quotes, names), candidates=_candidates(study, quotes))
    raw = {name: chunks.to_raw(name, quotes[name]) for name in names}
    return dated_output(raw, quotes, summary)


PLAN = Stage("Plan", "plan", plan, version=1, keeps="summaries", unit="blocks")


class Plan:
    """A block needs the one before only to know its last week or month, or the contracts held."""

    def __init__(
        self, graph: Graph, study: Study, market: Market, fits: Fits, names: list[str]
    ) -> None:
        self._graph, self._study, self.market, self.fits = graph, study, market, fits
        is_chain = study.select.every != "day" or study.select.contracts == "hold"
        settings, plain = (study.identity, market.calendar.checksum, names), study.without_tables()
        self.blocks: list[Block] = []
        for clean in market.blocks:
            needed, fitted = fits.needed_by(clean.dates[0], clean.dates[-1])
            before = self.blocks[-1].plan if is_chain and self.blocks else None
            key = settings, clean.content, fitted, before and before.key
            arguments = plain, market.calendar, names, clean.quotes, needed, before
            self.blocks.append(Block(clean, graph.task(PLAN, clean.dates[0], key, *arguments)))

    async def summarise(self, block: Block, shows_fits: bool = False) -> None:
        """The first call starts all fits and plans."""
        graph, since = self._graph, time.monotonic()
        if block is self.blocks[0] and not block.summary:
            graph.start(*self.fits.tasks.values())
            graph.start(*(each.plan for each in self.blocks), with_tables=False)
        while not (block.summary or block.plan.is_done):
            await next_round()
            if shows_fits and time.monotonic() - since > _PATIENCE and graph.runner.chores.is_due:
                with graph.runner.chores:
                    self.fits.show()
        block.summary = block.summary or block.plan.value.summary

    @cached_property
    def horizons(self) -> pd.DataFrame:
        """This raises if no quote is left."""
        tables = [pd.DataFrame(b.summary["horizons"]) for b in self.blocks if b.summary["counts"]]
        if not tables:
            self.fits.show()
            problems = (b.summary["memory"].get("no estimate") for b in reversed(self.blocks))
            known = self.fits.table(), next(filter(None, problems), ""), self.market.inputs.extent
            raise why_none_is_left(self._study, self.dropped, *known)
        return pd.concat(tables, ignore_index=True).astype({"date": "M8[s]", "expiry": "M8[s]"})

    @property
    def dropped(self) -> Counter[str]:
        by_block = (Counter(block.summary["dropped"]) for block in self.blocks)
        return sum(by_block, self.market.dropped)

    @cached_property
    def warnings(self) -> list[str]:
        readings = self.market.inputs.readings.values()
        read = [text for reading in readings for text in reading.warnings]
        return read + cautions(self._study, self.horizons, self.fits.table())


def dated_output(raw: Columns, quotes: Any, summary: dict[str, Any]) -> Output:
    """For rows of the results. The summary gains each date's count and checksums."""
    days = np.asarray(quotes["date"])
    rows = dict(zip(day_names(days[first_rows(days)]), date_rows(days), strict=True))
    counts = {date: own.stop - own.start for date, own in rows.items()}
    checksums = {name: [checksum(raw[name][own]) for own in rows.values()] for name in raw}
    tables = (
        (dates[0], taken(raw, slice(rows[dates[0]].start, rows[dates[-1]].stop)))
        for dates in _groups(counts)
    )
    return Output(summary | {"counts": counts, "checksums": checksums}, tables)


def dated_tables(task: Task, counts: Mapping[str, int]) -> dict[str, Table]:
    """Where each date's rows are in a `dated_output`."""
    tables: dict[str, Table] = {}
    for dates in _groups(counts):
        ends = np.cumsum([0, *(counts[date] for date in dates)]).tolist()
        tables |= {d: Table(task, dates[0], slice(*ends[n : n + 2])) for n, d in enumerate(dates)}
    return tables


def checksums_in(summary: Any, date: str) -> dict[str, int]:
    number = list(summary["counts"]).index(date)
    return {name: values[number] for name, values in summary["checksums"].items()}


def _groups(counts: Mapping[str, int]) -> Iterator[list[str]]:
    dates = list(counts)
    return (dates[group] for group in split(counts.values(), _TABLE_QUOTES))


def _parameters(study: Study, fits: list[tuple[str, Part]]) -> tuple[Any, Any]:
    if study.calibrates:
        return fits_in(fits), {}
    return None, {end: row for _, part in fits for end, row in part.summary.items()}


def _horizons(study: Study, quotes: pd.DataFrame, names: list[str]) -> dict[str, list[Any]]:
    """The first quote of each, and what holds for any of its quotes."""
    starts, put = first_rows(quotes["date"]), (quotes["kind"] == "put").to_numpy()
    if study.engine.path_shape:
        starts = np.union1d(starts, first_rows(quotes["maturity"]))
    columns = {name: quotes[name].to_numpy()[starts] for name in names if name != "kind"} | {
        "longest": np.maximum.reduceat(quotes["maturity"].to_numpy(), starts),
        "has_call": np.logical_or.reduceat(~put, starts),
        "has_put": np.logical_or.reduceat(put, starts),
        "stale_spot": np.logical_or.reduceat(quotes["stale_spot"].to_numpy(), starts),
        "spot_gap": np.fmax.reduceat(quotes["spot_gap"].to_numpy(), starts),
    }
    return {k: day_names(v) if v.dtype.kind == "M" else v.tolist() for k, v in columns.items()}


def _candidates(study: Study, quotes: pd.DataFrame) -> list[tuple[int, str, int]]:
    """The cross-check takes the smallest hashes, so it depends on seed and contracts alone."""
    if not study.solver.cross_check:
        return []
    contracts = quotes[["date", *CONTRACT]].assign(seed=study.solver.seed)
    hashes = pd.util.hash_pandas_object(contracts, index=False).to_numpy()
    rows = np.argsort(hashes)[: study.solver.cross_check]
    within = quotes.groupby("date").cumcount().to_numpy()[rows]
    found = hashes[rows].tolist(), day_names(quotes["date"].iloc[rows]), within.tolist()
    return list(zip(*found, strict=True))
