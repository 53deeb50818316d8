"""A simulated exchange: the options that it lists, and their bids and asks.

Every bid and ask enclose the price of one model, so a chain has no arbitrage beyond its spreads.
"""

from collections import defaultdict

import numpy as np
import pandas as pd

from backtest.arrays import Floats
from backtest.demo.economy import DIVIDEND, RATE
from backtest.formula.fourier import chain_prices
from backtest.models.parameters import Parameters
from backtest.models.state import DAYS_PER_YEAR, Chain

_CYCLES = {1: 4, 3: 4, 6: 3}  # of every nth month, so many third Fridays are listed
_STRIKE_RANGE = (
    -0.55,
    0.3,
)  # of new strikes, in log(strike / spot) for each root of a year to expiry
_CALM_VOLATILITY = 0.15


def quoted_chains(days: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """For rows of `simulated_days`. An option that is too cheap to have a bid is not quoted."""
    listed = _listings(days).merge(days, on="date")
    listed = listed.assign(
        spot=listed["close"],
        maturity=(listed["expiry"] - listed["date"]).dt.days / DAYS_PER_YEAR,
        rate=RATE,
        dividend=DIVIDEND,
    )
    value = np.concatenate([_values(chain) for _, chain in listed.groupby("date")])
    bid, ask = _bid_and_ask(value, np.sqrt(listed["variance"].to_numpy()), random)
    return listed[["date", "expiry", "kind", "strike", "spot"]].assign(bid=bid, ask=ask)[bid > 0]


def _listings(days: pd.DataFrame) -> pd.DataFrame:
    """Strikes are added as the index moves and the expiry nears, and stay until it has come."""
    strikes: dict[pd.Timestamp, set[int]] = defaultdict(set)
    fridays = pd.date_range(days["date"].iloc[0], periods=60, freq="WOM-3FRI")
    rows = []
    for date, spot in zip(days["date"], days["close"], strict=True):
        for expiry in _expiries(fridays[fridays > date]):
            strikes[expiry].update(_strikes(spot, (expiry - date).days))
            rows.append((date, expiry, ["call", "put"], sorted(strikes[expiry])))
    listed = pd.DataFrame(rows, columns=["date", "expiry", "kind", "strike"])
    return listed.explode("kind").explode("strike").astype({"strike": int})


def _expiries(fridays: pd.DatetimeIndex) -> list[pd.Timestamp]:
    cycles = (fridays[fridays.month % n == 0][:count] for n, count in _CYCLES.items())
    return sorted(set().union(*cycles))


def _strikes(spot: float, days: int) -> range:
    step = 25 if days <= 70 else 50 if days <= 280 else 100
    lowest, highest = spot * np.exp(np.multiply(_STRIKE_RANGE, np.sqrt(days / DAYS_PER_YEAR)))
    return range(step * round(lowest / step), round(highest) + 1, step)


def _values(chain: pd.DataFrame) -> Floats:
    model = Parameters(*(float(chain[name].iloc[0]) for name in Parameters._fields))
    return chain_prices(model, Chain.of(chain))


def _bid_and_ask(
    value: Floats, volatility: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """The spread grows with the price and with the volatility, and is seldom centred."""
    spread = (0.1 + 0.08 * np.sqrt(value)) * (0.5 + 0.5 * volatility / _CALM_VOLATILITY)
    bid = value - spread * random.uniform(0.25, 0.75, value.size)
    tick = np.where(value < 3, 0.05, 0.1)
    return tick * np.floor(bid / tick), tick * np.ceil((bid + spread) / tick)
