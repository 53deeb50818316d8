"""`paths.zarr`: simulated spot and variance by date, tenor, path and step.

A date's expiries are its tenors, in order. Each (date, tenor) is one chunk with one writer, and
reads as NaN until it is written.
"""

from dataclasses import dataclass
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from backtest.arrays import Floats
from backtest.study.settings import Study
from backtest.study.stores import write_store
from backtest.study.variables import VARIABLES, Variable, attributes

_DIMS = ("date", "tenor", "path", "step")
_SIMULATED = {
    "spot": Variable("index points", "Simulated index level, under the pricing measure"),
    "variance": Variable("1/year", "Simulated variance"),
}


@dataclass(frozen=True)
class PathSlot:
    """Where one date's paths go."""

    store: Path
    position: int

    def write(self, tenor: int, spot: Floats, variance: Floats) -> None:
        for name, values in zip(_SIMULATED, (spot, variance), strict=True):
            zarr.open_array(self.store / name, mode="r+")[self.position, tenor] = values.T


@dataclass(frozen=True)
class PathLayout:
    """Which dates and expiries a run stores paths for."""

    horizons: pd.DataFrame  # date, expiry, maturity, tenor
    paths: int
    steps: int

    @classmethod
    def of(cls, study: Study, quotes: pd.DataFrame) -> "PathLayout":
        wanted, dates = study.output.paths, quotes["date"].drop_duplicates()
        if wanted == "none" or study.solver.engine != "bsde":
            dates = dates.iloc[:0]
        elif isinstance(wanted, int):
            dates = dates.iloc[::wanted]
        horizons = quotes.loc[
            quotes["date"].isin(dates), ["date", "expiry", "maturity"]
        ].drop_duplicates()
        return cls(
            horizons.assign(tenor=horizons.groupby("date").cumcount()),
            study.solver.paths,
            study.solver.steps,
        )

    def size(self, dates: list[str]) -> int:
        """The bytes that the paths of `dates` take. They hardly compress, so they are raw."""
        chunks = int(self.horizons["date"].isin(pd.to_datetime(dates)).sum()) * len(_SIMULATED)
        return chunks * self.paths * (self.steps + 1) * np.float32().nbytes

    def slots(self, store: Path) -> dict[str, PathSlot]:
        dates = self.horizons["date"].drop_duplicates()
        return {f"{date:%Y-%m-%d}": PathSlot(store, n) for n, date in enumerate(dates)}

    def create(self, store: Path, attrs: dict[str, object]) -> None:
        axes = self.horizons.set_index(["date", "tenor"]).to_xarray()
        step = xr.DataArray(np.arange(self.steps + 1), dims="step")
        time = axes["maturity"] * step / self.steps
        shape, chunks = (
            (*axes["maturity"].shape, self.paths, step.size),
            (1, 1, self.paths, step.size),
        )
        empty = dask.array.empty(shape, dtype=np.float32, chunks=-1)
        dataset = xr.Dataset(
            {name: (_DIMS, empty, attributes(variable)) for name, variable in _SIMULATED.items()},
            coords={
                "step": step,
                "expiry": axes["expiry"].assign_attrs(attributes(VARIABLES["expiry"])),
                "time": time.assign_attrs(attributes(Variable("year", "Time from the date"))),
            },
            attrs=attrs,
        )
        raw = {"chunks": chunks, "compressors": None, "fill_value": np.nan}
        write_store(dataset, store, dict.fromkeys(_SIMULATED, raw))
