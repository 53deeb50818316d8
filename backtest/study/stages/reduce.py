"""Reduce: each finished block to its sums, from which the statistics and the report are made."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from backtest.analysis.sums import BlockSums, block_sums
from backtest.store.cache import Cache, pack
from backtest.store.excerpt import Excerpt
from backtest.store.folder import sums_key
from backtest.store.result_store import ResultStore
from cluster.fan_out import Job


class ReduceTask(NamedTuple):
    results: Excerpt
    attrs: dict[str, Any]

    def fetched(self) -> "ReduceTask":
        return self._replace(results=self.results.fetched())


class Reduction:
    """`is_final` says whether a date's columns, and all before it, will stay as they are."""

    def __init__(
        self,
        attrs: dict[str, Any],
        store: ResultStore,
        cache: Cache,
        is_final: Callable[[str], bool],
    ) -> None:
        self._attrs, self._store, self._cache, self._is_final = attrs, store, cache, is_final
        self._waiting = deque(store.blocks(store.dates))
        self._running: dict[str, str] = {}  # the key of each job's result
        self._reduced = deque[str]()  # the keys of the sums that `newly_reduced` has yet to give

    @property
    def left(self) -> int:
        return len(self._waiting) + len(self._running)

    def newly_reduced(self) -> Iterator[BlockSums]:
        """The sums of the blocks reduced since the last call, less the many by contract."""
        while self._reduced:
            if entry := self._cache.get(self._reduced.popleft()):
                yield BlockSums.from_flat(entry.arrays(without=("by_contract",)))

    def jobs(self, most: int) -> list[Job]:
        """So many that at `most` are under way. A block whose sums are saved needs none."""
        jobs = []
        while self._waiting and len(self._running) < most and self._is_final(self._waiting[0][-1]):
            excerpt = self._store.excerpt(self._waiting.popleft())
            if self._cache.get(key := sums_key(excerpt, self._attrs)):
                self._reduced.append(key)
            else:
                self._running[excerpt.dates[0]] = key
                jobs.append(
                    Job("reduce", excerpt.dates[0], _reduce, ReduceTask(excerpt, self._attrs))
                )
        return jobs

    def accept(self, name: str, sums: bytes) -> None:
        key = self._running.pop(name)
        self._cache.put(key, sums)
        self._reduced.append(key)


def _reduce(task: ReduceTask) -> bytes:
    return pack(block_sums(task.results.read(), task.attrs).flat())
