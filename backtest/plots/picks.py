"""Which of a run's quotes a plot shows."""

import datetime as dt
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from backtest.analysis.groups import first_rows
from backtest.errors import InputError

if TYPE_CHECKING:
    from backtest.store.folder import Run

Day: TypeAlias = str | dt.date | np.datetime64 | None


def priced(run: "Run", date: Day = None) -> pd.DataFrame:
    """The quotes that are done; with `date`, those of the nearest date."""
    results = run.results
    rows = results["price"].notnull().to_numpy()
    if not rows.any():
        raise InputError("The run has priced no quote yet, so there is nothing to plot.")
    if date is not None:
        dates = results["date"].to_numpy()
        rows = rows & (dates == dates[rows][nearest(dates[rows], date)])
    table = pd.DataFrame(
        {name: column.to_numpy() for name, column in results.variables.items()}, copy=False
    )
    return table if rows.all() else table[rows]


def nearest(dates: np.ndarray, date: Day) -> int:
    """The last date stands for None."""
    try:
        wanted = dates[-1] if date is None else pd.Timestamp(date).to_datetime64()
    except ValueError as error:
        raise InputError(f"date is {date!r}, which is not a date. Write YYYY-MM-DD.") from error
    return int(np.abs(dates - wanted).argmin())


def central(quotes: pd.DataFrame, years: float = 1.0) -> pd.DataFrame:
    """For each date, the quote nearest the money on the expiry nearest to `years`. Calls first."""
    order = np.lexsort(
        (
            (quotes["kind"] == "put").to_numpy(),
            (quotes["strike"] - quotes["spot"]).abs(),
            np.abs(np.log(quotes["maturity"] / years)),
            quotes["date"],
        )
    )
    return quotes.iloc[order[first_rows(quotes["date"].to_numpy()[order])]]
