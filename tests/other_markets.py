"""Made-up chains at Black and Scholes's prices, worked out without the package."""

import numpy as np
import pandas as pd
from scipy.stats import norm


def black(forward, strike, years, volatility, put):
    sd = volatility * np.sqrt(years)
    d1 = np.log(forward / strike) / sd + sd / 2
    call = forward * norm.cdf(d1) - strike * norm.cdf(d1 - sd)
    return call + put * (strike - forward)


def flat_chains(dates, spot=100.0, volatility=0.3, days=(28, 91), growth=0.0):
    """Calls and puts on seven strikes, at a rate of 0. The forward grows at `growth`."""
    terms = [pd.to_datetime(dates), days, ["call", "put"], spot * np.linspace(0.88, 1.12, 7)]
    table = pd.MultiIndex.from_product(terms, names=["date", "days", "kind", "strike"])
    table = table.to_frame(index=False).round({"strike": 6})
    years = table["days"] / 365
    forward = spot * np.exp(growth * years)
    mid = black(forward, table["strike"], years, volatility, table["kind"] == "put")
    table.insert(1, "expiry", table["date"] + pd.to_timedelta(table.pop("days"), unit="D"))
    return table.assign(bid=0.99 * mid, ask=1.01 * mid, spot=spot, forward=forward)


def steady_index(dates, close=100.0, rv=1e-4):
    """Its close rises by 1 a day, so that it tells which day a value is from."""
    dates = pd.to_datetime(dates)
    return pd.DataFrame({"date": dates, "close": close + np.arange(len(dates)), "rv": rv})
