"""Implied volatilities that are fit to be drawn: by quote, at the money, at a constant maturity."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from backtest.arrays import Bools, Columns, Floats, Ints
from backtest.blocks import first_rows

# What these functions read, beside each further price and its implied volatility.
SMILE_COLUMNS = (
    *("date", "kind", "strike", "maturity"),
    *("spot", "rate", "dividend", "bid", "ask", "mid_iv"),
)
_LEAST_TIME_VALUE = 1e-5  # of the spot; the implied volatility of a price with less is noise
_SAME_YEARS = 1e-9


class AtTheMoney(NamedTuple):
    """A row for each expiry of each date, in order."""

    date: np.ndarray
    maturity: Floats
    moneyness: Floats  # strike over forward: 1, unless the quotes lie on one side of the forward
    volatilities: Floats  # [row, price]


def resolved_volatilities(quotes: Columns, prices: Sequence[str]) -> Floats:
    """[quote, price]; NaN where a price has next to no time value. "mid" is one of the prices."""
    stock = quotes["spot"] * np.exp(-quotes["dividend"] * quotes["maturity"])
    cash = quotes["strike"] * np.exp(-quotes["rate"] * quotes["maturity"])
    intrinsic = np.where(quotes["kind"] == "call", stock - cash, cash - stock).clip(min=0)
    least = intrinsic + _LEAST_TIME_VALUE * quotes["spot"]
    quotes = quotes | {"mid": (quotes["bid"] + quotes["ask"]) / 2}
    return np.column_stack([np.where(quotes[p] > least, quotes[f"{p}_iv"], np.nan) for p in prices])


def at_the_money(quotes: Columns, prices: Sequence[str]) -> AtTheMoney:
    """Linear in the log of the strike, between the quotes on either side of the forward.

    A band differs between calls and puts, so both quotes are calls if possible, or else puts. An
    expiry that is quoted on one side alone gives its nearest quote.
    """
    starts = np.union1d(first_rows(quotes["date"]), first_rows(quotes["maturity"]))
    carry = (quotes["rate"] - quotes["dividend"]) * quotes["maturity"]
    distance = np.log(quotes["strike"] / quotes["spot"]) - carry
    usable, put = ~np.isnan(resolved_volatilities(quotes, ["mid"])[:, 0]), quotes["kind"] == "put"

    pairs = _neighbours(distance, usable, starts)
    for kind in (put, ~put):
        alike = _neighbours(distance, usable & kind, starts)
        pairs = np.where((alike >= 0).all(axis=0), alike, pairs)
    pairs = pairs[:, (pairs >= 0).any(axis=0)]
    is_between = (pairs >= 0).all(axis=0)
    below, above = np.where(is_between, pairs, pairs.max(axis=0))

    low, high = (
        resolved_volatilities({name: values[rows] for name, values in quotes.items()}, prices)
        for rows in (below, above)
    )
    return AtTheMoney(
        quotes["date"][below],
        quotes["maturity"][below],
        np.where(is_between, 1.0, np.exp(distance[below])),
        low + _weight(distance[below], distance[above]) * (high - low),
    )


def at_maturity(expiries: AtTheMoney, years: float) -> tuple[AtTheMoney, Bools]:
    """A row for each date: linear in total variance, between the expiries on either side.

    Nothing is extrapolated. A date that lacks such expiries at the money gives its nearest expiry
    as it is, and is False in the second result.
    """
    starts, distance = first_rows(expiries.date), expiries.maturity - years
    distance[np.abs(distance) < _SAME_YEARS] = 0
    pairs = _neighbours(distance, expiries.moneyness == 1, starts)
    is_between = (pairs >= 0).all(axis=0)
    shorter, longer = np.where(is_between, pairs, _least(np.abs(distance), starts))

    total = expiries.volatilities**2 * expiries.maturity[:, None]
    weight = _weight(distance[shorter], distance[longer])
    maturity = np.where(is_between, years, expiries.maturity[shorter])
    variance = (total[shorter] + weight * (total[longer] - total[shorter])) / maturity[:, None]
    found = expiries.date[starts], maturity, expiries.moneyness[shorter], np.sqrt(variance)
    return AtTheMoney(*found), np.asarray(is_between)


def _neighbours(distance: Floats, among: Bools, starts: Ints) -> Ints:
    """[below or above, group]: the row that is nearest to 0 on that side, or -1."""
    sides = (-distance, distance)
    return np.array([_least(np.where(among & (gap >= 0), gap, np.inf), starts) for gap in sides])


def _least(keys: Floats, starts: Ints) -> Ints:
    """The first row of each group that has its least key, or -1 if no key is finite."""
    least = np.minimum.reduceat(keys, starts)
    rows = np.flatnonzero(keys == np.repeat(least, np.diff(starts, append=keys.size)))
    return np.where(np.isfinite(least), rows[rows.searchsorted(starts)], -1)


def _weight(below: Floats, above: Floats) -> Floats:
    """[row, 1]: that of the point `above`, in a linear interpolation at 0."""
    return np.divide(below, below - above, out=np.zeros(below.size), where=above > below)[:, None]
