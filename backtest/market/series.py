"""What the readers of the index, the rates and the dividends share."""

import calendar
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from backtest.errors import MAX_RATE, InputError
from backtest.market import cells, dates
from backtest.market.reading import Reading, drop
from backtest.market.symbols import Underlying
from backtest.market.table import Table

_LOW_PERCENT = 0.1  # a typical value above this is as likely a low percentage as a high fraction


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


def fractions(
    table: Table, column: str, reading: Reading, percent_from: float = MAX_RATE
) -> pd.Series:
    """A rate or a yield. It is percent if it says so, or if much of it is above `percent_from`."""
    values = cells.numbers(table, column, suffix="%")
    percent, size = table.form.percent, values.abs()
    if percent is None:
        signs = (
            values.dtype != table.cells[column].dtype
            and cells.words(table, column).str.endswith("%").any()
        )
        said = signs or re.search("pct|percent", column)
        percent = bool(said or (size >= percent_from).sum() > size.count() / 10)
        # Percentages near 0 come with two decimals. Fractions that coarse would hardly ever change.
        coarse = (
            np.allclose(values.dropna(), values.dropna().round(2), rtol=0) and values.nunique() > 3
        )
        if not percent and (coarse or size.median() > _LOW_PERCENT or size.max() >= MAX_RATE):
            key = table.key("percent")
            problem = f"which may be percent or a fraction. Set {key} to true or false."
            table.refuse(column, size == size.max(), problem)
    reading.note(f"{column!r} is {'in percent' if percent else 'a fraction'}.")
    values = values / 100 if percent else values
    if (bad := values.abs() >= MAX_RATE).any():
        table.refuse(column, bad, f"which is {MAX_RATE:.0%} a year or more. Mend the cell.")
    return values
