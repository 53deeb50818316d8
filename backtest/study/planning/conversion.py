"""The paper's conversion of quotes to a market without dividends."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from backtest.formula.black_scholes import implied_volatilities, prices
from backtest.market.reading import drop
from backtest.models.state import Chain

UNCONVERTED = "no implied volatility to convert by (data.zero_dividend)"


def without_dividends(quotes: pd.DataFrame, dropped: Counter[str]) -> pd.DataFrame:
    """Each bid and ask becomes Black and Scholes's price at its implied volatility and no yield."""
    chain = Chain.of(quotes)
    quoted = quotes[["bid", "ask"]].to_numpy().T
    volatilities = implied_volatilities(chain, quoted)
    converted = prices(replace(chain, dividend=0 * chain.dividend), volatilities)
    bid, ask = np.where((chain.dividend == 0) | (quoted == 0), quoted, converted)

    quotes = quotes.assign(bid=bid, ask=ask, dividend=0.0)
    lost = quotes["bid"].isna() | quotes["ask"].isna()
    return drop(quotes, lost, UNCONVERTED, dropped)
