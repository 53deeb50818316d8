"""Write: a task for each range of whole chunks of `results.zarr`, once its rows are computed.

Each range goes to one worker, once. While a range waits for slow dates, the client now and then
writes those that have ended, so that they can be seen.
"""

import time
import uuid
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from backtest import blocks
from backtest.arrays import Columns, taken
from backtest.store import chunks
from backtest.store.fits import FITS, write_fits
from backtest.store.location import Location
from backtest.store.paths import PATHS, publish_layout
from backtest.store.results import PRICED, ResultStore, write_rows
from backtest.study.planning.path_plan import planned_layout
from backtest.study.runner import Graph, next_round
from backtest.study.settings.whole_study import Study
from backtest.study.task import Stage, Table, Task, read_each, resolved
from backtest.study.tasks.plan import OptionDate, checksums_in
from backtest.variables import Status
from cluster.dispatch import cause_of
from cluster.progress import Throttle

_PATIENCE = 2  # seconds for which a range may wait before the client writes some of it


class Patch(NamedTuple):
    """Some columns of a date, from a task's table. Without a table, it is the status alone."""

    date: OptionDate
    table: Table | None
    names: frozenset[str]
    has_status: bool = False

    @property
    def is_ready(self) -> bool:
        return self.table is None or self.table.source.is_done


_Described = tuple[slice, Table | None, frozenset[str], int | None]  # rows, table, columns, status


def write(store: Location, span: slice, patches: list[_Described]) -> None:
    """Write what lies within the `span` of rows. A table whose task has failed is blank."""
    tables = read_each(table for _, table, _, _ in patches if table and table.source)

    def clipped() -> Iterator[tuple[int, Columns]]:
        for rows, table, names, status in patches:
            count, start = rows.stop - rows.start, max(rows.start, span.start)
            found = next(tables) if table and table.source else {}
            columns = {k: found[k] if k in found else chunks.blank(k, count) for k in names}
            if status is not None:
                columns["status"] = np.full(count, status, np.int8)
            yield start, taken(columns, slice(start - rows.start, span.stop - rows.start))

    write_rows(store, clipped())


def describe(
    folder: Location,
    study: Study,
    attrs: dict[str, Any],
    horizons: pd.DataFrame,
    fits: pd.DataFrame | None,
) -> None:
    """Write the axes of the paths, and the fits."""
    publish_layout(planned_layout(study, horizons), folder / PATHS, attrs)
    if fits is not None:
        write_fits(fits, folder / FITS, attrs)


WRITE = Stage("Write", "write", write, None, takes_failures=True, is_urgent=True)
DESCRIBE = Stage("Write", "describe", describe, None, is_urgent=True)


