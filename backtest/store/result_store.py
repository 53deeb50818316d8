"""`results.zarr`: one row a quote, in order of date. The process with the lock is its only writer.

Chunks do not end where dates do, so a second writer would lose rows without a trace. A save writes
the data, then their checksums, and last the status that marks a date as done.
"""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest.bands import BANDS
from backtest.blocks import split
from backtest.store import chunks, legacy
from backtest.store.excerpt import Excerpt
from backtest.store.layout import GIVEN, PRICED, variables_of
from backtest.store.ledger import Groups, Ledger, checksum
from backtest.store.location import Location, for_each, publish_files
from backtest.store.manifest import FORMAT_VERSION, RESULTS, Manifest
from backtest.variables import Status

_Patch = tuple[slice, NDArray[Any]]  # rows of a chunk, and their values


class ResultStore:
    """`size` counts the rows that `run.json` vouches for. A stopped plan may have added more."""

    def __init__(self, folder: Location, manifest: Manifest, groups: Groups | None = None) -> None:
        self.place, self.size = folder / RESULTS, manifest["quotes"]
        self.groups: Groups = groups or manifest["groups"]
        self.given = [name for group in GIVEN for name in self.groups[group]]
        self.derived = [name for name in self.columns if name not in self.given]
        self.listed = {name for columns in manifest["groups"].values() for name in columns}
        self.damaged_inputs: dict[str, set[str]] = {}  # the columns, by date
        self._unsaved: dict[tuple[str, int], list[_Patch]] = {}  # by column and chunk

        # The status is written last and read first, so a date that is done has its checksums.
        marks = chunks.read_many_rows(self.place, "status", self.size)
        if manifest["format_version"] < FORMAT_VERSION:
            self.ledger = legacy.ledger_of(self.place, manifest)
            self.ledger.groups = self.groups
        else:
            self.ledger = Ledger.read(self.place, self.groups)
        self.status: dict[str, Status] = defaultdict(lambda: Status.PENDING)
        for date, rows in self.ledger.rows.items():
            for status in (Status.DONE, Status.FAILED):
                if rows.stop <= self.size and (marks[rows] == status).all():
                    self.status[date] = status

    @property
    def dates(self) -> list[str]:
        return sorted(date for date, rows in self.ledger.rows.items() if rows.stop <= self.size)

    @property
    def columns(self) -> list[str]:
        return [name for columns in self.groups.values() for name in columns]

    def with_status(self, status: Status) -> list[str]:
        return [date for date in self.dates if self.status[date] == status]

    def count(self, date: str) -> int:
        return self.ledger.rows[date].stop - self.ledger.rows[date].start

    def blocks(self, dates: Iterable[str]) -> list[list[str]]:
        """The dates in blocks, none of which skips a row."""
        stretches: list[list[str]] = []
        for date in dates:
            rows = self.ledger.rows
            if stretches and rows[stretches[-1][-1]].stop == rows[date].start:
                stretches[-1].append(date)
            else:
                stretches.append([date])
        return [part[block] for part in stretches for block in split(map(self.count, part))]

    def excerpt(self, dates: Sequence[str], names: Iterable[str] | None = None) -> Excerpt:
        """The columns of consecutive dates. Prices and forecasts are blank on dates not done."""
        rows, priced_only = self.ledger.rows, set(self._priced_only)
        offsets = [*(rows[date].start for date in dates), rows[dates[-1]].stop if dates else 0]
        done = [date if self.status[date] == Status.DONE else "" for date in dates]
        checksums = {
            name: list(map(self.ledger.checksums[name].get, done if name in priced_only else dates))
            for name in (self.columns if names is None else names)
        }
        status = np.array([self.status[date] for date in dates], np.int8)
        return Excerpt(self.place, list(dates), np.array(offsets), status, checksums)

    def damage(
        self, dates: Iterable[str], names: Sequence[str] | None = None
    ) -> list[tuple[str, str]]:
        """The dates and columns that do not match their checksums. It reads all of them."""
        excerpts = [self.excerpt(block, names) for block in self.blocks(dates)]
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            return [pair for found in pool.map(Excerpt.damage, excerpts) for pair in found]

    def missing_chunks(self) -> list[tuple[str, str]]:
        """The damage that shows in a listing of the files."""
        present, whole = self.place.files(), self.excerpt(self.dates)
        found = []
        for number in chunks.chunks_of(slice(0, self.size)):
            start, stop = number * chunks.CHUNK_ROWS, (number + 1) * chunks.CHUNK_ROWS
            held = range(
                whole.offsets[1:].searchsorted(start, "right"),
                whole.offsets[:-1].searchsorted(stop),
            )
            for name, expected in whole.checksums.items():
                if not present.get(chunks.chunk_name(name, number)):
                    found += [(whole.dates[n], name) for n in held if expected[n] is not None]
        return found

    def disbelieve(self, damage: Iterable[tuple[str, str]]) -> set[str]:
        """Stop trusting these (date, column) pairs, and return the dates that are no longer done.

        A damaged input is noted for repair. A damaged price makes its date pending, and a damaged
        band is forgotten, to be learnt again.
        """
        done, priced = self.with_status(Status.DONE), self.groups[PRICED]
        lost = {date for date in done if not self.ledger.has(date, priced[:1])}
        for date, column in damage:
            if column in self.given:
                self.damaged_inputs.setdefault(date, set()).add(column)
            elif column in priced:
                lost.add(date)
            else:
                self.ledger.forget(date, next(g for g in self.groups.values() if column in g))
        for date in lost:
            self.status[date] = Status.PENDING
        return lost

    def unmarked(self) -> list[str]:
        """The dates that have results, but whose status was lost or is about to be written."""
        priced = self.groups[PRICED][:1]
        return [date for date in self.with_status(Status.PENDING) if self.ledger.has(date, priced)]

    def is_contiguous(self) -> bool:
        """Whether the ledger accounts for each row, and for its inputs."""
        dates, columns = self.dates, [self.groups[group][0] for group in GIVEN]
        has_inputs = all(self.ledger.has(date, columns) for date in dates)
        return has_inputs and sum(map(self.count, dates)) == self.size

    def put(self, rows: Mapping[str, slice], values: Mapping[str, Any]) -> None:
        """The columns of consecutive dates, which lie in `rows`. They are held until `save`."""
        start = next(iter(rows.values())).start
        raw = {name: chunks.to_raw(name, column) for name, column in values.items()}
        for name, column in raw.items():
            self._hold(name, start, column)
        for date, own in rows.items():
            part = slice(own.start - start, own.stop - start)
            self.ledger.record(date, own, {k: checksum(column[part]) for k, column in raw.items()})

    def set(self, date: str, status: Status, outputs: Mapping[str, Any] | None = None) -> None:
        """Without outputs, any earlier ones are blanked."""
        rows = self.ledger.rows[date]
        if outputs:
            self.put({date: rows}, outputs)
        else:
            for name in self._priced_only:
                self._hold(name, rows.start, chunks.blank(name, self.count(date)))
            self.ledger.forget(date, self._priced_only)
        self.mark(date, status)

    def mark(self, date: str, status: Status) -> None:
        self._hold(
            "status", self.ledger.rows[date].start, np.full(self.count(date), status, "int8")
        )
        self.status[date] = status

    def save(self) -> None:
        def write(key: tuple[str, int]) -> None:
            chunks.write_chunk(self.place, *key, self._patched(*key))

        for_each(self.place, write, [key for key in self._unsaved if key[0] != "status"])
        self.ledger.save(self.place)
        for_each(self.place, write, [key for key in self._unsaved if key[0] == "status"])
        self._unsaved.clear()

    def publish(self, attrs: Mapping[str, Any]) -> None:
        """Write the metadata for plain xarray, and drop what only an older format had."""
        files = chunks.metadata(variables_of(self.groups, attrs), self.size, attrs)
        publish_files(files | Ledger.metadata(), self.place)
        for name in legacy.CHECKSUM_ARRAYS:
            (self.place / name).remove()

    @property
    def _priced_only(self) -> list[str]:
        forecasts = [name for name, band in BANDS.items() if band.role == "forecast"]
        return [name for group in (PRICED, *forecasts) for name in self.groups.get(group, ())]

    def _hold(self, name: str, start: int, values: NDArray[Any]) -> None:
        for number in chunks.chunks_of(slice(start, start + values.size)):
            first = number * chunks.CHUNK_ROWS
            part = values[max(first - start, 0) : first + chunks.CHUNK_ROWS - start]
            offset = max(start - first, 0)
            patch = slice(offset, offset + part.size), part.copy()
            self._unsaved.setdefault((name, number), []).append(patch)

    def _patched(self, name: str, number: int) -> NDArray[Any]:
        """A chunk with its unsaved rows. The stored one is read only if some of it remains."""
        patches, is_new = self._unsaved[name, number], np.full(chunks.CHUNK_ROWS, False)
        for rows, _ in patches:
            is_new[rows] = True
        if is_new.all():
            chunk = chunks.blank(name, chunks.CHUNK_ROWS)
        else:
            chunk = chunks.read_chunk(self.place, name, number)
        for rows, values in patches:
            chunk[rows] = values
        return chunk
