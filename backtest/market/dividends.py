"""Dividend yields: `date dividend`, each under the date on which it was first known."""

import pandas as pd

from backtest.market import cells
from backtest.market.files import DATE_NAMES, Source, open_table


def read_dividends(source: Source) -> pd.DataFrame:
    """A plain table, or Robert Shiller's monthly prices and dividends."""
    table = open_table(source, "dividends")
    date, dividend = table.need(*DATE_NAMES), table.need("dividend")
    if not table.find("sp500"):
        return cells.dated(table, date, {"dividend": cells.fractions(table, dividend)})

    paid, price = cells.numbers(table, dividend), cells.numbers(table, "sp500")
    months = cells.dated(table, date, {"dividend": (paid / price).where((paid > 0) & (price > 0))})
    # A row averages its month, so it is known when the next begins.
    return months.assign(date=(months["date"] + pd.offsets.MonthBegin()).astype("datetime64[s]"))
