"""Every statistic of a band, as a ratio of two sums over quotes.

The interval score of Gneiting and Raftery (2007) at level 1 - a is the band's width plus 2 / a
times the distance by which the mid lies outside it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from backtest.arrays import Floats

# The bands, and their variables' prefixes.
_BANDS = {"bounds": "", "formula": "formula_", "naive": "naive_", "adapted": "adapted_"}
AT_EVERY_LEVEL = 4  # the first statistics that `band_ratios` yields
_POINTS = "basis points of the spot"
STATISTICS = {
    "quotes": ("1", "Quotes that have the band"),
    "uncertain": ("1", "Quotes whose verdict lies within two numerical errors of a bound"),
    "coverage": ("1", "Share of quotes with lower <= bid and ask <= upper"),
    "above": ("1", "Share of quotes with the ask above the band"),
    "below": ("1", "Share of quotes with the bid below the band"),
    "miss_above": (_POINTS, "Mean distance of those asks from the band"),
    "miss_below": (_POINTS, "Mean distance of those bids from the band"),
    "width": (_POINTS, "Mean width"),
    "width_price": ("index points", "Mean width"),
    "width_iv": ("1/sqrt(year)", "Mean width in implied volatility; below intrinsic value is 0"),
    "width_to_price": ("1", "Mean width over mean mid"),
    "spread_to_price": ("1", "Mean spread over mean mid, of quotes that have a spread"),
    "width_to_spread": ("1", "Mean width over mean spread, of quotes that have a spread"),
    "score": (_POINTS, "Mean interval score; lower is better"),
    "matched_coverage": ("1", "coverage, of the quotes that have the naive band"),
    "matched_score": (_POINTS, "score, of the quotes that have the naive band"),
}


class Ratio(NamedTuple):
    """Each quote's terms. A count has no denominator."""

    name: str
    top: Floats
    bottom: Floats | None


def bands_in(results: xr.Dataset) -> list[str]:
    return [band for band, prefix in _BANDS.items() if f"{prefix}lower" in results]


def band_ratios(results: xr.Dataset, band: str, level: float | None = None) -> Iterator[Ratio]:
    """A quote that is not priced adds nothing. At a further `level` there are fewer statistics."""

    def column(name: str) -> Floats:
        return results[name].to_numpy()

    prefix, ending = _BANDS[band], "" if level is None else f"_at_{level:g}"
    lower, upper = column(f"{prefix}lower{ending}"), column(f"{prefix}upper{ending}")
    known = ~np.isnan(upper + column("price"))

    def ratio(
        name: str, top: np.ndarray, bottom: Floats | float | None = 1.0, among: np.ndarray = known
    ) -> Ratio:
        return Ratio(
            name,
            np.where(among, top, 0.0),
            None if bottom is None else np.where(among, bottom, 0.0),
        )

    bid, ask, points = column("bid"), column("ask"), 1e4 / column("spot")
    mid, width, covered = (bid + ask) / 2, upper - lower, (lower <= bid) & (ask <= upper)
    miss = np.maximum(lower - mid, 0) + np.maximum(mid - upper, 0)
    score = points * (width + 2 / max(1 - (level or results.attrs["level"]), 1e-16) * miss)
    yield ratio("coverage", covered)
    yield ratio("width", points * width)
    yield ratio("width_to_price", width, mid)
    yield ratio("score", score)
    if level is not None:
        return

    close = (abs(bid - lower) < 2 * column("lower_se")) | (
        abs(ask - upper) < 2 * column("upper_se")
    )
    yield ratio("quotes", known, None)
    yield ratio("uncertain", close & (band == "bounds"), None)
    for side, distance in (("above", ask - upper), ("below", lower - bid)):
        yield ratio(side, distance > 0)
        yield ratio(f"miss_{side}", points * distance, among=known & (distance > 0))
    yield ratio("width_price", width)
    volatilities = column(f"{prefix}upper_iv") - np.nan_to_num(column(f"{prefix}lower_iv"))
    yield ratio("width_iv", volatilities, among=known & ~np.isnan(volatilities))
    yield ratio("spread_to_price", ask - bid, mid, among=known & (ask > bid))
    yield ratio("width_to_spread", width, ask - bid, among=known & (ask > bid))
    matched = known & ~np.isnan(column("naive_upper"))
    yield ratio("matched_coverage", covered, among=matched)
    yield ratio("matched_score", score, among=matched)


def quotient(top: np.ndarray, bottom: np.ndarray) -> Floats:
    """NaN for an empty group."""
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom > 0)
