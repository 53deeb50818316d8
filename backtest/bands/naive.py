"""The naive benchmark: a contract's last implied volatility, moved by quantiles of such changes.

It uses no model. A band that scores worse has learnt less than yesterday's price knew.
"""

import numpy as np
import pandas as pd

from backtest.arrays import Columns, Floats
from backtest.bands.declaration import Band, LearningBlock
from backtest.formula.black_scholes import implied_volatilities, prices
from backtest.models.state import DAYS_PER_YEAR, Chain
from backtest.variables import PRICE, VOLATILITY, Variable

_LONGEST_GAP = np.timedelta64(7, "D")
_TRAILING_WEEKS = 26
_MATURITY_DAYS = (30, 91, 365)  # volatilities of like maturity pool their changes
_FEWEST_IN_A_TAIL = 2
_CONTRACT = ["expiry", "morning", "put", "strike"]


def learn(block: LearningBlock, memory: Columns) -> tuple[Columns, Columns]:
    """The memory holds the last week's volatilities, and each pool's trailing changes."""
    market, volatilities = block.market, np.empty((2, 0))
    if not market.empty:
        memory = dict(memory)
        volatility, previous = _volatilities(market, memory)
        steps = _steps(market, np.log(volatility / previous), (1 - block.level) / 2, memory)
        volatilities = (previous * np.exp(steps))[:, block.selected]
    lower, upper = prices(Chain.of(block.results), volatilities)
    columns = {"naive_lower": lower, "naive_upper": upper}
    return columns | {"naive_lower_iv": volatilities[0], "naive_upper_iv": volatilities[1]}, memory


NAIVE = Band(
    name="naive",
    prefix="naive_",
    label="naive benchmark",
    role="benchmark",
    colour="#009e73",
    marker="^",
    note="It has each contract's last implied volatility and not the day's index return, so "
    "beating it shows no skill of a model.",
    variables={
        "naive_lower": Variable(PRICE, "Lower end of the naive band; NaN without a recent quote"),
        "naive_upper": Variable(PRICE, "Upper end of the naive band; NaN without a recent quote"),
        "naive_lower_iv": Variable(VOLATILITY, "Implied volatility of naive_lower"),
        "naive_upper_iv": Variable(VOLATILITY, "Implied volatility of naive_upper"),
    },
    learn=learn,
)


def _volatilities(market: pd.DataFrame, memory: Columns) -> tuple[Floats, Floats]:
    """Each quote's implied volatility, and its contract's last one if that is recent."""
    chain = Chain.of(market)
    volatility = implied_volatilities(chain, (market["bid"] + market["ask"]).to_numpy() / 2)
    known = market[["date", "expiry", "morning", "strike"]].assign(put=chain.put, iv=volatility)
    if "iv" in memory:
        earlier = pd.DataFrame({name: memory[name] for name in known})
        known = pd.concat([earlier, known], ignore_index=True)

    contract = known.groupby(_CONTRACT, sort=False).ngroup()
    quoted = known[["iv", "date"]].where(known["iv"].notna())
    last = quoted.groupby(contract).ffill().groupby(contract).shift()
    previous = last["iv"].where(known["date"] - last["date"] <= _LONGEST_GAP)

    recent = quoted["date"] >= known["date"].iloc[-1] - _LONGEST_GAP
    latest = known[recent].drop_duplicates(_CONTRACT, keep="last")
    memory |= {name: column.to_numpy() for name, column in latest.items()}
    return volatility, previous.to_numpy()[-len(market) :]


def _steps(market: pd.DataFrame, change: Floats, tail: float, memory: Columns) -> Floats:
    """[down or up, quote], in logs. A week's quantiles come from the weeks before it."""
    week = market["date"].dt.to_period("W").array.asi8
    pool = np.searchsorted(_MATURITY_DAYS, market["maturity"] * DAYS_PER_YEAR - 0.5)
    steps = np.empty((2, len(market)))
    for number in np.unique(pool):
        rows = pool == number
        known = rows & ~np.isnan(change)
        # The changes are in order of week, and stored with each week's number of them.
        new = np.unique(week[known], return_counts=True)
        weeks, counts = np.hstack([memory.get(f"weeks_{number}", np.zeros((2, 0), int)), new])
        changes = np.r_[memory.get(f"changes_{number}", []), change[known]]
        starts = np.r_[0, counts.cumsum()]
        wanted, position = np.unique(week[rows], return_inverse=True)
        spans = starts[weeks.searchsorted([wanted - _TRAILING_WEEKS, wanted])].T
        quantiles = np.array([_quantiles(changes[start:stop], tail) for start, stop in spans])
        steps[:, rows] = quantiles[position].T
        kept = weeks.searchsorted(week[-1] - _TRAILING_WEEKS)
        memory[f"weeks_{number}"] = np.array([weeks[kept:], counts[kept:]])
        memory[f"changes_{number}"] = changes[starts[kept] :]
    return steps


def _quantiles(changes: Floats, tail: float) -> Floats:
    if changes.size * tail < _FEWEST_IN_A_TAIL:
        return np.full(2, np.nan)
    return np.quantile(changes, [tail, 1 - tail], method="weibull")  # unbiased for a new draw
