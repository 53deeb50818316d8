"""Which dates' option prices a date may use, and the implied forwards that follow from them."""

import numpy as np
import pandas as pd

from backtest.errors import InputError
from backtest.models.state import DAYS_PER_YEAR, on_curve

Yields = dict[str, list[list[float]]]  # by date: the maturities, and the dividend yield at each


def first_unknown_dates(dates: list[str], index_dates: list[str], lag: int) -> dict[str, str]:
    """For each date of quotes, the first that is fewer than `lag` trading dates old on it.

    A trading date is one that has quotes or a value of the index.
    """
    trading = np.union1d(dates, np.array(index_dates, str))
    first = trading[np.maximum(trading.searchsorted(dates) - lag + 1, 0)].tolist()
    if lag > 1 and dates and first[-1] <= dates[0]:
        span = np.ptp(trading.searchsorted(dates))
        raise InputError(
            f"data.quote_lag is {lag}, but the last quotes ({dates[-1]}) are only {span} trading "
            f"dates after the first ({dates[0]}). Give a shorter lag, or quotes of more dates."
        )
    return dict(zip(dates, first, strict=True))


def earlier_yields(
    quotes: pd.DataFrame, implied: pd.Series, before: Yields
) -> tuple[pd.Series, Yields]:
    """Each quote's yield from those `implied` on the last known date, and what later quotes need.

    The log of the forward is linear between that date's expiries. Beyond them the yield is flat.
    """
    by_date, found = dict(before), np.full(len(quotes), np.nan)
    medians = implied.groupby([quotes["date"], quotes["maturity"]]).median().dropna()
    for date, curve in medians.groupby("date"):
        by_date[f"{date:%Y-%m-%d}"] = [curve.index.get_level_values(1).tolist(), curve.tolist()]
    dates, last = np.array(list(by_date), "datetime64[D]"), -1
    curves, maturity = list(by_date.values()), quotes["maturity"].to_numpy()
    for (date, known_before), rows in quotes.groupby(["date", "known_before"]).indices.items():
        if (last := dates.searchsorted(np.datetime64(known_before)) - 1) >= 0:
            maturities, yields = np.array(curves[last])
            age = (date - pd.Timestamp(dates[last])).days / DAYS_PER_YEAR
            found[rows] = on_curve(maturity[rows] + age, maturities, yields)
    return pd.Series(found, quotes.index), dict(list(by_date.items())[max(last, 0) :])
