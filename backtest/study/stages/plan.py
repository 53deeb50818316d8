"""Plan: store a row for each selected quote, with its market and its parameters, block by block."""

import copy
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from backtest.analysis.overview import stacked
from backtest.arrays import Columns
from backtest.blocks import day_names, first_rows
from backtest.market.quote_table import CONTRACT
from backtest.store import chunks
from backtest.store.cache import Cache, digest, pack
from backtest.store.fit_store import fit_checksums
from backtest.store.result_store import ResultStore
from backtest.study.inputs.history import up_to
from backtest.study.planning.cautions import cautions
from backtest.study.planning.planner import Planner
from backtest.study.planning.reconcile import ChangedPast, Repairs, reconcile
from backtest.study.stages.ingest import Ingested, MarketBlock, market_quotes
from backtest.variables import Status
from cluster.progress import Progress


class PlannedBlock(NamedTuple):
    key: str  # a digest of this block and all earlier ones
    market: MarketBlock
    rows: dict[str, slice]  # in the store, by selected date
    account: dict[str, Any]
    horizons: Columns


@dataclass(frozen=True)
class Plan:
    blocks: list[PlannedBlock]
    size: int
    horizons: pd.DataFrame  # the first quote of each date and maturity; see `_horizons`
    checked: dict[str, list[int]]  # the rows of the cross-check, counted within their date
    dropped: Counter[str]
    warnings: list[str]


