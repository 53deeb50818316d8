"""The naive benchmark: a contract's last implied volatility, moved by quantiles of such changes.

Each end then moves out by the contract's last half spread, since a band must hold bid and ask. It
uses no model. A band that scores worse has learnt less than yesterday's price knew.
"""

import numpy as np
import pandas as pd

from backtest.arrays import Columns, Floats, Ints
from backtest.bands.declaration import Band, Learner, end_columns
from backtest.bands.forecaster.online import LearningBlock
from backtest.bands.forecaster.surface import KEPT_DAYS
from backtest.blocks import first_rows
from backtest.formula.black_scholes import implied_volatilities, prices
from backtest.models.state import DAYS_PER_YEAR, Chain
from backtest.variables import PRICE, VOLATILITY, Variable

_TRAILING_WEEKS = 26
_MATURITY_DAYS = (30, 91, 365)  # changes are pooled within the buckets that these ends make
_FEWEST_IN_A_TAIL = 2


def last_quotes(market: Columns) -> Columns:
    """The volatility and half spread of each contract's last known quote, and the change since.

    They are NaN if that quote is over a week old, and outside the study's limits.
    """
    rows = np.flatnonzero(market["in_limits"])
    chain, bid, ask = Chain.of(market).take(rows), market["bid"][rows], market["ask"][rows]
    terms = {name: market[name][rows] for name in ("expiry", "morning", "strike")}
    contract = pd.DataFrame(terms | {"put": chain.put}).groupby([*terms, "put"]).ngroup()
    volatility = implied_volatilities(chain, (bid + ask) / 2)
    quotes = pd.DataFrame({"date": market["date"][rows], "contract": contract})
    last = pd.merge_asof(
        quotes.assign(date=market["known_before"][rows]),
        quotes.assign(iv=volatility, half_spread=(ask - bid) / 2).dropna(subset="iv"),
        on="date",
        by="contract",
        tolerance=pd.Timedelta(days=KEPT_DAYS),
        allow_exact_matches=False,
    )
    table = np.full((3, market["date"].size), np.nan)
    table[:, rows] = last["iv"], last["half_spread"], np.log(volatility / last["iv"])
    return dict(zip(("last_iv", "last_half_spread", "iv_change"), table, strict=True))


def _learn(sample: LearningBlock, memory: Columns) -> tuple[Columns, Columns]:
    """Each date's `steps` [pool, level, down or up], in logs, from the whole weeks that it knows.

    The memory holds the trailing changes, each with its week and pool.
    """
    quotes, calendar = sample.quotes, sample.calendar
    if not (starts := first_rows(quotes["date"])).size:
        return {}, memory
    known = ~np.isnan(quotes["iv_change"])
    new = calendar.weeks(quotes["date"]), _pools(quotes), quotes["iv_change"]
    week, pool, change = (
        np.concatenate([memory.get(name, values[:0]), values[known]])
        for name, values in zip(("week", "pool", "change"), new, strict=True)
    )
    unknown, position = np.unique(
        calendar.weeks(quotes["known_before"][starts]), return_inverse=True
    )
    tails, steps = (1 - np.array(sample.levels)) / 2, []
    for rows in map(slice, *week.searchsorted([unknown - _TRAILING_WEEKS, unknown])):
        pooled = (change[rows][pool[rows] == n] for n in range(len(_MATURITY_DAYS) + 1))
        steps.append([_quantiles(changes, tails) for changes in pooled])
    kept = week >= unknown[-1] - _TRAILING_WEEKS
    states = {"date": quotes["date"][starts], "steps": np.array(steps)[position]}
    return states, {"week": week[kept], "pool": pool[kept], "change": change[kept]}


def _apply(block: LearningBlock, states: Columns) -> Columns:
    quotes = block.quotes
    steps = states["steps"][states["date"].searchsorted(quotes["date"]), _pools(quotes)]
    mids = prices(Chain.of(quotes), quotes["last_iv"] * np.exp(np.moveaxis(steps, 0, -1)))
    ends = (mids + np.outer([-1, 1], quotes["last_half_spread"])).clip(min=0)
    return end_columns(NAIVE.prefix, block, ends)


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
    learner=Learner(_learn, _apply),
    method=3,
)


def _pools(quotes: Columns) -> Ints:
    return np.searchsorted(_MATURITY_DAYS, quotes["maturity"] * DAYS_PER_YEAR - 0.5)


def _quantiles(changes: Floats, tails: Floats) -> Floats:
    """[level, down or up]. Weibull's are unbiased for a new draw."""
    shares, enough = np.c_[tails, 1 - tails], changes.size * tails >= _FEWEST_IN_A_TAIL
    found = np.full(shares.shape, np.nan)
    if enough.any():
        found[enough] = np.quantile(changes, shares[enough], method="weibull")
    return found
