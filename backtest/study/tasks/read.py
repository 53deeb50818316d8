"""Read: a task for each file of quotes, and for the index, the rates and the dividends.

A file of quotes is streamed once, into tables that each hold rows of one month. That is the first
half of a bucket sort by date, so it holds a bounded number of rows however they are ordered.
"""

import datetime as dt
import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from backtest.arrays import Columns, taken
from backtest.blocks import day_names
from backtest.errors import RunStopped
from backtest.market.calendars import Calendar
from backtest.market.closed_days import Tally
from backtest.market.folders import partitions, tickers
from backtest.market.forms import Form
from backtest.market.quote_table import joined
from backtest.market.quotes import QuoteReader
from backtest.market.reading import Reading
from backtest.market.roles import read
from backtest.market.sources import Source, files, unpacking
from backtest.store.manifest import QuoteFile
from backtest.store.parts import Output, Part
from backtest.study.inputs.checksums import date_checksums
from backtest.study.planning.selection import Extent, Limits, widened
from backtest.study.runner import Graph
from backtest.study.settings.sections import Select
from backtest.study.settings.whole_study import Study
from backtest.study.task import Stage, Table, Task

_HELD_ROWS = 400_000

Settled = tuple[bool | None, list[str]]  # by earlier files: `dayfirst`, and the underlying


class Input(NamedTuple):
    """A file as it was when it was hashed, or a DataFrame."""

    source: Path | pd.DataFrame
    stamp: tuple[int, ...]
    sha256: str

    @classmethod
    def of(cls, source: Path | pd.DataFrame) -> "Input":
        if isinstance(source, pd.DataFrame):
            rows = pd.util.hash_pandas_object(source).to_numpy().tobytes()
            return cls(source, (), hashlib.sha256(repr(list(source)).encode() + rows).hexdigest())
        stamp = _stamp(source)
        with unpacking(str(source)), source.open("rb") as file:
            return cls(source, stamp, hashlib.file_digest(file, "sha256").hexdigest())

    @property
    def name(self) -> str:
        return str(self.source) if isinstance(self.source, Path) else "<DataFrame>"

    @property
    def has_changed(self) -> bool:
        return isinstance(self.source, Path) and _stamp(self.source) != self.stamp


@dataclass
class Inputs:
    """What reading has found. The quotes' `Reading` has no table, and nor have the others."""

    files: dict[str, list[Input]]  # by role
    series: dict[str, Task]
    readings: dict[str, Reading]
    tally: Tally = field(default_factory=Tally)
    quote_files: dict[str, QuoteFile] = field(default_factory=dict)  # with any that are archived
    counts: dict[str, dict[str, int]] = field(default_factory=dict)  # of rows, by file and date
    pieces: dict[str, list[Table]] = field(default_factory=lambda: defaultdict(list))  # by month
    extent: Extent | None = None  # before the selection
    has_forwards: bool = False
    underlyings: set[str] = field(default_factory=set)

    def include(self, name: str, file: QuoteFile, part: Part) -> None:
        summary, reading = part.summary, self.readings["quotes"]
        reading.include(summary["reading"])
        reading.price_units.update(summary["price_units"])
        self.tally.include(summary["tally"])
        self.quote_files[name], self.counts[name] = file, summary["counts"]
        self.has_forwards |= summary["has_forwards"]
        self.underlyings.update(summary["settled"][1])
        if summary["extent"]:
            self.extent = Extent(*summary["extent"]).covering(self.extent)
        for table in part.checksums:
            self.pieces[table[:7]].append(Table(part, table))


def read_series(source: Source, inputs: list[Input], form: Form, calendar: Calendar) -> Output:
    with _unchanged(inputs):
        reading = read(source, form, calendar)
    summary = {
        "reading": reading.account,
        "validity": {"valid_days": reading.valid_days, "is_implied": reading.is_implied},
        "history": date_checksums(reading.table),
    }
    return Output(summary, [("rows", dict(reading.table.items()))])


def reading_in(series: Part, calendar: Calendar, with_table: bool = True) -> Reading:
    table = pd.DataFrame(series.table("rows") if with_table else {})
    reading = Reading(table, calendar=calendar, **series.summary["validity"])
    reading.include(series.summary["reading"])
    return reading


def read_quotes(
    file: Input, study: Study, calendar: Calendar, select: Select, by: Settled
) -> Output:
    reader = QuoteReader(study.quotes, calendar, has_yields=study.data.dividends is not None)
    reader.dayfirst, reader.underlying.seen = by[0], set(by[1])
    reading, tally, limits, counts = Reading(), Tally(), Limits(select), Counter[str]()
    summary: dict[str, Any] = {"counts": counts, "has_forwards": False}

    def tables() -> Iterator[tuple[str, Columns]]:
        with _unchanged([file]):
            batches = reader.batches(file.source, reading, tally, limits)
            for n, rows in enumerate(_gathered(batches)):
                days, sizes = np.unique(rows["date"], return_counts=True)
                counts.update(dict(zip(day_names(days), sizes.tolist(), strict=True)))
                summary["has_forwards"] |= "forward" in rows
                months = rows["date"].astype("datetime64[M]")
                for month in np.unique(days.astype(months.dtype)):
                    yield f"{month}-{n}", taken(rows, np.flatnonzero(months == month))
        summary.update(
            reading=reading.account,
            price_units=sorted(reading.price_units),
            tally=tally.account,
            extent=limits.extent,
            settled=(reader.dayfirst, sorted(reader.underlying.seen)),
        )

    return Output(summary, tables())