@dataclass(frozen=True)
class Planning:
    """A stored column may not change, except those of `may_differ`: their date is priced anew."""

    planner: Planner
    ingested: Ingested
    store: ResultStore
    cache: Cache
    may_differ: list[str]

    def check_past(self) -> None:
        """Raises `ChangedPast` unless the stored rows are those that the study now gives."""
        end = 0
        for block in self._blocks(writes=False):
            if (end := block.account["end"]) >= self.store.size:
                return
        missing = [date for date in self.store.dates if self.store.ledger.rows[date].start >= end]
        raise ChangedPast(f"quotes are missing from {min(missing, default='the last date')} on")

    def plan(self) -> Plan:
        """Add the rows that the store lacks, and repair its damaged inputs."""
        blocks, study = list(self._blocks(writes=True)), self.planner.study
        last = blocks[-1].account
        dropped = sum(
            (Counter(block.account["dropped"]) for block in blocks), self.ingested.dropped
        )
        if not last["end"]:
            raise self.planner.why_none_is_left(last["memory"], dropped, self.ingested.extent)
        for date in self.store.ledger.rows.keys() - {d for block in blocks for d in block.rows}:
            self.store.ledger.remove(date)  # of an earlier plan that was stopped
        self.store.save()

        checked: dict[str, list[int]] = {}
        candidates = sorted(row for block in blocks for row in block.account["candidates"])
        for _, date, row in candidates[: study.solver.cross_check]:
            checked.setdefault(date, []).append(row)
        horizons = stacked([block.horizons for block in blocks if block.rows])
        read = [text for reading in self.ingested.readings.values() for text in reading.warnings]
        warnings = read + cautions(self.planner, horizons)
        slim = [block._replace(account={}, horizons={}) for block in blocks]
        return Plan(slim, last["end"], horizons, checked, dropped, warnings)

    def _blocks(self, writes: bool) -> Iterator[PlannedBlock]:
        study, fits = self.planner.study, self.planner.fits
        index = self.ingested.history.get("index", {})
        future = up_to(max(index), index) if study.model.window == "full" else None
        key = digest(study.identity, future)
        fitted = {}
        if fits is not None:
            fitted = dict(zip(day_names(fits.index), fit_checksums(fits).tolist(), strict=True))
        before: dict[str, Any] = {"end": 0, "memory": {}}
        with Progress(quiet=True) as progress:
            for market in progress.track("Plan", self.ingested.blocks, "blocks"):
                key = "plan/" + digest(key, market.key, up_to(max(market.counts), fitted))
                block = self._saved(key, market) or self._planned(key, market, before, writes)
                before = block.account
                yield block

    def _saved(self, key: str, market: MarketBlock) -> PlannedBlock | None:
        if not (entry := self.cache.get(key)):
            return None
        account = entry.account()
        rows = {date: slice(*own) for date, own in account["rows"].items()}
        is_damaged = any(date in self.store.damaged_inputs for date in rows)
        if is_damaged or account["stored"] != self._stored(rows):
            return None
        return PlannedBlock(key, market, rows, account, entry.arrays())

    def _planned(
        self, key: str, market: MarketBlock, before: dict[str, Any], writes: bool
    ) -> PlannedBlock:
        memory, dropped = copy.deepcopy(before["memory"]), Counter[str]()
        quotes = self.planner.quotes(market_quotes(market.entry), memory, dropped)
        ends = (before["end"] + np.r_[first_rows(quotes["date"]), len(quotes)]).tolist()
        dates = day_names(quotes["date"].unique())
        rows = {date: slice(*ends[n : n + 2]) for n, date in enumerate(dates)}
        names = [name for name in self.store.given if name in quotes]
        raw = {name: chunks.to_raw(name, quotes[name]) for name in names}

        repairs = reconcile(self.store, rows, raw, self.may_differ)
        if writes:
            self._write(rows, quotes[names], repairs)
        account = {
            "rows": {date: (own.start, own.stop) for date, own in rows.items()},
            "end": ends[-1],
            "memory": memory,
            "dropped": dropped,
            "candidates": self._candidates(quotes),
            "stored": self._stored(rows),
        }
        horizons = _horizons(quotes, names) if rows else {}
        if writes or (not repairs.columns and ends[-1] <= self.store.size):
            self.cache.put(key, pack(horizons, account))
        return PlannedBlock(key, market, rows, account, horizons)

    def _write(self, rows: dict[str, slice], quotes: pd.DataFrame, repairs: Repairs) -> None:
        if not rows:
            return
        store, start = self.store, rows[min(rows)].start
        for date in repairs.in_doubt:
            store.ledger.record(date, rows[date], {})
            store.set(date, Status.PENDING)
        store.save()  # before their inputs change
        for date, names in repairs.columns.items():
            own = rows[date]
            store.put({date: own}, quotes[names].iloc[own.start - start : own.stop - start])
        if new := {date: own for date, own in rows.items() if own.start >= store.size}:
            store.put(new, quotes.iloc[new[min(new)].start - start :])
        store.save()

    def _stored(self, rows: dict[str, slice]) -> str:
        """A digest of the inputs that the store has on these dates."""
        ledger = self.store.ledger
        checksums = [[ledger.checksums[name].get(d) for d in rows] for name in self.store.given]
        return digest([ledger.rows.get(date) for date in rows], checksums)

    def _candidates(self, quotes: pd.DataFrame) -> list[list[Any]]:
        """The cross-check takes the smallest hashes, so it depends on seed and contracts alone."""
        solver = self.planner.study.solver
        if not solver.cross_check or quotes.empty:
            return []
        contracts = quotes[["date", *CONTRACT]].assign(seed=solver.seed)
        hashes = pd.util.hash_pandas_object(contracts, index=False).to_numpy()
        rows = np.argsort(hashes)[: solver.cross_check]
        within = quotes.groupby("date").cumcount().to_numpy()[rows]
        found = hashes[rows].tolist(), day_names(quotes["date"].iloc[rows]), within.tolist()
        return list(map(list, zip(*found, strict=True)))


def _horizons(quotes: pd.DataFrame, names: list[str]) -> Columns:
    """The first quote of each date and maturity, and what holds for any of its quotes."""
    starts = np.union1d(first_rows(quotes["date"]), first_rows(quotes["maturity"]))
    put = (quotes["kind"] == "put").to_numpy()
    return {name: quotes[name].to_numpy()[starts] for name in names if name != "kind"} | {
        "has_call": np.logical_or.reduceat(~put, starts),
        "has_put": np.logical_or.reduceat(put, starts),
        "stale_spot": np.logical_or.reduceat(quotes["stale_spot"].to_numpy(), starts),
        "spot_gap": np.fmax.reduceat(quotes["spot_gap"].to_numpy(), starts),
    }
