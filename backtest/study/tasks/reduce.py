"""Reduce: each finished block to its sums. Report: the statistics and the page, from those."""

from collections import deque
from contextlib import suppress
from typing import Any

from backtest.analysis.glance import glances
from backtest.analysis.overview import Overview
from backtest.analysis.sums import block_sums
from backtest.analysis.totals import added_by_contract
from backtest.report.writing import write_report
from backtest.results.run import (
    GROUPED_BLOCKS,
    SUMS_VERSION,
    contracts_key,
    open_lazily,
    overview_of,
    sums_key,
)
from backtest.store.location import Location
from backtest.store.manifest import COVERAGE
from backtest.store.parts import Cache, Output, Part
from backtest.store.results import ResultStore, StoredRows
from backtest.store.statistics import publish_coverage
from backtest.study.runner import Graph
from backtest.study.task import Stage, Task
from cluster.memory import return_free_memory


def reduce(rows: StoredRows, attrs: dict[str, Any]) -> Output:
    """Without the glances, the live page reads the block itself."""
    quotes = rows.read()
    sums = block_sums(quotes, attrs)
    tables = list(sums._asdict().items())
    with suppress(Exception):
        tables.append(("glances", glances(quotes, attrs["level"], sums.by_cell)))
    return Output(tables=tables)


def add_contracts(blocks: list[Part]) -> Output:
    added = added_by_contract([block.table("by_contract") for block in blocks])
    return Output(tables=[("by_contract", added)])


def report(folder: Location, _sums: list[Part]) -> Overview:
    """It returns what a summary needs, which is all but the statistics by contract."""
    return_free_memory()
    run = open_lazily(folder.address, checked=False)  # so that it shows what is on disk
    overview = overview_of(run)
    publish_coverage(overview.coverage, folder / COVERAGE)
    return_free_memory()
    write_report(run, folder)
    return overview._replace(coverage=overview.coverage.isel(contract=slice(0)).copy(deep=True))


REDUCE = Stage("Reduce", "reduce", reduce, SUMS_VERSION, is_urgent=True, unit="blocks")
CONTRACTS = Stage("", "contracts", add_contracts, SUMS_VERSION, is_urgent=True)
REPORT = Stage("Report", "report", report, None, is_urgent=True, unit="page")


class Reduction:
    """The sums go into the run's `own` cache, where `open_run` looks for them."""

    def __init__(self, graph: Graph, store: ResultStore, own: Cache) -> None:
        self._graph, self._store, self._own = graph, store, own
        self._waiting, self.tasks = deque(store.blocks(store.dates)), list[Task]()
        self._blocks: list[Task] = []

    def start_up_to(self, rows: float) -> None:
        store, attrs = self._store, self._store.manifest.attributes
        while self._waiting and store.ledger.rows[self._waiting[0][-1]].stop <= rows:
            block = store.rows(self._waiting.popleft())
            key = sums_key(block, attrs)
            task = self._graph.task(REDUCE, block.dates[0], key, block, attrs, cache=self._own)
            self._blocks.append(task)
            self._start(task)
            if len(self._blocks) % GROUPED_BLOCKS == 0:
                group = self._blocks[-GROUPED_BLOCKS:]
                key = contracts_key([each.key for each in group])
                self._start(self._graph.task(CONTRACTS, task.name, key, group, cache=self._own))

    def _start(self, task: Task) -> None:
        self._graph.start(task)
        self.tasks.append(task)
