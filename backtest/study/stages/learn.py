"""Learn: the bands that depend on earlier dates, a block at a time, just behind the pricing.

Each block hands its bands' memory to the next. The last two memories are kept, so that a run that
is stopped or extended starts again near its end.
"""

from typing import NamedTuple

from backtest.arrays import Columns
from backtest.store.cache import Cache, Entry, digest, pack
from backtest.store.excerpt import Excerpt
from backtest.store.fit_store import FITS, read_fits
from backtest.store.location import Location
from backtest.store.manifest import Manifest
from backtest.store.result_store import ResultStore
from backtest.study.band_inputs import BandInputs, memory_of
from backtest.study.stages.ingest import market_quotes
from backtest.study.stages.plan import Plan
from backtest.threads import one_thread
from backtest.variables import Status
from cluster.fan_out import Job

_MEMORIES_KEPT = 2


class LearnTask(NamedTuple):
    inputs: BandInputs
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
        self, plan: Plan, manifest: Manifest, store: ResultStore, cache: Cache, folder: Location
    ) -> None:
        self._blocks, self._is_running = plan.blocks, False
        self._store, self._cache = store, cache
        self._inputs = BandInputs.of(manifest, read_fits(folder / FITS))
        bands, levels = self._inputs.bands, manifest["attributes"]["further_levels"]
        wanted = {*store.groups["quotes"], *(name for band in bands for name in band.reads)}
        self._reads = [name for name in store.columns if name in wanted]
        self._columns = [name for band in bands for name in band.learnt_variables(levels)]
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
        task = LearnTask(self._inputs, results, block.market.entry, memory)
        return [Job("learn", min(block.market.counts), _learn, task)]

    def accept(self, name: str, result: tuple[Columns, bytes]) -> None:
        columns, memory = result
        if rows := self._blocks[len(self._keys)].rows:
            self._store.put(rows, columns)
        self._store.save()
        self._keys.append(self._next_key())
        self._cache.put(self._keys[-1], memory)
        if len(self._keys) > _MEMORIES_KEPT:
            self._cache.remove(self._keys[-_MEMORIES_KEPT - 1])
        self._is_running = False

    def save_index(self) -> None:
        """Once all is learnt: where each block's quotes and memory are, to learn from it again."""
        blocks = [
            {"last_date": max(block.market.counts), "market": block.market.cache_key, "memory": key}
            for block, key in zip(self._blocks, self._keys, strict=True)
        ]
        self._cache.put(index_key(), pack({}, blocks))

    def _next_key(self) -> str:
        """It covers the stored columns too, so that a memory vouches only for its own."""
        block = self._blocks[len(self._keys)]
        failed = [date for date in block.rows if self._store.status[date] == Status.FAILED]
        stored = self._store.excerpt(list(block.rows), self._columns).checksums
        return "learn/" + digest(self._keys[-1:], block.key, failed, stored)


def index_key() -> str:
    return "blocks/" + digest()


def _learn(task: LearnTask) -> tuple[Columns, bytes]:
    inputs, before = task.inputs, task.memory.arrays() if task.memory else {}
    block = inputs.block(task.results.read(), inputs.market(market_quotes(task.market)))
    columns: Columns = {}
    after: Columns = {}
    with one_thread():
        for band in inputs.bands:
            assert band.learn
            values, memory = band.learn(block, memory_of(band, before))
            columns |= values
            after |= {f"{band.name}/{name}": array for name, array in memory.items()}
    return columns, pack(after)
