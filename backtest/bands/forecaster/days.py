"""A table of quotes as the forecasts see it: date by date, in a sample, and as saved records."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, get_type_hints

import numpy as np

from backtest.arrays import Columns, Complexes, Floats, Ints
from backtest.blocks import date_rows, first_rows
from backtest.market.calendars import Calendar
from backtest.market.trading_days import day_numbers
from backtest.models.state import Chain

Record = TypeVar("Record")

SAMPLE = 512  # quotes a date
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Day:
    """The quotes of one date. Its prices are in `Prices`, which a forecast never sees."""

    number: int  # of days since 1970
    known_before: int  # it may use the prices of the dates before this one
    rows: slice  # in its table
    chain: Chain
    settlement: Ints  # in half days since 1970
    calendar: Calendar

    @property
    def contracts(self) -> Complexes:
        """A sortable key for each contract: settlement and kind, with the strike as `imag`."""
        return 2 * self.settlement + self.chain.put + 1j * self.chain.strike


class Prices(NamedTuple):
    bid: Floats
    ask: Floats

    @classmethod
    def of(cls, quotes: Columns, day: Day) -> "Prices":
        return cls(quotes["bid"][day.rows], quotes["ask"][day.rows])

    @property
    def mid(self) -> Floats:
        return (self.bid + self.ask) / 2

    @property
    def half_spread(self) -> Floats:
        return (self.ask - self.bid) / 2


def days_of(quotes: Columns, calendar: Calendar) -> Iterator[Day]:
    whole = Chain.of(quotes)
    numbers, known_before = day_numbers(quotes["date"]), day_numbers(quotes["known_before"])
    settlement = 2 * day_numbers(quotes["expiry"]) + ~quotes["morning"]
    for rows in date_rows(numbers):
        first = int(numbers[rows.start]), int(known_before[rows.start])
        yield Day(*first, rows, whole.take(rows), settlement[rows], calendar)


def sample_of(dates: np.ndarray) -> Ints:
    """At most `SAMPLE` rows of each date, evenly spaced, from a start that the date alone sets."""
    starts = first_rows(dates)
    counts, shifts = np.diff(starts, append=dates.size), day_numbers(dates[starts]) * _GOLDEN % 1
    rows = [
        start + ((np.arange(min(count, SAMPLE)) + shift) * max(count / SAMPLE, 1)).astype(int)
        for start, count, shift in zip(starts, counts, shifts, strict=True)
    ]
    return np.concatenate([np.zeros(0, int), *rows])


def packed(records: Sequence[Any], prefix: str = "") -> Columns:
    """Nested named tuples of arrays, as one flat array and one of shapes for each field."""
    columns: Columns = {}
    for name in records[0]._fields if records else ():
        values = [getattr(record, name) for record in records]
        if isinstance(values[0], tuple):
            columns |= packed(values, f"{prefix}{name}.")
        else:
            columns[prefix + name] = np.concatenate([np.ravel(value) for value in values])
            columns[f"{prefix}{name}:shape"] = np.array([np.shape(value) for value in values], int)
    return columns


def unpacked(kind: type[Record], columns: Columns, prefix: str = "") -> list[Record]:
    fields: list[list[Any]] = []
    for name, field in get_type_hints(kind).items() if columns else ():
        if (shapes := columns.get(f"{prefix}{name}:shape")) is None:
            fields.append(unpacked(field, columns, f"{prefix}{name}."))
        else:
            flat = np.split(columns[prefix + name], shapes.prod(axis=1).cumsum()[:-1])
            # Copies, since BLAS may round by an array's alignment.
            fields.append(
                [v.reshape(shape).copy()[()] for v, shape in zip(flat, shapes, strict=True)]
            )
    return [kind(*values) for values in zip(*fields, strict=True)]
