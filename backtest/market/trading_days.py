"""Day numbers, spans and monthly expiries, for arrays of `datetime64[s]`."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from backtest.arrays import Bools, Ints
from backtest.market.calendars import DAY, Days


def day_numbers(days: NDArray[Any]) -> Ints:
    return days.view(np.int64) // DAY


def span(dates: pd.Series) -> str:
    return f"{dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}"


def near_third_friday(days: Days, offsets: tuple[int, ...]) -> Bools:
    """Whether a day lies one of these numbers of days after its month's third Friday."""
    codes, numbers = pd.factorize(day_numbers(days.astype("datetime64[s]", copy=False)))
    distinct = numbers.clip(-99_999, 99_999).view("datetime64[D]")
    third = np.busday_offset(distinct.astype("datetime64[M]"), 2, roll="forward", weekmask="Fri")
    return np.isin((distinct - third).astype(int), offsets)[codes]
