"""Day numbers, spans and the last known value, for dates of `datetime64[s]`."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from backtest.arrays import Ints
from backtest.market.calendars import DAY


def day_numbers(days: NDArray[Any]) -> Ints:
    return days.view(np.int64) // DAY


def span(dates: pd.Series) -> str:
    return f"{dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}"


def last_known(series: pd.Series, dates: pd.Series, stale_days: int) -> pd.Series:
    """The value on or before each date, unless it is older than `stale_days`."""
    found = series.dropna().reindex(dates, method="ffill", tolerance=pd.Timedelta(days=stale_days))
    return found.set_axis(dates.index)
