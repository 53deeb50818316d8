"""Is a rate or a yield a fraction, or in percent? Where that is not plain, the user is asked."""

import re

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from backtest.errors import MAX_RATE
from backtest.market import cells
from backtest.market.reading import Reading
from backtest.market.table import Table

_LOW_PERCENT = 0.1  # a typical value above this is as likely a low percentage as a high fraction
_JUMP = 30  # between neighbours in a series, a sign of mixed units


def fractions(
    table: Table,
    column: str,
    reading: Reading,
    percent_from: float = MAX_RATE,
    is_curve: bool = False,
) -> pd.Series:
    """The column is in percent if it says so, or if much of it is at least `percent_from`."""
    values = cells.numbers(table, column, suffix="%")
    written = table.cells[column]
    if not is_numeric_dtype(written):
        cash = written.astype(str).str.contains("[$€£]")
        if cash.any():
            table.refuse(column, cash, "which is an amount of money. Give a yearly yield.")
    if re.search(r"(^|_)(bps?|basis_points)($|_)", column):
        unit, divisor = "in basis points", 10_000
    elif _is_percent(table, column, values.abs(), percent_from, is_curve):
        unit, divisor = "in percent", 100
    else:
        unit, divisor = "a fraction", 1
    reading.note(f"{column!r} is {unit}.")
    if (bad := values.abs() >= MAX_RATE * divisor).any():
        table.refuse(column, bad, f"which is {MAX_RATE:.0%} a year or more. Fix the cell.")
    return values / divisor


def _is_percent(
    table: Table, column: str, size: pd.Series, percent_from: float, is_curve: bool
) -> bool:
    if table.form.percent is not None:
        return table.form.percent
    if (
        not is_numeric_dtype(table.cells[column])
        and cells.words(table, column).str.endswith("%").any()
    ):
        return True
    named, doubt = bool(re.search("pct|percent", column)), size == size.max()
    if (size >= percent_from).sum() > size.count() / 10:
        doubt = (size.shift() > _JUMP * size) & (size.shift() > 1) & (size > 0)
        doubt |= (size.shift(-1) > _JUMP * size) & (size.shift(-1) > 1) & (size > 0)
        if table.cells[table.used["date"]].duplicated().any() or not doubt.any():
            return True
    elif named:
        if table.unit == "line" or size.max() >= MAX_RATE:  # a sheet shows 0.05 as 5%
            return True
    else:
        # Percentages near 0 come with two decimals. Fractions that coarse would hardly ever change.
        coarse = np.allclose(size.dropna(), size.dropna().round(2), rtol=0) and size.nunique() > 3
        if not (is_curve or coarse or size.median() > _LOW_PERCENT or size.max() >= MAX_RATE):
            return False
    problem = f"which may be percent or a fraction. Set {table.key('percent')} to true or false."
    table.refuse(column, doubt, problem)
