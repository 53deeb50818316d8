"""Match a user's labels with the quotes: by date, or by position where the order is plausible."""

from contextlib import suppress
from typing import Any
from warnings import warn

import numpy as np
import pandas as pd
import xarray as xr

from backtest.errors import BacktestWarning, InputError
from backtest.messages import counted


def along_quotes(results: xr.Dataset, labels: Any) -> Any:
    """A label for each quote."""
    if isinstance(labels, xr.DataArray) and labels.dims == ("date",):
        labels = labels.to_series()
    periods = _periods(labels.index) if isinstance(labels, pd.Series) else None
    if periods is not None and periods.is_unique:
        return _of_dates(results, labels.set_axis(periods))

    size = results.sizes["quote"]
    if np.shape(labels) != (size,):
        raise InputError(
            f"by has the shape {np.shape(labels)}, for {counted(size, 'quote')}. Give a label for "
            "each, made from the same subset; or a pandas Series with one row for each date."
        )
    if not _is_in_order(results, labels, periods):
        raise InputError(
            "by has other quotes than the results, or another order. Make it from the same subset, "
            "without sorting; or give a NumPy array, which is matched by position."
        )
    return labels.data if isinstance(labels, xr.DataArray | xr.Variable) else labels


def _periods(index: pd.Index) -> pd.PeriodIndex | None:
    """None unless the index holds dates or periods. A time counts as its own day."""
    if isinstance(index, pd.PeriodIndex):
        return index
    if index.inferred_type in ("datetime64", "datetime", "date", "string"):
        with suppress(ValueError):
            return pd.to_datetime(index, format="ISO8601").tz_localize(None).to_period("D")
    return None


def _of_dates(results: xr.Dataset, labels: pd.Series) -> Any:
    date_of_quote, dates = pd.factorize(results["date"].to_numpy())
    wanted = pd.DatetimeIndex(dates).to_period(labels.index.freq)
    if 0 < (lacking := (~wanted.isin(labels.index)).sum()) < len(dates):
        warn(
            f"by has no row for {lacking:,} of the {len(dates):,} dates, whose quotes are in no "
            'group. To carry labels forward, use by.reindex(dates, method="ffill").',
            BacktestWarning,
            stacklevel=6,
        )
    return labels.reindex(wanted).array.take(date_of_quote)


def _is_in_order(results: xr.Dataset, labels: Any, periods: pd.PeriodIndex | None) -> bool:
    if periods is not None:
        return bool(periods.equals(pd.DatetimeIndex(results["date"]).to_period(periods.freq)))
    if isinstance(labels, pd.Series):
        return bool(labels.index.is_monotonic_increasing)
    shared = {"date", "strike"} & set(labels.coords) if isinstance(labels, xr.DataArray) else ()
    return all(pd.Index(labels[k].data).equals(pd.Index(results[k].data)) for k in shared)
