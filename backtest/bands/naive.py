"""The naive benchmark: a contract's last implied volatility, moved by quantiles of such changes.

Each end then moves out by the contract's last half spread, since a band must hold bid and ask. It
uses no model. A band that scores worse has learnt less than yesterday's price knew.
"""

import numpy as np
import pandas as pd

from backtest.arrays import Columns, Floats
from backtest.bands.declaration import Band, LearningBlock, end_columns
from backtest.formula.black_scholes import implied_volatilities, prices
from backtest.market.calendars import Calendar
from backtest.models.state import DAYS_PER_YEAR, Chain
from backtest.variables import PRICE, VOLATILITY, Variable

_LONGEST_GAP = pd.Timedelta(days=7)
_TRAILING_WEEKS = 26
_MATURITY_DAYS = (30, 91, 365)  # changes are pooled within the buckets that these ends make
_FEWEST_IN_A_TAIL = 2
_CONTRACT = ["expiry", "morning", "put", "strike"]


def learn(block: LearningBlock, memory: Columns) -> tuple[Columns, Columns]:
    """The memory holds the last week's quotes, and each pool's trailing changes."""
    in_limits = block.market["in_limits"].to_numpy()
    market, ends = block.market[in_limits], np.empty((len(block.levels), 2, 0))
    if not market.empty:
        memory, rows = dict(memory), in_limits.cumsum()[block.selected] - 1
        volatility, (previous, half_spread) = _volatilities(market, memory)
        tails = (1 - np.array(block.levels)) / 2
        steps = _steps(market, np.log(volatility / previous), tails, memory, block.calendar)
        mids = prices(Chain.of(market).take(rows), (previous * np.exp(steps))[..., rows])
        ends = (mids + np.outer([-1, 1], half_spread[rows])).clip(min=0)
    return end_columns(NAIVE.prefix, block, ends), memory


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
    method=2,
)


def _volatilities(market: pd.DataFrame, memory: Columns) -> tuple[Floats, Floats]:
    """Each mid's implied volatility, and [volatility or half spread, quote] of its last quote.

    The last quote is the same contract's latest known one. It is NaN if over a week old.
    """
    chain, bid, ask = Chain.of(market), market["bid"].to_numpy(), market["ask"].to_numpy()
    volatility = implied_volatilities(chain, (bid + ask) / 2)
    quotes = market[["date", "expiry", "morning", "strike"]].assign(
        put=chain.put, iv=volatility, half_spread=(ask - bid) / 2
    )
    if "iv" in memory:
        earlier = pd.DataFrame({name: memory[name] for name in quotes})
        quotes = pd.concat([earlier, quotes], ignore_index=True)
    contract = quotes.groupby(_CONTRACT, sort=False).ngroup()
    known = quotes.assign(contract=contract)[quotes["iv"].notna()]
    wanted = {"date": market["known_before"].to_numpy(), "contract": contract[-len(market) :]}
    last = pd.merge_asof(
        pd.DataFrame(wanted),
        known[["date", "contract", "iv", "half_spread"]],
        on="date",
        by="contract",
        tolerance=_LONGEST_GAP,
        allow_exact_matches=False,
    )

    horizon = market["known_before"].iloc[-1]
    recent = known[known["date"] >= horizon - _LONGEST_GAP]
    is_replaced = recent[recent["date"] <= horizon].duplicated("contract", keep="last")
    kept = recent.drop(index=is_replaced.index[is_replaced], columns="contract")
    memory |= {name: column.to_numpy() for name, column in kept.items()}
    return volatility, last[["iv", "half_spread"]].to_numpy().T


def _steps(
    market: pd.DataFrame, change: Floats, tails: Floats, memory: Columns, calendar: Calendar
) -> Floats:
    """[level, down or up, quote], in logs. The quantiles come from whole weeks that are known."""
    week, unknown = calendar.weeks(market["date"]), calendar.weeks(market["known_before"])
    pool = np.searchsorted(_MATURITY_DAYS, market["maturity"] * DAYS_PER_YEAR - 0.5)
    steps = np.empty((tails.size, 2, len(market)))
    for number in np.unique(pool):
        rows = pool == number
        known = rows & ~np.isnan(change)
        # The changes are in order of week, and stored with each week's number of them.
        new = np.unique(week[known], return_counts=True)
        weeks, counts = np.hstack([memory.get(f"weeks_{number}", np.zeros((2, 0), int)), new])
        changes = np.r_[memory.get(f"changes_{number}", []), change[known]]
        starts = np.r_[0, counts.cumsum()]
        wanted, position = np.unique(unknown[rows], return_inverse=True)
        spans = starts[weeks.searchsorted([wanted - _TRAILING_WEEKS, wanted])].T
        quantiles = np.stack([_quantiles(changes[a:b], tails) for a, b in spans], axis=-1)
        steps[..., rows] = quantiles[..., position]
        kept = weeks.searchsorted(unknown[-1] - _TRAILING_WEEKS)
        memory[f"weeks_{number}"] = np.array([weeks[kept:], counts[kept:]])
        memory[f"changes_{number}"] = changes[starts[kept] :]
    return steps


def _quantiles(changes: Floats, tails: Floats) -> Floats:
    """[level, down or up]. Weibull's are unbiased for a new draw."""
    shares, enough = np.c_[tails, 1 - tails], changes.size * tails >= _FEWEST_IN_A_TAIL
    found = np.full(shares.shape, np.nan)
    if enough.any():
        found[enough] = np.quantile(changes, shares[enough], method="weibull")
    return found
