"""`results.zarr`: one row a quote, in order of date, in groups of columns.

A date has a column only if the ledger has its checksum. So data are written first, and the ledger
after them. Chunks do not end where dates do, so each chunk must have one writer at a time.
"""

import itertools
import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest.arrays import Columns, Ints
from backtest.bands import BANDS, learning_bands
from backtest.blocks import split
from backtest.store import chunks, legacy
from backtest.store.ledger import Groups, Ledger, checksum
from backtest.store.location import REPAIR, Damaged, Location, for_each, update_files
from backtest.store.manifest import FORMAT_VERSION, RESULTS, Manifest
from backtest.variables import STATUS, Status, Variable, model_groups

GIVEN, PRICED = ("quotes", "parameters"), "bounds"
MOST_IN_MEMORY = 1_200_000  # quotes; they take about 600 bytes each


def declared_groups(attrs: Mapping[str, Any], stored: Groups | None = None) -> dict[str, list[str]]:
    """The groups of this release, with any further columns that the folder has `stored`."""
    groups = {name: list(variables) for name, variables in model_groups(attrs).items()}
    for band in learning_bands(attrs):
        groups[band.name] = list(band.learnt_variables(attrs["further_levels"]))
    for name, columns in (stored or {}).items():
        groups[name] = list(dict.fromkeys([*columns, *groups.get(name, [])]))
    return groups


def variables_of(groups: Groups, attrs: Mapping[str, Any]) -> dict[str, Variable]:
    """In the order in which they were released, which exports keep."""
    known = dict(STATUS)
    learnt = [band.learnt_variables(attrs["further_levels"]) for band in BANDS.values()]
    for variables in (*model_groups(attrs).values(), *learnt):
        known |= variables
    names = [column for columns in groups.values() for column in columns]
    released = [column for columns in legacy.row_groups(attrs).values() for column in columns]
    ordered = dict.fromkeys([*(name for name in released if name in names), *names, *STATUS])
    return {name: known.get(name, Variable(None, "From a later release")) for name in ordered}


@dataclass(frozen=True)
class StoredRows:
    """Some columns of consecutive dates. It is small, so it can travel to a worker."""

    store: Location
    dates: list[str]
    offsets: Ints  # of each date's first row in the store, and of the end
    status: NDArray[np.int8]
    checksums: dict[str, list[int | None]]  # None where the column is blank
    raw: Columns | None = None

    def read(self) -> Columns:
        columns = {name: chunks.from_raw(name, values) for name, values in self.table().items()}
        return columns | {"status": np.repeat(self.status, np.diff(self.offsets))}

    def table(self, _name: str = "", columns: Collection[str] | None = None) -> Columns:
        """Raw, and checked. Like a `Part`, it gives those of the `columns` that it has, or all."""
        names = [name for name in self.checksums if columns is None or name in columns]
        if self.raw:
            return {name: self.raw[name] for name in names}
        found = dict(zip(names, for_each(self.store, self._column, names), strict=True))
        for name, (_, damaged) in found.items():
            if damaged:
                raise Damaged(
                    f"{self.store} is damaged, or has changed since it was opened: {name} on "
                    f"{damaged[0]} does not match its checksum. {REPAIR}"
                )
        return {name: values for name, (values, _) in found.items()}

    def fetched(self, _name: str | None = None) -> "StoredRows":
        """With the data, for a worker that cannot see the store."""
        return replace(self, raw=self.table())

    def damage(self) -> list[tuple[str, str]]:
        """The dates and columns that do not match their checksums."""
        found = for_each(self.store, lambda name: self._column(name)[1], self.checksums)
        return [(d, name) for name, dates in zip(self.checksums, found, strict=True) for d in dates]

    def part(self, dates: slice) -> "StoredRows":
        checksums = {name: values[dates] for name, values in self.checksums.items()}
        offsets = self.offsets[dates.start : dates.stop + 1]
        return StoredRows(self.store, self.dates[dates], offsets, self.status[dates], checksums)

    def _column(self, name: str) -> tuple[NDArray[Any], list[str]]:
        """Its raw values, and the dates on which they are damaged.

        A lost chunk of NaN would match its checksums, but a truncated one stops plain xarray.
        """
        rows, expected = slice(*self.offsets[[0, -1]].tolist()), self.checksums[name]
        if all(value is None for value in expected):
            return chunks.blank(name, rows.stop - rows.start), []
        values, lost = chunks.read_noting_losses(self.store, name, rows)
        spans, damaged = itertools.pairwise(self.offsets.tolist()), []
        for date, (start, stop), value in zip(self.dates, spans, expected, strict=True):
            part = values[start - rows.start : stop - rows.start]
            if value is None:
                part[:] = chunks.blank(name, 1)
            elif checksum(part) != value or lost.intersection(chunks.chunks_of(slice(start, stop))):
                damaged.append(date)
        return values, damaged


