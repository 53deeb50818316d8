"""Every statistic of a band is a ratio of two sums over quotes. These are the sums' terms.

The interval score of Gneiting and Raftery (2007) at level 1 - a is the band's width plus 2 / a
times the distance by which the mid lies outside it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from backtest.arrays import Columns, Floats
from backtest.bands.declaration import Band
from backtest.bands.from_model import BOUNDS
from backtest.bands.naive import NAIVE
from backtest.variables import PRICE, VOLATILITY, at_level


class Statistic(NamedTuple):
    numerator: str
    denominator: str | None  # a count has none
    units: str
    description: str


_POINTS = "basis points of the spot"
STATISTICS = {
    "coverage": Statistic(
        "covered", "quotes", "1", "Share of quotes with lower <= bid and ask <= upper"
    ),
    "width": Statistic("width", "quotes", _POINTS, "Mean width"),
    "width_to_price": Statistic("width_price", "mid", "1", "Mean width over mean mid"),
    "score": Statistic("score", "quotes", _POINTS, "Mean interval score; lower is better"),
    "quotes": Statistic("quotes", None, "1", "Quotes that have the band"),
    "uncertain": Statistic(
        "uncertain", None, "1", "Quotes whose verdict lies within two numerical errors of a bound"
    ),
    "above": Statistic("above", "quotes", "1", "Share of quotes with the ask above the band"),
    "miss_above": Statistic(
        "miss_above", "above", _POINTS, "Mean distance of those asks from the band"
    ),
    "below": Statistic("below", "quotes", "1", "Share of quotes with the bid below the band"),
    "miss_below": Statistic(
        "miss_below", "below", _POINTS, "Mean distance of those bids from the band"
    ),
    "width_price": Statistic("width_price", "quotes", PRICE, "Mean width"),
    "width_iv": Statistic(
        "width_iv",
        "with_iv",
        VOLATILITY,
        "Mean width in implied volatility; below intrinsic value is 0",
    ),
    "spread_to_price": Statistic(
        "spread", "mid_with_spread", "1", "Mean spread over mean mid, of quotes that have a spread"
    ),
    "width_to_spread": Statistic(
        "width_with_spread",
        "spread",
        "1",
        "Mean width over mean spread, of quotes that have a spread",
    ),
    "matched_coverage": Statistic(
        "matched_covered", "matched", "1", "coverage, of the quotes that have the naive band"
    ),
    "matched_score": Statistic(
        "matched_score", "matched", _POINTS, "score, of the quotes that have the naive band"
    ),
}
WITH_INTERVALS = ("coverage", "width", "score")
AT_EVERY_LEVEL = ("coverage", "width", "width_to_price", "score")


def coverage_terms(quotes: Columns, lower: Floats, upper: Floats) -> dict[str, Floats]:
    """The terms of a band's coverage and of its width against the price; 0 without the band."""
    known, bid, ask = ~np.isnan(upper + quotes["price"]), quotes["bid"], quotes["ask"]
    terms = {
        "quotes": known,
        "covered": (lower <= bid) & (ask <= upper),
        "width_price": upper - lower,
        "mid": (bid + ask) / 2,
    }
    return {name: np.where(known, values, 0.0) for name, values in terms.items()}


def band_terms(
    quotes: Columns, band: Band, level: float, is_further: bool = False
) -> Iterator[tuple[str, Floats]]:
    """Each quote's terms; 0 if it is not priced. At a further level there are fewer of them."""
    ends = [band.prefix + end for end in ("lower", "upper")]
    lower, upper = (quotes[at_level(end, level) if is_further else end] for end in ends)
    terms = coverage_terms(quotes, lower, upper)
    known, mid, width = terms["quotes"] > 0, terms["mid"], terms["width_price"]

    def where(values: np.ndarray, among: np.ndarray = known) -> Floats:
        return np.where(among, values, 0.0)

    bid, ask, points = quotes["bid"], quotes["ask"], 1e4 / quotes["spot"]
    miss = np.maximum(lower - mid, 0) + np.maximum(mid - upper, 0)
    score = points * (width + 2 / max(1 - level, 1e-16) * miss)
    yield from terms.items()
    yield "width", where(points * width)
    yield "score", where(score)
    if is_further:
        return

    near_lower = abs(bid - lower) < 2 * quotes["lower_se"]
    near_upper = abs(ask - upper) < 2 * quotes["upper_se"]
    yield "uncertain", where((near_lower | near_upper) & (band == BOUNDS))
    for side, distance in (("above", ask - upper), ("below", lower - bid)):
        yield side, where(distance > 0)
        yield f"miss_{side}", where(points * distance, known & (distance > 0))

    width_iv = quotes[f"{ends[1]}_iv"] - np.nan_to_num(quotes[f"{ends[0]}_iv"])
    with_iv = known & ~np.isnan(width_iv)
    yield "with_iv", where(with_iv)
    yield "width_iv", where(width_iv, with_iv)

    with_spread = known & (ask > bid)
    yield "spread", where(ask - bid, with_spread)
    yield "mid_with_spread", where(mid, with_spread)
    yield "width_with_spread", where(width, with_spread)

    matched = known & ~np.isnan(quotes[f"{NAIVE.prefix}upper"])
    yield "matched", where(matched)
    yield "matched_covered", where(terms["covered"], matched)
    yield "matched_score", where(score, matched)


def quotient(top: np.ndarray, bottom: np.ndarray) -> Floats:
    """NaN for an empty group."""
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom > 0)
