"""Dividend yields: `date dividend`, each under the date on which it was first known."""

import pandas as pd

from backtest.market import cells, dates
from backtest.market.forms import DividendsForm
from backtest.market.parts import Part, open_parts, whole
from backtest.market.reading import Reading
from backtest.market.series import dated, fractions, known_next_month, of_one_underlying
from backtest.market.sources import Source
from backtest.market.symbols import Underlying

_SHILLER = (("sp500", "dividend"), ("s_p_500", "dividend"), ("p", "d"))  # price and dividend


def read_dividends(source: Source, form: DividendsForm) -> Reading:
    reading, underlying, frames = Reading(), Underlying(form), []
    for part in open_parts(source, form):
        head = part.head
        _ = dates.find_date(head) or head.lacks("date")
        if pair := next((pair for pair in _SHILLER if set(pair) <= set(head.cells)), None):
            frames.append(_shiller(part, *pair, reading))
            continue
        head.find("underlying")
        column = head.need("dividend", "yield", "rate")
        table = of_one_underlying(whole(part, ["date", "underlying"]), underlying, reading)
        reading.found(
            "OptionMetrics dividend yields" if "secid" in head.cells else "plain table", table
        )
        frames.append(dated(table, {"dividend": fractions(table, column, reading)}, reading))
    underlying.confirm()
    reading.table = reading.settle(frames, head.name, ["date"])
    return reading


def _shiller(part: Part, price_column: str, paid_column: str, reading: Reading) -> pd.DataFrame:
    part.head.use("price", price_column)
    part.head.use("dividend", paid_column)
    table = whole(part, ["date"])
    reading.found("Shiller's monthly table", table)
    reading.note("The yield is the year's dividend over the price.")

    def first_days(words: pd.Series) -> pd.Series:  # his workbook writes October 1871 as 1871.1
        months = words.str.replace(r"^(\d{4})[.,]1$", r"\1.10", regex=True)
        return months.str.replace(r"^(\d{4})[.,](\d\d)$", r"\1-\2-01", regex=True)

    date = table.used["date"]
    table = table.holding(
        table.cells.assign(**{date: cells.converted(table, date, first_days, "")})
    )
    paid, price = cells.numbers(table, paid_column), cells.numbers(table, price_column)
    months = dated(table, {"dividend": (paid / price).where((paid > 0) & (price > 0))}, reading)
    return known_next_month(months, reading)
