"""All that is said of a whole run, from its blocks' sums."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from backtest.analysis.by_date import date_statistics
from backtest.analysis.coverage import coverage_statistics
from backtest.analysis.dated_results import DatedResults
from backtest.analysis.sums import BlockSums, block_sums
from backtest.analysis.totals import Totals
from backtest.arrays import Columns
from backtest.bands import bands_in


class Overview(NamedTuple):
    """`dates` and `central` are those of `BlockSums`. `by_date` has a table for each band."""

    coverage: xr.Dataset
    dates: pd.DataFrame
    central: pd.DataFrame
    by_date: dict[str, pd.DataFrame]


def overview(results: DatedResults, saved: Iterable[BlockSums | None] = ()) -> Overview:
    """`saved` has each block's sums where they are known. The others' results are read."""
    attrs, dates, central = results.dataset.attrs, [], []
    totals = Totals([band.name for band in bands_in(results.dataset)])
    for block, sums in itertools.zip_longest(results.blocks(), saved):
        sums = sums or block_sums(results.columns(block), attrs)
        totals.add(sums)
        dates.append(sums.dates)
        central.append(sums.central)
    first = stacked(dates)
    by_date = {band: date_statistics(totals, band, first["date"]) for band in totals.bands}
    return Overview(coverage_statistics(totals, attrs), first, stacked(central), by_date)


def stacked(tables: list[Columns]) -> pd.DataFrame:
    return pd.DataFrame({name: np.concatenate([t[name] for t in tables]) for name in tables[0]})
