"""What the readers of the index, the rates and the dividends share."""

import calendar
from collections.abc import Mapping

import numpy as np
import pandas as pd

from backtest.errors import InputError
from backtest.market import dates
from backtest.market.reading import Reading, drop
from backtest.market.symbols import Underlying
from backtest.market.table import Table


def dated(table: Table, values: Mapping[str, pd.Series], reading: Reading) -> pd.DataFrame:
    """The values under their dates, without the rows that have none."""
    column = table.used["date"]
    days = dates.dates(table, column, dates.day_first(table, column))
    frame = pd.DataFrame({"date": days, **values})
    empty = frame[list(values)].isna().all(axis=1)
    frame = drop(frame[days.notna() | ~empty], empty, "no value", reading.dropped)
    if (bad := frame["date"].isna()).any():
        table.refuse(column, bad, "but the row has values. Fill in its date.")
    if frame.empty:
        raise InputError(f"{table.name} has no row with a value. Check its columns.")
    weekdays = np.bincount(frame["date"].dt.day_of_week, minlength=7)
    if weekdays[calendar.SUNDAY] > 3 + 5 * weekdays[calendar.FRIDAY] and weekdays[calendar.MONDAY]:
        problem = "a Sunday, and there are hardly any Fridays. Write the exchange's own dates."
        table.refuse(column, frame["date"].dt.day_of_week == calendar.SUNDAY, problem)
    return frame


def of_one_underlying(table: Table, underlying: Underlying, reading: Reading) -> Table:
    if column := table.used.get("underlying"):
        other = underlying.others(table, column)
        return table.holding(drop(table.cells, other, "another underlying", reading.dropped))
    return table


def known_next_month(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    reading.note("A row averages its month, so it counts from the first day of the next.")
    reading.valid_days = 31
    return frame.assign(date=(frame["date"] + pd.offsets.MonthBegin()).astype("datetime64[s]"))
