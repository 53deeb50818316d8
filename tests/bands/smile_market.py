"""A simulated option market whose best forecast is known, made without the package."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import ndtr

from backtest.arrays import taken
from backtest.bands.conformal import model_view
from backtest.bands.earlier_quotes import with_earlier_quotes
from backtest.bands.forecaster.days import packed, sample_of, unpacked
from backtest.bands.forecaster.online import LearningBlock
from backtest.bands.forecaster.surface import Surface, surfaces_of
from backtest.market.calendars import WEEKDAYS

RATE, STRIKES = 0.02, np.arange(70.0, 135, 5)
LOADING, REVERSION = -0.04, 0.97  # of the log volatility: on a standard return, and on itself


def black_scholes(quotes, volatility, dividend=0.0):
    time, strike = quotes["maturity"], quotes["strike"]
    forward, sd = quotes["spot"] * np.exp((RATE - dividend) * time), volatility * np.sqrt(time)
    sign, d = np.where(quotes["kind"] == "put", -1, 1), np.log(forward / strike) / sd + sd / 2
    value = sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - sd)))
    return np.exp(-RATE * time) * value


def market(dates=300, seed=0, noise=0.02, dividend=0.0, quirks=0.0, half_spread=0.0, lag=1):
    """Three expiries of each kind. The market's own `dividend` is not in the table.

    The log volatility moves with the index and by `noise`, which may be given for each date. Each
    strike has a lasting quirk. `expected` is the volatility without the date's noise.
    """
    random, noise = np.random.default_rng(seed), np.broadcast_to(noise, dates)
    days = pd.bdate_range("2020-01-06", periods=dates).as_unit("s")
    returns, shocks = random.standard_normal((2, dates))
    log_spot, log_volatility, expected = np.zeros((3, dates))
    for n in range(1, dates):
        log_spot[n] = 0.98 * log_spot[n - 1] + 0.008 * returns[n]
        expected[n] = REVERSION * log_volatility[n - 1] + LOADING * returns[n]
        log_volatility[n] = expected[n] + noise[n] * shocks[n]

    axes = [range(dates), [1, 2, 4], ["call", "put"], range(STRIKES.size)]
    rows = pd.MultiIndex.from_product(axes).to_frame(index=False)
    day, ahead, kind, strike = (rows[n].to_numpy() for n in range(4))
    expiry = days[0] + pd.to_timedelta(91 * (day // 65 + ahead) + 14, "D")
    quotes = pd.DataFrame({"date": days[day], "expiry": expiry.as_unit("s"), "kind": kind}).assign(
        strike=STRIKES[strike],
        morning=False,
        maturity=lambda table: (table["expiry"] - table["date"]).dt.days / 365,
        spot=100 * np.exp(log_spot[day]),
        rate=RATE,
        dividend=0.0,
        variance=np.nan,
        model_variance=np.nan,
        known_before=days[np.maximum(day - lag + 1, 0)],
        in_limits=True,
        noise=noise[day],
    )
    smile = 0.2 * (100 / STRIKES) ** 0.5 * np.exp(quirks * random.standard_normal(STRIKES.size))
    mid = black_scholes(quotes, smile[strike] * np.exp(log_volatility[day]), dividend)
    return quotes.assign(
        expected=smile[strike] * np.exp(expected[day]),
        bid=np.maximum(mid - half_spread, 0),
        ask=mid + half_spread,
        basis=-dividend * quotes["maturity"],
    )


def with_band(band, quotes, levels=(0.95,), dates_in_a_block=1000):
    """The surfaces and the memory go from block to block as they do in a run."""
    quotes = quotes.astype(dict.fromkeys(("date", "known_before", "expiry"), "datetime64[s]"))
    table = {name: column.to_numpy() for name, column in quotes.items()}
    table.setdefault("basis", np.full(len(quotes), np.nan))
    days, firsts = np.unique(table["date"], return_index=True)
    variances = table.get("model_variance", table["variance"])[firsts]
    variances = dict(zip(days.astype("datetime64[D]").astype(int), variances, strict=True))
    ends = [*firsts[::dates_in_a_block], len(quotes)]
    surfaces, memory, blocks = [], {}, []
    for start, stop in itertools.pairwise(ends):
        own, known = taken(table, slice(start, stop)), days[days < table["known_before"][start]]
        sample = sample_of(own["date"])
        surfaces = unpacked(Surface, packed(surfaces_of(taken(own, sample), surfaces, WEEKDAYS)))
        by_date = {surface.number: surface for surface in surfaces}
        first = table["date"].searchsorted(known[-1] - np.timedelta64(7, "D")) if known.size else 0
        own = with_earlier_quotes(
            taken(table, slice(first, stop)), start - first, by_date, WEEKDAYS
        )
        block = LearningBlock(own, by_date, levels)
        if band.role == "forecast":
            own |= model_view(block, variances)
        states, memory = band.learner.learn(block._replace(quotes=taken(own, sample)), memory)
        blocks.append(quotes[start:stop].assign(**band.learner.apply(block, states)))
    return pd.concat(blocks)


def score(quotes, lower, upper, level=0.95):
    """The mean interval score, after the first third of the quotes."""
    miss = np.maximum(lower - quotes["bid"], 0) + np.maximum(quotes["ask"] - upper, 0)
    return (upper - lower + 2 / (1 - level) * miss)[len(quotes) // 3 :].mean()


def best_score(quotes, dividend=0.0):
    """Of the band that knows the market's law, at the level of 95%."""
    spread = np.exp(1.96 * quotes["noise"])
    ends = (black_scholes(quotes, quotes["expected"] * f, dividend) for f in (1 / spread, spread))
    return score(quotes, *ends)
