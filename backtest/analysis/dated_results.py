"""Results with an index of their dates, so that they can be read a block at a time."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from backtest.arrays import Columns, Ints
from backtest.blocks import first_rows, split


@dataclass(frozen=True)
class DatedResults:
    """The dataset may be lazy. Date n has the rows from `offsets[n]` to `offsets[n + 1]`."""

    dataset: xr.Dataset
    dates: NDArray[np.datetime64]
    offsets: Ints
    status: NDArray[np.int8]

    @classmethod
    def of(cls, results: xr.Dataset) -> "DatedResults":
        """For results in memory."""
        dates = results["date"].to_numpy()
        if (dates[1:] < dates[:-1]).any():
            return cls.of(results.isel(quote=np.argsort(dates, kind="stable")))
        starts = first_rows(dates)
        status = results["status"].to_numpy()[starts]
        return cls(results, dates[starts], np.r_[starts, dates.size], status)

    def blocks(self) -> list[slice]:
        return split(np.diff(self.offsets).tolist())

    def columns(self, dates: slice, names: Iterable[str] | None = None) -> Columns:
        rows, variables = self.rows(dates), self.dataset.variables
        names = names or [str(name) for name in variables if variables[name].dims == ("quote",)]
        return {name: variables[name][rows].to_numpy() for name in names}

    def rows(self, dates: slice) -> slice:
        return slice(int(self.offsets[dates.start]), int(self.offsets[dates.stop]))

    def quotes(self, number: int) -> pd.DataFrame:
        """Of one date."""
        return pd.DataFrame(self.columns(slice(number, number + 1)))
