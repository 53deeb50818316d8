"""Quotes as a study prices them: at earlier forwards, or as in the paper without dividends."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from backtest.formula.black_scholes import implied_volatilities, prices
from backtest.market.reading import drop
from backtest.models.state import Chain

UNCONVERTED = "no implied volatility to convert by (data.zero_dividend)"


def at_earlier_forwards(quotes: pd.DataFrame) -> pd.DataFrame:
    """Cleaned quotes with the rate and the yield that a band may know, or NaN if there is none."""
    lagged = (name for name in ("rate", "dividend") if f"earlier_{name}" in quotes)
    return quotes.assign(**{name: quotes[f"earlier_{name}"] for name in lagged})


def as_bands_know(quotes: pd.DataFrame, zero_dividend: bool) -> pd.DataFrame:
    """Where there is no earlier forward there is no band either, and the quotes only teach."""
    known = at_earlier_forwards(quotes)
    quotes = quotes.assign(**{k: known[k].fillna(quotes[k]) for k in ("rate", "dividend")})
    return without_dividends(quotes, Counter()) if zero_dividend else quotes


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
