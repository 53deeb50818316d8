"""The dates on which a band did worst, and what the market did on them."""

import numpy as np
import pandas as pd
import xarray as xr

from backtest.analysis.by_date import worst_of
from backtest.analysis.dated_results import DatedResults
from backtest.analysis.overview import Overview
from backtest.analysis.volatilities import (
    SMILE_COLUMNS,
    at_maturity,
    at_the_money,
    resolved_volatilities,
)
from backtest.arrays import Floats, Ints
from backtest.errors import InputError, whole
from backtest.models.state import DAYS_PER_YEAR

SURPRISE_DAYS = 30  # to expiry, of the implied volatilities that are compared
_PRICES = ["mid", "price"]


def worst_dates(
    results: DatedResults, overview: Overview, fits: xr.Dataset, count: int, band: str
) -> pd.DataFrame:
    """As `Run.worst_dates`. At most these dates' quotes are read, and their previous dates'."""
    whole("count", count, 1)
    if band not in list(overview.by_date):
        names = ", ".join(f'"{name}"' for name in overview.by_date)
        raise InputError(f"The run has no band {band!r}. Give one of {names}.")

    worst, dates = worst_of(overview.by_date[band], count), overview.dates
    rows = dates["date"].searchsorted(worst.index)
    today, previous = (dates.reindex(at).set_axis(worst.index) for at in (rows, rows - 1))
    moves = {"previous_date": previous["date"], "index_move": today["spot"] / previous["spot"] - 1}
    if results.dataset.attrs["source"] == "quotes":
        return worst.assign(**moves, **_against_the_fit(today, fits))
    return worst.assign(**moves, **_against_the_market(results, rows))


def _against_the_fit(today: pd.DataFrame, fits: xr.Dataset) -> dict[str, pd.Series]:
    """The variance that a date was priced at, against the one fitted to its own chain."""
    fitted = fits["variance"].to_series() if fits else pd.Series(dtype=float)
    fitted, error = fitted.reindex(today.index), today.get("sd_variance", 0 * today["variance"])
    return {
        "variance": today["variance"],
        "fitted_variance": fitted,
        "variance_surprise": (fitted - today["variance"]) / error.where(error > 0),
    }


def _against_the_market(results: DatedResults, rows: Ints) -> dict[str, Floats]:
    """For a run without fits: the change in the market's implied volatility and the model's."""
    changes = [_volatilities(results, row) - _volatilities(results, row - 1) for row in rows]
    mid, price = np.reshape(changes, (-1, len(_PRICES))).T
    return {"mid_iv_change": mid, "price_iv_change": price, "iv_surprise": mid - price}


def _volatilities(results: DatedResults, row: int) -> Floats:
    """Of a date's mid and price, at the money and `SURPRISE_DAYS` out, or as near as is quoted."""
    if row >= 0:
        quotes = results.columns(slice(row, row + 1), [*SMILE_COLUMNS, "price", "price_iv"])
        usable = np.flatnonzero(~np.isnan(resolved_volatilities(quotes, _PRICES)).any(axis=1))
        if usable.size:
            usable = usable[np.argsort(quotes["maturity"][usable], kind="stable")]
            expiries = at_the_money({name: v[usable] for name, v in quotes.items()}, _PRICES)
            return at_maturity(expiries, SURPRISE_DAYS / DAYS_PER_YEAR)[0].volatilities[0]
    return np.full(len(_PRICES), np.nan)
