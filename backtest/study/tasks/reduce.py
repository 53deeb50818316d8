"""Reduce: each finished block to its sums. Report: the statistics and the page, from those."""

from collections import ChainMap, deque
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest.analysis.by_contract import END_OF_RUN, expire
from backtest.analysis.glance import glances
from backtest.analysis.overview import Overview, overview
from backtest.analysis.sums import BlockSums, block_sums
from backtest.bands import bands_in
from backtest.report.text_tables import MOST_ROWS
from backtest.report.writing import draw_pictures, write_report
from backtest.results.run import SUMS_VERSION, dated_results, open_own, sums_key
from backtest.store.location import Location
from backtest.store.manifest import COVERAGE
from backtest.store.parts import Cache, Output, Part
from backtest.store.results import ResultStore, StoredRows
from backtest.store.statistics import publish_coverage
from backtest.study.runner import Graph
from backtest.study.task import Stage, Task
from backtest.variables import Status
from cluster.memory import return_free_memory


def reduce(rows: StoredRows, attrs: dict[str, Any]) -> Output:
    """Without the glances, the live page reads the block itself."""
    quotes = rows.read()
    sums = block_sums(quotes, attrs)
    tables = list(sums._asdict().items())
    with suppress(Exception):
        tables.append(("glances", glances(quotes, attrs["level"], sums.by_cell)))
    return Output(tables=tables)


def close(bands: list[str], before: Part | None, blocks: list[Part], date: np.datetime64) -> Output:
    """A table for each statistic of the contracts that expire in these blocks, and their count."""
    sums = [before.table("alive") if before else {}, *(b.table("by_contract") for b in blocks)]
    expired, alive = expire(sums, date, bands)
    tables = [(name, {name: values}) for name, values in expired.items()]
    return Output(expired["contract"].size, [*tables, ("alive", alive)])


def summarise(folder: Location, blocks: list[Part], closed: list[Part]) -> Overview:
    """Write the statistics. It returns those by contract only if a report can list them."""

    def sums_in(block: Part) -> BlockSums:
        return BlockSums(*(block.table(k) if k in wanted else {} for k in BlockSums._fields))

    def by_contract(variable: str) -> NDArray[Any]:
        name = variable.removesuffix("_by_contract")
        return np.concatenate([part.table(name)[name] for part in closed], axis=-1)

    return_free_memory()
    wanted = set(BlockSums._fields)
    if sum(part.summary for part in closed) > MOST_ROWS:
        wanted.remove("by_contract")
    found = overview(dated_results(open_own(folder)), map(sums_in, blocks))
    publish_coverage(found.coverage, folder / COVERAGE, by_contract)
    return found


def draw(folder: Location, known: Overview, share: slice) -> dict[str, Any]:
    return_free_memory()
    return draw_pictures(open_own(folder, known), share)


def report(folder: Location, known: Overview, shares: list[dict[str, Any]]) -> None:
    write_report(open_own(folder, known), folder, dict(ChainMap(*shares)))


REDUCE = Stage("Reduce", "reduce", reduce, SUMS_VERSION, is_urgent=True, unit="blocks")
CONTRACTS = Stage("", "contracts", close, SUMS_VERSION, is_urgent=True)
STATISTICS = Stage("Report", "statistics", summarise, None, is_urgent=True)
DRAW = Stage("Report", "draw", draw, None, is_urgent=True)
REPORT = Stage("Report", "report", report, None, is_urgent=True)
_GROUPED_BLOCKS = 4  # in one task of CONTRACTS
_MOST_SHARES = 8  # about as many as there are pictures


class Reduction:
    """The sums go into the run's `own` cache, where `open_run` looks for them."""

    def __init__(self, graph: Graph, store: ResultStore, own: Cache) -> None:
        self._graph, self._store, self._own = graph, store, own
        self._waiting = deque(store.blocks(store.dates))
        self._bands = [band.name for band in bands_in(store.columns)]
        self.blocks, self.closed = list[Task](), list[Task]()
        is_unpriced = (store.status(dates[-1]) != Status.DONE for dates in self._waiting)
        graph.foresee(REDUCE, sum(is_unpriced))

    def start_up_to(self, rows: float) -> None:
        graph, store, attrs = self._graph, self._store, self._store.manifest.attributes
        while self._waiting and store.ledger.rows[self._waiting[0][-1]].stop <= rows:
            block = store.rows(self._waiting.popleft())
            name, key = block.dates[0], sums_key(block, attrs)
            self.blocks.append(graph.task(REDUCE, name, key, block, attrs, cache=self._own))
            graph.start(self.blocks[-1])
            if not self._waiting:
                self._close(END_OF_RUN)
                graph.foresee(REDUCE, 0)  # some may have been in the cache
            elif len(self.blocks) % _GROUPED_BLOCKS == 0:
                self._close(np.datetime64(block.dates[-1]))

    def start_report(self, workers: int) -> tuple[Task, Task]:
        """Returns the tasks of the statistics and of the page, whose pictures `workers` share."""
        graph, folder, count = self._graph, self._store.folder, min(workers, _MOST_SHARES)
        known = graph.task(STATISTICS, "run", [str(folder)], folder, self.blocks, self.closed)
        shares = [
            graph.task(DRAW, str(n), [str(folder), n], folder, known, slice(n, None, count))
            for n in range(count)
        ]
        page = graph.task(REPORT, "run", [str(folder)], folder, known, shares)
        graph.start(page)
        return known, page

    def _close(self, date: np.datetime64) -> None:
        before = self.closed[-1] if self.closed else None
        group = self.blocks[_GROUPED_BLOCKS * len(self.closed) :]
        key = before and before.key, [block.key for block in group], date
        given = self._bands, before, group, date
        task = self._graph.task(CONTRACTS, group[0].name, key, *given, cache=self._own)
        self._graph.start(task)
        self.closed.append(task)
