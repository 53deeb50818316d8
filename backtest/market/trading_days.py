"""Days of the week, settlement days and monthly expiries, for arrays of `datetime64[s]`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from dateutil.easter import easter
from numpy.typing import NDArray

from backtest.arrays import Bools, Ints

Days = NDArray[np.datetime64]

_GOOD_FRIDAYS = np.array([easter(year) for year in range(1800, 2201)], "datetime64[D]") - 2
_TRADING = np.busdaycalendar(holidays=_GOOD_FRIDAYS)


def day_numbers(days: NDArray[Any]) -> Ints:
    return days.view(np.int64) // 86_400


def span(dates: pd.Series) -> str:
    return f"{dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}"


def is_weekend(days: Days) -> Bools:
    return _each(days, lambda days: ~np.is_busday(days))


def last_trading_days(days: Days) -> Days:
    """A weekend's day becomes the Friday before, or the Thursday before Good Friday."""

    def roll(days: Days) -> Days:
        rolled = np.busday_offset(days, 0, roll="backward", busdaycal=_TRADING)
        return np.where(np.is_busday(days), days, rolled).astype("datetime64[s]")

    return _each(days, roll)


def is_monthly_expiry(days: Days) -> Bools:
    """The month's third Friday, or the day before it, as when that is a holiday."""

    def test(days: Days) -> Bools:
        third = np.busday_offset(days.astype("datetime64[M]"), 2, roll="forward", weekmask="Fri")
        return (days == third) | (days == third - 1)

    return _each(days, test)


def _each(days: Days, function: Callable[[Days], NDArray[Any]]) -> NDArray[Any]:
    """Apply a function to the few distinct days."""
    codes, distinct = pd.factorize(days.view(np.int64))
    return function(distinct.view("datetime64[s]").astype("datetime64[D]"))[codes]
