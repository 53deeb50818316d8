"""Checksums of what a table says up to a date, whatever the form or order of its files."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from backtest.blocks import day_names, first_rows
from backtest.store.row_checksums import row_checksums


def date_checksums(table: pd.DataFrame, names: Iterable[str] | None = None) -> dict[str, int]:
    """For rows in order of date."""
    if table.empty:
        return {}
    columns = (_as_numbers(table[name]) for name in names or table)
    each, starts = row_checksums(columns, np.ones(len(table), np.uint64)), first_rows(table["date"])
    dates = day_names(table["date"].to_numpy()[starts])
    return dict(zip(dates, np.add.reduceat(each, starts).tolist(), strict=True))


def up_to(last_date: str, checksums: Mapping[str, int]) -> str:
    return f"{sum(value for date, value in checksums.items() if date <= last_date) % 2**64:016x}"


def _as_numbers(column: pd.Series) -> NDArray[Any]:
    if column.name == "kind":
        return np.asarray(column == "put")
    return column.to_numpy("datetime64[D]" if column.dtype.kind == "M" else float)
