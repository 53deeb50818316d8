"""The naive band: a contract's last implied volatility, plus or minus quantiles of such changes.

It uses no model. A band that scores worse has learnt less than yesterday's price knew.
"""

import numpy as np
import pandas as pd

from backtest.arrays import Floats
from backtest.formula.black_scholes import implied_volatilities, prices
from backtest.market.quotes import CONTRACT
from backtest.models.state import DAYS_PER_YEAR, Chain

_LONGEST_GAP = pd.Timedelta(days=7)
_TRAILING_WEEKS = 26
_MATURITY_DAYS = (30, 91, 365)  # volatilities of like maturity pool their changes
_FEWEST_IN_A_TAIL = 2


def with_naive_volatilities(quotes: pd.DataFrame, level: float) -> pd.DataFrame:
    """For quotes in order of date. A week's quantiles come from the weeks before it."""
    mid = (quotes["bid"] + quotes["ask"]).to_numpy() / 2
    known = quotes[["date", *CONTRACT]].assign(iv=implied_volatilities(Chain.of(quotes), mid))
    known["quoted"] = known["date"].where(known["iv"].notna())
    contract = known.groupby(CONTRACT, observed=True, sort=False).ngroup()
    last = known[["iv", "quoted"]].groupby(contract).ffill().groupby(contract).shift()
    previous = last["iv"].where(known["date"] - last["quoted"] <= _LONGEST_GAP).to_numpy()

    change = np.log(known["iv"].to_numpy() / previous)
    week = quotes["date"].dt.to_period("W").array.asi8
    bucket = np.searchsorted(_MATURITY_DAYS, quotes["maturity"] * DAYS_PER_YEAR - 0.5)
    steps = np.full((2, len(quotes)), np.nan)
    for number in np.unique(bucket):
        rows = np.flatnonzero(bucket == number)
        steps[:, rows] = _trailing_quantiles(change[rows], week[rows], (1 - level) / 2)
    lower, upper = previous * np.exp(steps)
    return quotes.assign(naive_lower_iv=lower, naive_upper_iv=upper)


def with_naive_prices(quotes: pd.DataFrame) -> pd.DataFrame:
    volatilities = quotes[["naive_lower_iv", "naive_upper_iv"]].to_numpy().T
    lower, upper = prices(Chain.of(quotes), volatilities)
    return quotes.assign(naive_lower=lower, naive_upper=upper)


def _trailing_quantiles(change: Floats, week: np.ndarray, tail: float) -> Floats:
    weeks, place = np.unique(week, return_inverse=True)
    starts, ends = np.searchsorted(week, [weeks - _TRAILING_WEEKS, weeks])
    found = np.full((2, weeks.size), np.nan)
    for n, (start, end) in enumerate(zip(starts, ends, strict=True)):
        past = change[start:end][~np.isnan(change[start:end])]
        if past.size * tail >= _FEWEST_IN_A_TAIL:
            found[:, n] = np.quantile(past, [tail, 1 - tail], method="weibull")  # for a new draw
    return found[:, place]
