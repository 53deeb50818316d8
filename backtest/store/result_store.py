"""`results.zarr`: one row a quote, in order of date. The run's own process is its only writer.

zarr reads a missing chunk as fill values, so each row carries a checksum of its inputs and one of
its outputs. A date is done only if all its rows are marked so, and match their checksums.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from numpy.typing import NDArray

from backtest.arrays import Bools, Floats
from backtest.store.location import UNREADABLE, Location, publish
from backtest.store.row_checksums import row_checksums
from backtest.variables import (
    CHECKSUMS,
    LABELS,
    STATUS,
    Declared,
    Status,
    attributes,
)

_CHUNK = 16_384
_DAYS = "datetime64[D]"
_TYPES = {"status": "int8", "date": "int32", "expiry": "int32", "kind": "object"}  # or float64
_TYPES |= dict.fromkeys(CHECKSUMS, "uint64")


class Results:
    """The store's arrays, in memory. Dates are days since 1970."""

    def __init__(self, attrs: dict[str, Any], column: Callable[[str], NDArray[Any]]) -> None:
        self._attrs, (self.given, self._outputs, self._adapted) = attrs, Declared.by(attrs)
        self._variables = self.given | self._outputs | self._adapted | STATUS
        self._checksums = {
            k: v for k, v in CHECKSUMS.items() if self._adapted or "adapted" not in k
        }
        # The status comes first, since a running writer marks it last.
        self.columns = {name: column(name) for name in STATUS | self._checksums | self._variables}
        self._unsaved: set[int] = set()

    def __len__(self) -> int:
        return self.columns["status"].size

    @classmethod
    def pending(cls, quotes: pd.DataFrame, attrs: dict[str, Any]) -> "Results":
        results = cls(attrs, lambda name: _blank(name, len(quotes)))
        for name in results.given:
            results.columns[name][:] = quotes[name].to_numpy(
                _DAYS if name in ("date", "expiry") else None
            )
        results.columns["input_checksum"] = results._input_checksums()
        return results

    @classmethod
    def read(cls, store: Location, attrs: dict[str, Any]) -> "Results":
        """Whatever can be read. While a store grows, its arrays differ in length."""
        results = cls(attrs, partial(_salvage, store))
        count = min((column.size for column in results.columns.values() if column.size), default=0)
        for name, column in results.columns.items():
            results.columns[name] = column[:count] if column.size else _blank(name, count)
        return results

    def intact(self) -> Bools:
        """Which rows have the labels and inputs that were written."""
        return self._input_checksums() == self.columns["input_checksum"]

    @cached_property
    def dates(self) -> dict[str, slice]:
        days, starts, counts = np.unique(
            self.columns["date"], return_index=True, return_counts=True
        )
        rows = (slice(start, end) for start, end in zip(starts, starts + counts, strict=True))
        return dict(zip(days.astype(_DAYS).astype(str).tolist(), rows, strict=True))

    def with_status(self, status: Status) -> list[str]:
        marks = self.columns["status"]
        return [date for date, rows in self.dates.items() if marks[rows.start] == status]

    def forget_damaged(self) -> list[str]:
        """Make pending each date that is not whole, and return those that were marked as done."""
        status = self.columns["status"]
        matches = self._output_checksums(slice(None)) == self.columns["output_checksum"]
        done, damaged = status == Status.DONE, []
        for date, rows in self.dates.items():
            if (done[rows] & matches[rows]).all() or (status[rows] == Status.FAILED).all():
                continue
            if done[rows].any():
                damaged.append(date)
            self.set(date, Status.PENDING)
        return damaged

    def set_adapted(self, values: dict[str, Floats]) -> None:
        self.columns |= {name: values[name] for name in self._adapted}
        self.columns["adapted_checksum"] = self._adapted_checksums()

    def forget_stale_adapted(self) -> int:
        """Blank the adapted band where it is not whole. Returns how many priced quotes lack it."""
        if not self._adapted:
            return 0
        stale = self._adapted_checksums() != self.columns["adapted_checksum"]
        for name in self._adapted:
            self.columns[name][stale] = np.nan
        return int((stale & (self.columns["status"] == Status.DONE)).sum())

    def set(self, date: str, status: Status, outputs: dict[str, Floats] | None = None) -> None:
        rows = self.dates[date]
        for name in self._outputs:
            self.columns[name][rows] = outputs[name] if outputs else np.nan
        self.columns["output_checksum"][rows] = self._output_checksums(rows) if outputs else 0
        self.columns["status"][rows] = status
        self._unsaved.update(range(rows.start // _CHUNK, (rows.stop - 1) // _CHUNK + 1))

    def dataset(self) -> xr.Dataset:
        """As users see it, without the checksums."""
        columns = self.columns | {
            name: self.columns[name].astype(_DAYS).astype("datetime64[ns]")
            for name in ("date", "expiry")
        }
        variables = {
            name: ("quote", columns[name], attributes(v)) for name, v in self._variables.items()
        }
        return xr.Dataset(variables, attrs=self._attrs).set_coords(list(LABELS))

    def publish(self, store: Location) -> None:
        """Write everything."""
        checksums = {
            k: ("quote", self.columns[k], attributes(v)) for k, v in self._checksums.items()
        }
        encoding: dict[str, dict[str, object]] = {
            name: {"chunks": (_CHUNK,)} for name in self.columns
        }
        for name, column in self.columns.items():
            if column.dtype == float:
                encoding[name]["fill_value"] = np.nan
            elif column.dtype == np.int32:
                encoding[name] |= {"units": "days since 1970-01-01", "dtype": "int32"}
        publish(self.dataset().assign(checksums), store, encoding)
        self._unsaved.clear()

    def save(self, store: Location) -> None:
        """Write the chunks of outputs that have changed. The status goes last."""
        if self._unsaved:
            for names in ([*self._outputs, "output_checksum"], ["status"]):
                self._write(store, names, self._unsaved)
            self._unsaved.clear()

    def save_adapted(self, store: Location) -> None:
        self._write(store, [*self._adapted, "adapted_checksum"], range(-(-len(self) // _CHUNK)))

    def _write(self, store: Location, names: list[str], chunks: Iterable[int]) -> None:
        def write(name: str) -> None:
            array = zarr.open_array((store / name).address, mode="r+", zarr_format=3)
            for chunk in chunks:
                rows = slice(chunk * _CHUNK, (chunk + 1) * _CHUNK)
                array.with_config({"write_empty_chunks": True})[rows] = self.columns[name][rows]

        with ThreadPoolExecutor(8) as pool:  # for the latency of S3
            list(pool.map(write, names))

    def _output_checksums(self, rows: slice) -> NDArray[np.uint64]:
        seed = self.columns["input_checksum"][rows]
        return row_checksums((self.columns[name][rows] for name in self._outputs), seed)

    def _adapted_checksums(self) -> NDArray[np.uint64]:
        seed = self.columns["output_checksum"]
        return row_checksums((self.columns[name] for name in self._adapted), seed)

    def _input_checksums(self) -> NDArray[np.uint64]:
        kind = (self.columns["kind"] == "call") + 2 * (self.columns["kind"] == "put")
        given = (kind if name == "kind" else self.columns[name] for name in self.given)
        return row_checksums(given, np.ones(kind.size, np.uint64))


def _blank(name: str, count: int) -> NDArray[Any]:
    return np.zeros(count, _TYPES[name]) if name in _TYPES else np.full(count, np.nan)


def _salvage(store: Location, name: str) -> NDArray[Any]:
    """One array, with blanks for the chunks that cannot be decoded; empty if it is gone."""
    try:
        array = zarr.open_array((store / name).address, mode="r", zarr_format=3)
    except UNREADABLE:
        return _blank(name, 0)
    values = _blank(name, array.shape[0])

    def read(rows: slice) -> bool:
        try:
            values[rows] = array[rows]
        except UNREADABLE:
            return False
        return True

    if not read(slice(None)):
        for start in range(0, values.size, _CHUNK):
            read(slice(start, start + _CHUNK))
    return values
