"""Learn: the bands that depend on earlier dates, a block at a time, just behind the pricing.

Each block hands its bands' memory to the next. The last two memories are kept, so that a run that
is stopped or extended starts again near its end.
"""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from backtest.arrays import Columns, Ints
from backtest.bands import learning_bands
from backtest.bands.declaration import Band, LearningBlock
from backtest.store.cache import Cache, Entry, digest, pack
from backtest.store.excerpt import Excerpt
from backtest.store.lock import Lock
from backtest.store.result_store import ResultStore
from backtest.study.planning.selection import within_limits
from backtest.study.settings.sections import Select
from backtest.study.stages.ingest import market_quotes
from backtest.study.stages.plan import Plan
from backtest.study.threads import one_thread
from backtest.variables import Status
from cluster.fan_out import Job

_MEMORIES_KEPT = 2


class LearnTask(NamedTuple):
    bands: list[Band]
    level: float
    select: Select
    results: Excerpt
    market: Entry
    memory: Entry | None

    def fetched(self) -> "LearnTask":
        memory = self.memory and self.memory.fetched()
        return self._replace(
            results=self.results.fetched(), market=self.market.fetched(), memory=memory
        )


class Learning:
    def __init__(
        self,
        plan: Plan,
        select: Select,
        attrs: dict[str, Any],
        store: ResultStore,
        cache: Cache,
        lock: Lock,
    ) -> None:
        self._blocks, self._select, self._level = plan.blocks, select, attrs["level"]
        self._store, self._cache, self._lock = store, cache, lock
        self._bands, self._is_running = learning_bands(attrs), False
        wanted = {*store.groups["quotes"], *(name for band in self._bands for name in band.reads)}
        self._reads = [name for name in store.columns if name in wanted]
        self._columns = [name for band in self._bands for name in band.variables]
        self._keys: list[str] = []  # of the memory after each block that is learnt

        for block in self._blocks:
            if not all(
                store.status[d] == Status.DONE and store.ledger.has(d, self._columns)
                for d in block.rows
            ):
                break
            self._keys.append(self._next_key())
        while self._keys and not cache.get(self._keys[-1]):
            self._keys.pop()
        for key in self._keys[-_MEMORIES_KEPT:]:
            cache.entry(key)  # marks it as used

    @property
    def left(self) -> int:
        return len(self._blocks) - len(self._keys)

    def has_passed(self, date: str) -> bool:
        return not self.left or date < min(self._blocks[len(self._keys)].market.counts)

    def jobs(self) -> list[Job]:
        """The next block's, once each of its dates is done or has failed."""
        if self._is_running or not self.left:
            return []
        block, store = self._blocks[len(self._keys)], self._store
        if any(store.status[date] == Status.PENDING for date in block.rows):
            return []
        self._is_running = True
        results = store.excerpt(list(block.rows), self._reads)
        memory = self._cache.entry(self._keys[-1]) if self._keys else None
        task = LearnTask(
            self._bands, self._level, self._select, results, block.market.entry, memory
        )
        return [Job("learn", min(block.market.counts), _learn, task)]

    def accept(self, name: str, result: tuple[Columns, bytes]) -> None:
        columns, memory = result
        if rows := self._blocks[len(self._keys)].rows:
            self._store.put(rows, columns)
        self._store.save(self._lock)
        self._keys.append(self._next_key())
        self._cache.put(self._keys[-1], memory)
        if len(self._keys) > _MEMORIES_KEPT:
            self._cache.remove(self._keys[-_MEMORIES_KEPT - 1])
        self._is_running = False

    def _next_key(self) -> str:
        """It covers the stored columns too, so that a memory vouches only for its own."""
        block = self._blocks[len(self._keys)]
        failed = [date for date in block.rows if self._store.status[date] == Status.FAILED]
        stored = self._store.excerpt(list(block.rows), self._columns).checksums
        return "learn/" + digest(self._keys[-1:], block.key, failed, stored)


def _learn(task: LearnTask) -> tuple[Columns, bytes]:
    results, market = task.results.read(), market_quotes(task.market)
    market = within_limits(market, task.select, Counter()).reset_index(drop=True)
    block = LearningBlock(results, market, _positions(results, market), task.level)
    before = task.memory.arrays() if task.memory else {}
    columns: Columns = {}
    after: Columns = {}
    with one_thread():
        for band in task.bands:
            assert band.learn
            prefix = f"{band.name}/"
            own = {k.removeprefix(prefix): v for k, v in before.items() if k.startswith(prefix)}
            values, memory = band.learn(block, own)
            columns |= {name: values[name] for name in band.variables}
            after |= {prefix + name: array for name, array in memory.items()}
    return columns, pack(after)


def _positions(results: Columns, market: pd.DataFrame) -> Ints:
    if results["date"].size == len(market):
        return np.arange(len(market))
    keys = ["date", "maturity", "kind", "strike"]
    selected = pd.DataFrame({name: results[name] for name in keys})
    return selected.merge(market[keys].reset_index(), on=keys)["index"].to_numpy()
