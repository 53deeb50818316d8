"""`results.zarr`: one row a quote, in order of date. The run's own process is its only writer.

zarr reads a missing chunk as fill values, so each row carries a checksum of its inputs and one of
its outputs. A date is done only if all its rows are marked so, and match their checksums.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from numpy.typing import NDArray

from backtest.arrays import Bools, Floats
from backtest.study.checksums import row_checksums
from backtest.study.location import Location, publish
from backtest.study.variables import (
    CHECKSUMS,
    GIVEN,
    LABELS,
    OUTPUTS,
    VARIABLES,
    Status,
    attributes,
    further_outputs,
)

_CHUNK = 16_384
_DAYS = "datetime64[D]"
_TYPES = {"status": "int8", "date": "int32", "expiry": "int32", "kind": "object"}  # or float64
_TYPES |= dict.fromkeys(CHECKSUMS, "uint64")
_UNREADABLE = (FileNotFoundError, ValueError, KeyError, RuntimeError)


class Results:
    """The store's arrays, in memory. Dates are days since 1970."""

    def __init__(self, attrs: dict[str, Any], column: Callable[[str], NDArray[Any]]) -> None:
        further = further_outputs(attrs["further_levels"])
        self._attrs, self._outputs, self._variables = attrs, OUTPUTS | further, VARIABLES | further
        # The status comes first, since a running writer marks it last.
        self.columns = {name: column(name) for name in _TYPES | self._variables}
        self._unsaved: set[int] = set()

    def __len__(self) -> int:
        return self.columns["status"].size

    @classmethod
    def pending(cls, quotes: pd.DataFrame, attrs: dict[str, Any]) -> "Results":
        results = cls(attrs, lambda name: _blank(name, len(quotes)))
        for name in GIVEN:
            results.columns[name][:] = quotes[name].to_numpy(
                _DAYS if name in ("date", "expiry") else None
            )
        results.columns["input_checksum"] = _input_checksums(results.columns)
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
        return _input_checksums(self.columns) == self.columns["input_checksum"]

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
        checksums = {k: ("quote", self.columns[k], attributes(v)) for k, v in CHECKSUMS.items()}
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
        """Write the chunks that have changed. The status goes last."""

        def write(name: str) -> None:
            array = zarr.open_array((store / name).address, mode="r+", zarr_format=3)
            for chunk in self._unsaved:
                rows = slice(chunk * _CHUNK, (chunk + 1) * _CHUNK)
                array.with_config({"write_empty_chunks": True})[rows] = self.columns[name][rows]

        if self._unsaved:
            with ThreadPoolExecutor(8) as pool:  # for the latency of S3
                list(pool.map(write, [*self._outputs, "output_checksum"]))
            write("status")
            self._unsaved.clear()

    def _output_checksums(self, rows: slice) -> NDArray[np.uint64]:
        seed = self.columns["input_checksum"][rows]
        return row_checksums((self.columns[name][rows] for name in self._outputs), seed)


def _input_checksums(columns: dict[str, NDArray[Any]]) -> NDArray[np.uint64]:
    kind = (columns["kind"] == "call") + 2 * (columns["kind"] == "put")
    given = (kind if name == "kind" else columns[name] for name in GIVEN)
    return row_checksums(given, np.ones(kind.size, np.uint64))


def _blank(name: str, count: int) -> NDArray[Any]:
    return np.zeros(count, _TYPES[name]) if name in _TYPES else np.full(count, np.nan)


def _salvage(store: Location, name: str) -> NDArray[Any]:
    """One array, with blanks for the chunks that cannot be decoded; empty if it is gone."""
    try:
        array = zarr.open_array((store / name).address, mode="r", zarr_format=3)
    except _UNREADABLE:
        return _blank(name, 0)
    values = _blank(name, array.shape[0])

    def read(rows: slice) -> bool:
        try:
            values[rows] = array[rows]
        except _UNREADABLE:
            return False
        return True

    if not read(slice(None)):
        for start in range(0, values.size, _CHUNK):
            read(slice(start, start + _CHUNK))
    return values
