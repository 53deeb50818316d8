"""The maturity and the market of contracts that a date's quotes do not include."""

import numpy as np
import pandas as pd

from backtest.market.calendars import Calendar
from backtest.market.times_of_day import maturities


def with_maturity(
    contracts: pd.DataFrame, quoted: pd.DataFrame, calendar: Calendar
) -> pd.DataFrame:
    """Where times of day count, a contract has those of the nearest quoted expiry."""
    plain = maturities(quoted, calendar)
    part_of_a_day = (quoted["maturity"] - plain).groupby(plain).first()
    maturity = maturities(contracts, calendar)
    nearest = part_of_a_day.reindex(maturity, method="nearest").to_numpy()
    return contracts.assign(maturity=maturity + nearest)


def with_market(contracts: pd.DataFrame, quoted: pd.DataFrame) -> pd.DataFrame:
    """With the date's spot, variance, rate and dividend yield, which are flat beyond its expiries.

    Between the expiries the log of the forward is linear, since a short one's yield can be vast.
    """
    expiries = quoted.groupby("maturity")[["spot", "variance", "rate", "dividend"]].median()
    state = {k: np.interp(contracts["maturity"], expiries.index, expiries[k]) for k in expiries}
    within = contracts["maturity"].clip(expiries.index[0], expiries.index[-1])
    paid = np.interp(within, expiries.index, expiries.index * expiries["dividend"])
    state["dividend"] = paid / within.to_numpy()
    return contracts.assign(**state)
