"""Some columns of consecutive dates of `results.zarr`, with the checksums that they must have."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest.arrays import Columns, Ints
from backtest.store import chunks
from backtest.store.ledger import checksum
from backtest.store.location import REPAIR, Damaged, Location, for_each


@dataclass(frozen=True)
class Excerpt:
    """It is small, so it can travel to a worker, which then reads the store by itself."""

    store: Location
    dates: list[str]
    offsets: Ints  # of each date's first row in the store, and of the end
    status: NDArray[np.int8]
    checksums: dict[str, list[int | None]]  # None where the column is blank
    raw: Columns | None = None

    def fetched(self) -> "Excerpt":
        """With the data, for a worker that cannot see the store."""
        return replace(self, raw=self._checked()) if self.raw is None else self

    def read(self) -> Columns:
        raw = self.fetched().raw or {}
        columns = {name: chunks.from_raw(name, values) for name, values in raw.items()}
        return columns | {"status": np.repeat(self.status, np.diff(self.offsets))}

    def damage(self) -> list[tuple[str, str]]:
        """The dates and columns that do not match their checksums."""
        found = for_each(self.store, lambda name: self._column(name)[1], self.checksums)
        return [(d, name) for name, dates in zip(self.checksums, found, strict=True) for d in dates]

    def part(self, dates: slice) -> "Excerpt":
        checksums = {name: values[dates] for name, values in self.checksums.items()}
        offsets = self.offsets[dates.start : dates.stop + 1]
        return Excerpt(self.store, self.dates[dates], offsets, self.status[dates], checksums)

    def _checked(self) -> Columns:
        columns, found = {}, for_each(self.store, self._column, self.checksums)
        for name, (values, damaged) in zip(self.checksums, found, strict=True):
            if damaged:
                raise Damaged(
                    f"{self.store} is damaged, or has changed since it was opened: {name} on "
                    f"{damaged[0]} does not match its checksum. {REPAIR}"
                )
            columns[name] = values
        return columns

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