class Writing:
    """Writes the `patches`, and then gives the ledger their checksums."""

    def __init__(self, graph: Graph, store: ResultStore, patches: Iterable[Patch]) -> None:
        self._graph, self._store = graph, store
        self._size = max(blocks.BLOCK_QUOTES // chunks.CHUNK_ROWS, 1) * chunks.CHUNK_ROWS
        by_range: dict[int, list[Patch]] = defaultdict(list)
        self._left: dict[Task, int] = defaultdict(int)  # each source's patches
        for patch in patches:
            rows = patch.date.rows
            for number in range(rows.start // self._size, (rows.stop - 1) // self._size + 1):
                by_range[number].append(patch)
            if patch.table:
                self._left[patch.table.source] += 1
        self._waiting = deque(sorted(by_range.items()))
        graph.foresee(WRITE, len(by_range))
        self._running = deque[tuple[int, list[Patch], Task]]()
        self._recorded: list[Task] = []  # the sources that are needed until the ledger is saved
        self._name, self._saving, self._has_failures = uuid.uuid4().hex, Throttle(0.02), False
        self._patient_until = time.monotonic() + _PATIENCE * (len(by_range) > 1)

    async def run(self, on_final: Callable[[float], None] = lambda _: None) -> None:
        """`on_final` is told how many leading rows have all their patches.

        If the run stops, this writes what it quickly can. The rest is still in the cache.
        """
        try:
            while self._advance(on_final):
                await next_round()
        except BaseException:
            with suppress(Exception):
                self._write_here()
                self._save()
            raise
        self._save()
        on_final(np.inf)

    def _advance(self, on_final: Callable[[float], None]) -> bool:
        waiting, running, chores = self._waiting, self._running, self._graph.runner.chores
        while waiting and all(patch.is_ready for patch in reversed(waiting[0][1])):
            self._start(*waiting.popleft())
        while running and running[0][2].is_done:
            number, patches, task = running.popleft()
            task.check()
            self._record(p for p in patches if p.date.rows.stop <= self._span(number).stop)
            if left := running or waiting:
                on_final(self._span(left[0][0]).start)
        is_slow = waiting and not running and time.monotonic() > self._patient_until
        if is_slow and chores.is_due and any(patch.is_ready for patch in waiting[0][1]):
            with chores:
                self._write_here()
        if self._saving.is_due:
            with self._saving:
                self._save()
        return bool(waiting or running)

    def _span(self, number: int) -> slice:
        return slice(number * self._size, (number + 1) * self._size)

    def _start(self, number: int, patches: list[Patch]) -> None:
        given = self._store.place, self._span(number), list(map(self._described, patches))
        task = self._graph.task(WRITE, f"rows {given[1].start}", [self._name, number], *given)
        self._graph.start(task)
        self._running.append((number, patches, task))
        self._patient_until = time.monotonic() + _PATIENCE

    def _write_here(self) -> None:
        """The dates that lie within the first range that waits, as far as they have ended."""
        number, patches = self._waiting[0] if self._waiting else (0, [])
        span, ready, rest = self._span(number), list[Patch](), list[Patch]()
        for patch in patches:
            is_inside = span.start <= patch.date.rows.start and patch.date.rows.stop <= span.stop
            if patch.is_ready:
                self._described(patch)  # a failure is noted at once
            (ready if patch.is_ready and is_inside else rest).append(patch)
        write(self._store.place, span, resolved(list(map(self._described, ready))))
        self._record(ready)
        self._save()
        patches[:] = rest

    def _described(self, patch: Patch) -> _Described:
        """Only a date's pricing may fail, which is noted here. Any other failure stops the run."""
        status, task = Status.DONE, patch.table and patch.table.source
        if task and patch.has_status and task.has_failed:
            status, self._has_failures = Status.FAILED, True
            self._store.manifest.failures[patch.date.date] = cause_of(task.error)
        elif task:
            task.check()
        return patch.date.rows, patch.table, patch.names, status if patch.has_status else None

    def _record(self, patches: Iterable[Patch]) -> None:
        for date, task, names in ((p.date, p.table.source, p.names) for p in patches if p.table):
            if not task.error:
                found = checksums_in(task.result.summary, date.date)
                wanted = {name: found[name] for name in names if name in found}
                self._store.ledger.record(date.date, date.rows, wanted)
            self._left[task] -= 1
            if not self._left[task]:
                self._recorded.append(task)

    def _save(self) -> None:
        """Failures come first: once one is mended, later forecasts must be learnt again."""
        if self._has_failures:
            self._store.manifest.write(self._store.folder)
            self._has_failures = False
        self._store.ledger.save(self._store.place)
        self._graph.release(*self._recorded)
        self._recorded.clear()


def input_patches(store: ResultStore, dates: list[OptionDate]) -> list[Patch]:
    names = frozenset(store.given)
    return [Patch(d, d.inputs, names) for d in dates if isinstance(d.inputs.source, Task)]


def bounds_patches(store: ResultStore, dates: list[OptionDate], unmarked: set[str]) -> list[Patch]:
    """For the dates that are priced anew, and those `unmarked` in the array `status`."""
    patches, names = [], frozenset(store.groups[PRICED])
    for date in dates:
        if date.is_priced_anew:
            patches.append(Patch(date, date.bounds, names, has_status=True))
        elif date.date in unmarked:
            patches.append(Patch(date, None, frozenset(), has_status=True))
    return patches
