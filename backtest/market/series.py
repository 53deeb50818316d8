"""What the readers of the index, the rates and the dividends share."""

from collections.abc import Mapping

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
    return frame


def of_one_underlying(table: Table, underlying: Underlying, reading: Reading) -> Table:
    if column := table.used.get("underlying"):
        other = underlying.others(table, column)
        return table.holding(drop(table.cells, other, "another underlying", reading.dropped))
    return table


def known_after_period(frame: pd.DataFrame, months: int, reading: Reading) -> pd.DataFrame:
    """Date each row on the first day after its month, quarter or other such part of the year."""
    reading.valid_days = max(reading.valid_days, 31 * months)
    number = frame["date"].to_numpy("datetime64[M]").astype(int)
    after = (number // months + 1) * months
    return frame.assign(date=after.astype("datetime64[M]").astype("datetime64[s]"))