SERIES = Stage("Read", "series", read_series, version=1, unit="files")
READ = Stage("Read", "read", read_quotes, version=1, unit="files")


async def read_inputs(
    graph: Graph, study: Study, calendar: Calendar, recorded: Mapping[str, QuoteFile]
) -> Inputs:
    """The quotes come last, so that a mistake in a small file does not wait for a large one."""
    inputs = Inputs({}, {}, {})
    for role in sorted(study.roles_with_files, key=lambda role: role == "quotes"):
        source, form = getattr(study.data, role), getattr(study, role)
        sources = [source] if isinstance(source, pd.DataFrame) else files(source, role)
        with ThreadPoolExecutor(4) as threads:
            found = inputs.files[role] = list(threads.map(Input.of, sources))
        if role != "quotes":
            key = role, form.model_dump(), [(f.name, f.sha256) for f in found], calendar.checksum
            task = graph.task(SERIES, role, key, source, found, form, calendar)
            inputs.series[role] = task
            inputs.readings[role] = reading_in(await graph.value(task), calendar, with_table=False)
    inputs.readings["quotes"] = Reading(calendar=calendar)
    for name, file, part in await _quote_parts(graph, study, calendar, inputs, recorded):
        inputs.include(name, file, part)
    return inputs


async def _quote_parts(
    graph: Graph,
    study: Study,
    calendar: Calendar,
    inputs: Inputs,
    recorded: Mapping[str, QuoteFile],
) -> list[tuple[str, QuoteFile, Part]]:
    """Each file is read as if after all earlier ones. Few change what those have settled.

    A file that is gone counts as archived if all its dates come first. Its rows stay in the cache.
    """
    present, select, plain = inputs.files["quotes"], widened(study), study.without_tables()
    known, kept = {file.sha256: file for file in recorded.values()}, {f.sha256 for f in present}
    gone = [
        (name, file, part)
        for name, file in recorded.items()
        if file.sha256 not in kept and name not in {each.name for each in present}
        if (part := graph.cache.find(file.part)) and graph.cache.has_tables(part)
    ]
    settled: Settled = tuple(gone[-1][2].summary["settled"]) if gone else (None, [])
    reader = study.quotes.model_dump(exclude={"check_prices"}), study.data.dividends is not None

    def task_of(file: Input) -> tuple[Task, dt.date | None]:
        end = _same_end(known.get(file.sha256), select.end)
        path = file.source.absolute() if isinstance(file.source, Path) else Path()
        own, by = select.model_copy(update={"end": end}), _bearing(settled, study)
        limits = own.model_dump(include={"start", "end", "kind", "days"})
        key = file.sha256, partitions(path), tickers(path), reader, calendar.checksum, by, limits
        return graph.task(READ, path.name, key, file, plain, calendar, own, by), end

    found, tasks, is_new = [], [task_of(present[0])], not recorded
    for n, file in enumerate(present):
        task, end = tasks[n]
        await graph.ended(task)
        summary, before = task.value.summary, settled
        first, last = (summary["extent"] or ("", ""))[:2]
        record = QuoteFile(sha256=file.sha256, first=first, last=last, end=end, part=task.key)
        found.append((file.name, record, task.value))
        settled = summary["settled"][0], sorted({*settled[1], *summary["settled"][1]})
        if n == 0 and is_new:  # most mistakes have shown by now, and every date is to be priced
            graph.runner.workers.start_early()
        if n == 0 or _bearing(settled, study) != _bearing(before, study):
            tasks[n + 1 :] = map(task_of, present[n + 1 :])
            graph.start(*(task for task, _ in tasks[n + 1 :]))
    start = min((date for *_, part in found for date in part.summary["counts"]), default="")
    archived = [each for each in gone if max(each[2].summary["counts"], default="") < start]
    for _, record, _ in archived:
        graph.cache.keep(record.part)
    return archived + found


def _same_end(file: QuoteFile | None, end: dt.date | None) -> dt.date | None:
    """`select.end` may move. That matters to a file only while it lies within its dates."""
    if file is None:
        return end
    one, other = (str(each or dt.date.max) for each in (file.end, end))
    return file.end if min(one, other) >= file.last or max(one, other) < file.first else end


def _bearing(settled: Settled, study: Study) -> Settled:
    """Once a symbol is chosen, the other underlyings in earlier files do not matter."""
    return settled[0], [] if study.quotes.symbol else settled[1]


@contextmanager
def _unchanged(inputs: Iterable[Input]) -> Iterator[None]:
    """On a worker, this also shows whether it has the client's files."""

    def confirm() -> None:
        if changed := [file.name for file in inputs if file.has_changed]:
            raise RunStopped(f"{changed[0]} changed while it was read. Wait until it is complete.")

    confirm()
    try:
        yield
    finally:
        confirm()


def _stamp(file: Path) -> tuple[int, ...]:
    try:
        found = file.stat()
    except OSError:
        return ()
    return found.st_size, found.st_mtime_ns


def _gathered(batches: Iterator[Columns]) -> Iterator[Columns]:
    """Fewer and larger batches make fewer tables."""
    held: list[Columns] = []
    for batch in batches:
        held.append(batch)
        if sum(rows["date"].size for rows in held) >= _HELD_ROWS:
            yield joined(held)
            held = []
    if held:
        yield joined(held)
