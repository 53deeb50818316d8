"""Reduce: each finished block to its sums, from which the statistics and the report are made."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from backtest.analysis.glance import glances
from backtest.analysis.sums import block_sums
from backtest.store.cache import Cache, pack
from backtest.store.excerpt import Excerpt
from backtest.store.folder import glances_key, sums_key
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
        self._running: dict[str, tuple[str, str]] = {}  # the keys of each job's result

    @property
    def left(self) -> int:
        return len(self._waiting) + len(self._running)

    def jobs(self, most: int) -> list[Job]:
        """New jobs, until `most` are under way. A block whose sums are cached needs none."""
        jobs = []
        while self._waiting and len(self._running) < most and self._is_final(self._waiting[0][-1]):
            excerpt = self._store.excerpt(self._waiting.popleft())
            keys = sums_key(excerpt, self._attrs), glances_key(excerpt, self._attrs)
            if self._cache.get(keys[0]):
                self._cache.entry(keys[1])  # marks it as used
            else:
                self._running[excerpt.dates[0]] = keys
                jobs.append(
                    Job("reduce", excerpt.dates[0], _reduce, ReduceTask(excerpt, self._attrs))
                )
        return jobs

    def accept(self, name: str, result: tuple[bytes, bytes | None]) -> None:
        for key, content in zip(self._running.pop(name), result, strict=True):
            if content:
                self._cache.put(key, content)


def _reduce(task: ReduceTask) -> tuple[bytes, bytes | None]:
    """The block's sums and its glances. Without those, the live page reads the block itself."""
    quotes, for_page = task.results.read(), None
    sums = block_sums(quotes, task.attrs)
    with suppress(Exception):
        for_page = pack(glances(quotes, task.attrs["level"], sums.by_cell))
    return pack(sums.flat()), for_page
