"""`paths.zarr`: simulated paths by date, tenor, path and step.

A date's expiries are its tenors, in order. Each (date, tenor) is one chunk with one writer, and
reads as NaN until it is written. Random numbers hardly compress, so chunks are raw, and a whole one
is known by its size.
"""

from dataclasses import dataclass

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from backtest.arrays import Record
from backtest.engines.choice import DEFAULT_PATH_SHAPE
from backtest.models.state import minutes
from backtest.store.location import Location, publish
from backtest.study.settings.schema import Study
from backtest.variables import SIMULATED, VARIABLES, Variable, attributes

_DIMS = ("date", "tenor", "path", "step")


@dataclass(frozen=True)
class PathSlot:
    """Where the paths of one date and tenor lie."""

    store: Location
    position: tuple[int, int]

    def write(self, record: Record) -> None:
        for name, values in record.items():
            self._array(name, "r+")[self.position] = values.T

    def read(self, names: tuple[str, ...]) -> Record:
        record = {
            name: np.transpose(self._array(name, "r")[self.position]).copy() for name in names
        }
        if any(np.isnan(values).any() for values in record.values()):
            raise FileNotFoundError(f"its paths are missing from {self.store}")
        return record

    def _array(self, name: str, mode: str) -> "zarr.Array[zarr.core.metadata.ArrayV3Metadata]":
        return zarr.open_array((self.store / name).address, mode=mode, zarr_format=3)


Slots = dict[tuple[pd.Timestamp, int], PathSlot]  # by date and minutes to settlement


def path_layout(study: Study, quotes: pd.DataFrame) -> xr.Dataset:
    """The store of a study, before any path is in it."""
    wanted, dates, method = (
        study.output.paths,
        quotes["date"].drop_duplicates(),
        study.engine.path_shape or DEFAULT_PATH_SHAPE,
    )
    if not study.stores_paths:
        dates = dates.iloc[:0]
    elif isinstance(wanted, int):
        dates = dates.iloc[::wanted]
    horizons = quotes.loc[
        quotes["date"].isin(dates), ["date", "expiry", "maturity"]
    ].drop_duplicates()
    axes = horizons.set_index(
        ["date", horizons.groupby("date").cumcount().rename("tenor")]
    ).to_xarray()

    step = xr.DataArray(np.arange(method.steps + 1), dims="step")
    time = axes["maturity"] * step / method.steps
    shape = (*axes["maturity"].shape, method.paths, step.size)
    empty = dask.array.empty(shape, dtype=np.float32, chunks=-1)
    return xr.Dataset(
        {name: (_DIMS, empty, attributes(SIMULATED[name])) for name in method.variables},
        coords={
            "step": step,
            "expiry": axes["expiry"].assign_attrs(attributes(VARIABLES["expiry"])),
            "time": time.assign_attrs(attributes(Variable("year", "Time from the date"))),
        },
        attrs={"forward": str(method)},
    )


def publish_layout(layout: xr.Dataset, store: Location, attrs: dict[str, object]) -> None:
    chunks = (1, 1, layout.sizes["path"], layout.sizes["step"])
    raw = {"chunks": chunks, "compressors": None, "fill_value": np.nan}
    encoding = dict.fromkeys(map(str, layout.data_vars), raw)
    encoding |= {
        str(name): {"chunks": axis.shape} for name, axis in layout.coords.items() if axis.size
    }
    publish(layout.assign_attrs(attrs), store, encoding)


def open_paths(store: Location) -> xr.Dataset:
    """The paths stay on disk."""
    paths = xr.open_zarr(store.address, consolidated=True, zarr_format=3)
    for name, axis in paths.coords.items():
        if axis.size and not (store / f"{name}/c{'/0' * axis.ndim}").exists():
            raise FileNotFoundError(f"the axis {name} is missing")
    return paths.assign_coords(expiry=paths["expiry"].load(), time=paths["time"].load())


def slots(paths: xr.Dataset, store: Location) -> Slots:
    dates, maturities = paths.indexes["date"], paths["time"].to_numpy()[..., -1]
    return {
        (dates[n], int(minutes(maturities[n, tenor]))): PathSlot(store, (n, tenor))
        for n, tenor in np.argwhere(~np.isnan(maturities)).tolist()
    }


def chunk_bytes(paths: xr.Dataset) -> int:
    return paths.sizes["path"] * paths.sizes["step"] * np.float32().nbytes


def incomplete_dates(paths: xr.Dataset, store: Location) -> set[str]:
    """The dates with a chunk that is missing or cut short."""
    sizes, whole = store.files(), chunk_bytes(paths)
    return {
        f"{date:%Y-%m-%d}"
        for (date, _), slot in slots(paths, store).items()
        for name in paths.data_vars
        if sizes.get("{}/c/{}/{}/0/0".format(name, *slot.position)) != whole
    }
