"""Compare planned rows with the stored ones. A run's past may be repaired, but never changed."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from backtest.arrays import Columns
from backtest.store import chunks
from backtest.store.ledger import checksum
from backtest.store.result_store import ResultStore
from backtest.variables import LABELS

_ROUNDING = 1e-9  # estimates differ in their last digits between machines


class ChangedPast(Exception):
    """The message names the first difference."""


class Repairs(NamedTuple):
    columns: dict[str, list[str]]  # to write, by stored date
    in_doubt: set[str]  # the dates whose stored results may rest on other inputs


def reconcile(
    store: ResultStore, rows: Mapping[str, slice], planned: Columns, may_differ: Collection[str]
) -> Repairs:
    """`rows` are where the raw `planned` columns belong. Rows beyond the store's are ignored."""
    old = {date: own for date, own in rows.items() if own.start < store.size}
    repairs = Repairs({}, set())
    if not old:
        return repairs
    _check_rows(store, old)
    span = slice(old[min(old)].start, old[max(old)].stop)
    stored = {name: chunks.read_rows(store.place, name, span) for name in planned}
    for date, own in old.items():
        part = slice(own.start - span.start, own.stop - span.start)
        for name, column in planned.items():
            before, now = stored[name][part], column[part]
            recorded = store.ledger.checksums[name].get(date)
            is_damaged = name in store.damaged_inputs.get(date, ())
            is_intact, same = recorded == checksum(before) and not is_damaged, _same(before, now)
            if is_intact and same.all():
                continue
            if is_intact and name not in may_differ:
                raise ChangedPast(_difference(date, name, before[~same][0], now[~same][0]))
            repairs.columns.setdefault(date, []).append(name)
            is_new = name not in store.listed
            if not (is_new or same.all() or recorded == checksum(now)):
                repairs.in_doubt.add(date)
    return repairs


def _check_rows(store: ResultStore, planned: Mapping[str, slice]) -> None:
    start, stop = planned[min(planned)].start, planned[max(planned)].stop
    known = {
        date: store.ledger.rows[date] for date in store.dates if store.ledger.has(date, ["date"])
    }
    overlapping = {d for d, rows in known.items() if rows.start < stop and rows.stop > start}
    for date in sorted(overlapping | (planned.keys() & known.keys())):
        if known[date] != planned.get(date):
            inserted = [day for day in planned if day < date and day not in known]
            raise ChangedPast(f"other quotes are selected on {min([date, *inserted])}")


def _same(old: NDArray[Any], new: NDArray[Any]) -> NDArray[np.bool_]:
    same = old == new
    if old.dtype != float or same.all():
        return same
    return np.isclose(old, new, rtol=_ROUNDING, atol=0, equal_nan=True)


def _difference(date: str, name: str, before: float, now: float) -> str:
    if name in LABELS:
        return f"other quotes are selected on {date}"
    return f"{name} on {date} was {before:.10g} and is now {now:.10g}"
