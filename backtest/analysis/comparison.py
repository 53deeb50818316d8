"""Two runs on the quotes that both have priced."""

import numpy as np
import pandas as pd
import xarray as xr

from backtest.analysis.bootstrap import interval
from backtest.analysis.coverage import coverage_statistics
from backtest.analysis.ratios import STATISTICS, band_ratios, bands_in, quotient
from backtest.errors import InputError

RUNS = ("first", "second")
_QUOTE = ["date", "expiry", "morning", "kind", "strike"]


def compare_results(first: xr.Dataset, second: xr.Dataset) -> xr.Dataset:
    """The statistics along `run`, and paired differences with their intervals."""
    pair = _common(first, second)
    statistics = [coverage_statistics(results).drop_dims("level") for results in pair]
    bands = max((bands_in(results) for results in pair), key=len)
    both = xr.concat(
        [found.reindex(band=np.array(bands, object)) for found in statistics],
        pd.Index(RUNS, object, name="run"),
        join="outer",
        combine_attrs="drop_conflicts",
    )
    for name in ("level", "look_ahead"):
        both.attrs.pop(name, None)
        both.coords[name] = ("run", [results.attrs[name] for results in pair])

    day = np.unique(pair[0]["date"], return_inverse=True)[1]
    for name in ("coverage", "width", "score"):
        rows = [_difference(pair, band, name, day) for band in bands]
        attrs = {
            "units": STATISTICS[name][0],
            "description": f"The second's {name} less the first's",
        }
        for part, values in zip(("", "_low", "_high"), np.transpose(rows), strict=True):
            both[f"{name}_difference{part}"] = ("band", values, attrs)
    return both


def _common(first: xr.Dataset, second: xr.Dataset) -> list[xr.Dataset]:
    keys = [
        pd.DataFrame({name: results[name].to_numpy() for name in _QUOTE})[
            results["price"].notnull().to_numpy()
        ].reset_index()
        for results in (first, second)
    ]
    rows = keys[0].merge(keys[1], on=_QUOTE)
    if rows.empty:
        raise InputError(
            "The runs have priced no quote in common. Give runs whose selections overlap."
        )
    return [
        first.isel(quote=rows["index_x"].to_numpy()),
        second.isel(quote=rows["index_y"].to_numpy()),
    ]


def _difference(pair: list[xr.Dataset], band: str, name: str, day: np.ndarray) -> np.ndarray:
    if not all(band in bands_in(results) for results in pair):
        return np.full(3, np.nan)
    first, second = (
        next(r for r in band_ratios(results, band) if r.name == name) for results in pair
    )
    known = (first.bottom == 1) & (second.bottom == 1)
    top, bottom = (
        np.bincount(day, terms * known)[:, None] for terms in (second.top - first.top, 1.0)
    )
    return np.r_[quotient(top.sum(axis=0), bottom.sum(axis=0)), interval(top, bottom)[:, 0]]
