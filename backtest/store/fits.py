"""`fits.zarr`: the calibration of each date's own chain, or why there is none."""

import zlib
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from backtest.store.datasets import lasting_chunks, open_dataset, publish
from backtest.store.location import UNREADABLE, Location, for_each
from backtest.store.row_checksums import row_checksums
from backtest.variables import FITTED

FITS = "fits.zarr"


def write_fits(fits: pd.DataFrame, store: Location, attrs: dict[str, Any]) -> None:
    dataset = as_dataset(fits).assign_attrs(attrs)
    for name, values in (
        ("chain_checksum", fits["chain_checksum"]),
        ("checksum", fit_checksums(fits)),
    ):
        dataset[name] = ("date", np.asarray(values))
    names = list(map(str, dataset.variables))
    sizes = for_each(store, lambda name: lasting_chunks(dataset[name], store), names)
    publish(dataset, store, {k: {"chunks": size} for k, size in zip(names, sizes, strict=True)})


def read_fits(store: Location) -> pd.DataFrame:
    """No rows, unless the store is whole."""
    try:
        fits = open_dataset(store).to_dataframe()
        if (fits.pop("checksum") == fit_checksums(fits)).all():
            return fits[[*(name for name in FITTED if name in fits), "chain_checksum"]]
    except UNREADABLE:
        pass
    return pd.DataFrame(
        {"chain_checksum": np.zeros(0, np.uint64)}, pd.DatetimeIndex([], name="date")
    )


def as_dataset(fits: pd.DataFrame) -> xr.Dataset:
    variables = {
        name: ("date", fits[name].to_numpy(object if name == "problem" else float), v.attributes)
        for name, v in FITTED.items()
        if name in fits
    }
    return xr.Dataset(variables, {"date": fits.index.to_numpy("datetime64[ns]")})


def fit_checksums(fits: pd.DataFrame) -> NDArray[np.uint64]:
    numbers = fits.assign(problem=[zlib.crc32(str(text).encode()) for text in fits["problem"]])
    columns = [numbers[name].to_numpy() for name in FITTED if name in fits]
    days = fits.index.to_numpy("datetime64[D]")
    return row_checksums([days, *columns], fits["chain_checksum"].to_numpy(np.uint64))