class ResultStore:
    """The rows that the `manifest` vouches for."""

    def __init__(self, folder: Location, manifest: Manifest) -> None:
        self.folder, self.place, self.manifest = folder, folder / RESULTS, manifest
        self.groups: Groups = manifest.groups
        self.given = [name for group in GIVEN for name in self.groups[group]]
        self.damaged_inputs: set[str] = set()  # dates
        if manifest.format_version < FORMAT_VERSION:
            self.ledger = legacy.ledger_of(self.place, self.groups, manifest.attributes, self.size)
        else:
            self.ledger = Ledger(self.groups)
            self.ledger.follow(self.place)

    @property
    def size(self) -> int:
        return self.manifest.quotes

    @property
    def dates(self) -> list[str]:
        return sorted(date for date, rows in self.ledger.rows.items() if rows.stop <= self.size)

    @property
    def columns(self) -> list[str]:
        return [name for columns in self.groups.values() for name in columns]

    def status(self, date: str) -> Status:
        if date in self.ledger.checksums[self.groups[PRICED][0]]:
            return Status.DONE
        return Status.FAILED if date in self.manifest.failures else Status.PENDING

    def with_status(self, status: Status) -> list[str]:
        return [date for date in self.dates if self.status(date) == status]

    def has_inputs(self, date: str) -> bool:
        return date not in self.damaged_inputs and self.ledger.has(date, self.given)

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

    def rows(self, dates: Sequence[str], names: Iterable[str] | None = None) -> StoredRows:
        """The columns of consecutive dates. Forecasts are blank on dates that are not done."""
        rows, status = self.ledger.rows, np.array(list(map(self.status, dates)), np.int8)
        offsets = [*(rows[date].start for date in dates), rows[dates[-1]].stop if dates else 0]
        done = np.where(status == Status.DONE, dates, "").tolist()
        forecasts = {name for group in self.forecasts for name in self.groups[group]}
        checksums = {
            name: list(map(self.ledger.checksums[name].get, done if name in forecasts else dates))
            for name in (self.columns if names is None else names)
        }
        return StoredRows(self.place, list(dates), np.array(offsets), status, checksums)

    @property
    def forecasts(self) -> list[str]:
        """The groups of the bands that build on the bounds."""
        return [name for name in self.groups if name in BANDS and BANDS[name].role == "forecast"]

    def damage(self) -> list[tuple[str, str]]:
        """The dates and columns that do not match their checksums. It reads all of them."""
        blocks = [self.rows(block) for block in self.blocks(self.dates)]
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            return [pair for found in pool.map(StoredRows.damage, blocks) for pair in found]

    def missing_chunks(self) -> list[tuple[str, str]]:
        """The damage that shows in a listing of the files."""
        present, whole = self.place.files(), self.rows(self.dates)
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

    def invalidate(self, damage: Iterable[tuple[str, str]]) -> set[str]:
        """Stop trusting these (date, column) pairs, and return the dates that are no longer done.

        A damaged input is noted for repair. Any other column's group is forgotten on that date.
        """
        done = self.with_status(Status.DONE)
        for date, column in damage:
            if column in self.given:
                self.damaged_inputs.add(date)
            else:
                self.ledger.forget(date, next(g for g in self.groups.values() if column in g))
        return {date for date in done if self.status(date) != Status.DONE}

    def unmarked(self) -> set[str]:
        """The dates that are done, but that the array `status` does not mark as done."""
        found = set[str]()
        for dates in self.blocks(self.with_status(Status.DONE)):
            start, stop = self.ledger.rows[dates[0]].start, self.ledger.rows[dates[-1]].stop
            marks = chunks.read_rows(self.place, "status", slice(start, stop))
            offsets = [self.ledger.rows[date].start - start for date in dates]
            is_wrong = np.logical_or.reduceat(marks != Status.DONE, offsets)
            found.update(itertools.compress(dates, is_wrong))
        return found

    def is_contiguous(self) -> bool:
        """Whether the ledger accounts for each row, and for its inputs."""
        dates, columns = self.dates, [self.groups[group][0] for group in GIVEN]
        has_inputs = all(self.ledger.has(date, columns) for date in dates)
        return has_inputs and sum(map(self.count, dates)) == self.size

    def publish(self) -> None:
        """Write the metadata for plain xarray."""
        attrs = self.manifest.attributes
        files = chunks.metadata(variables_of(self.groups, attrs), self.size, attrs)
        update_files(files | Ledger.metadata(), self.place)

    def remove_surplus(self) -> None:
        """Blank the rows beyond `size`, and remove their checksums."""
        self.ledger.remove_after(self.manifest.last_date or "")
        self.ledger.save(self.place)
        last, rest = divmod(self.size, chunks.CHUNK_ROWS)
        surplus = [n for n in self.place.files() if "/c/" in n and n.split("/")[-1].isdigit()]
        surplus = [name for name in surplus if int(name.split("/")[-1]) >= last + bool(rest)]
        for_each(self.place, lambda name: (self.place / name).remove_file(), surplus)
        blanks = {k: chunks.blank(k, -rest % chunks.CHUNK_ROWS) for k in (*self.columns, *STATUS)}
        write_rows(self.place, [(self.size, blanks)])


def write_rows(store: Location, patches: Iterable[tuple[int, Columns]]) -> None:
    """Write raw columns, each from its first row on. A chunk's other rows stay as they are."""
    pieces: dict[tuple[str, int], list[tuple[int, NDArray[Any]]]] = defaultdict(list)
    for start, columns in patches:
        for name, values in columns.items():
            for number in chunks.chunks_of(slice(start, start + values.size)):
                first = number * chunks.CHUNK_ROWS
                within = values[max(first - start, 0) : first + chunks.CHUNK_ROWS - start]
                if within.size:
                    pieces[name, number].append((max(start - first, 0), within))

    def write(key: tuple[str, int]) -> None:
        is_whole = sum(values.size for _, values in pieces[key]) == chunks.CHUNK_ROWS
        blank = chunks.blank(key[0], chunks.CHUNK_ROWS)
        chunk = blank if is_whole else chunks.read_chunk(store, *key)
        for offset, values in pieces[key]:
            chunk[offset : offset + values.size] = values
        chunks.write_chunk(store, *key, chunk)

    for_each(store, write, [key for key in pieces if key[0] not in STATUS])
    for_each(store, write, [key for key in pieces if key[0] in STATUS])
