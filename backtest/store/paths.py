"""`paths.zarr`: simulated paths by date, tenor, path and step.

A date's expiries are its tenors, in order. Each (date, tenor) is one chunk with one writer, and
reads as NaN until it is written. Random numbers hardly compress, so chunks are raw, and a whole one
is known by its size.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from backtest.arrays import Record
from backtest.engines.interface import PathShape
from backtest.models.state import minutes
from backtest.store.datasets import lasting_chunks, open_dataset, publish
from backtest.store.location import REPAIR, UNREADABLE, Damaged, Location
from backtest.variables import LABELS, SIMULATED, Variable

PATHS = "paths.zarr"
_DIMS = ("date", "tenor", "path", "step")


@dataclass(frozen=True)
class PathSlot:
    """Where the paths of one date and tenor lie."""

    store: Location
    position: tuple[int, int]
    shape: tuple[int, int]  # paths, and points in time

    def file(self, name: str) -> str:
        return "{}/c/{}/{}/0/0".format(name, *self.position)

    def write(self, record: Record) -> None:
        for name, values in record.items():
            (self.store / self.file(name)).write(values.T.astype("<f4").tobytes())

    def read(self, names: tuple[str, ...]) -> Record:
        return {name: self.chunk(name).T.copy() for name in names}

    def chunk(self, name: str) -> NDArray[np.float32]:
        content = (self.store / self.file(name)).read() or b""
        if len(content) != 4 * self.shape[0] * self.shape[1]:
            raise Damaged(
                f"{self.store / self.file(name)} is missing or damaged. If this is a dask worker "
                f'that cannot see the folder, use compute(scheduler="threads"). Otherwise: {REPAIR}'
            )
        return np.frombuffer(content, "<f4").reshape(self.shape)


Slots = dict[tuple[str, int], PathSlot]  # by date and minutes to settlement


def path_layout(horizons: pd.DataFrame, shape: PathShape) -> xr.Dataset:
    """The store for a table with a row for each date and maturity, before any path is in it."""
    import dask.array

    tenor = horizons.groupby("date").cumcount().rename("tenor")
    axes = horizons[["date", "expiry", "maturity"]].set_index(["date", tenor]).to_xarray()
    step = xr.DataArray(np.arange(shape.steps + 1), dims="step")
    time = axes["maturity"] * step / shape.steps
    sizes = (*axes["maturity"].shape, shape.paths, step.size)
    empty = dask.array.empty(sizes, dtype=np.float32, chunks=-1)
    return xr.Dataset(
        {name: (_DIMS, empty, SIMULATED[name].attributes) for name in shape.variables},
        coords={
            "step": step,
            "expiry": axes["expiry"].assign_attrs(LABELS["expiry"].attributes),
            "time": time.assign_attrs(Variable("year", "Time from the date").attributes),
        },
        attrs={"forward": str(shape)},
    )


def publish_layout(layout: xr.Dataset, store: Location, attrs: dict[str, object]) -> None:
    chunks = (1, 1, layout.sizes["path"], layout.sizes["step"])
    raw = {"chunks": chunks, "compressors": None, "fill_value": np.nan}
    encoding: dict[str, dict[str, Any]] = {str(name): raw for name in layout.data_vars}
    encoding |= {
        str(name): {"chunks": lasting_chunks(axis, store)}
        for name, axis in layout.coords.items()
        if axis.size
    }
    publish(layout.assign_attrs(attrs), store, encoding)
    wanted = {slot.file(str(name)) for slot in slots(layout, store).values() for name in layout}
    for name in store.files().keys() - wanted:
        if name.partition("/c/")[0] in SIMULATED and name.endswith("/0/0"):  # of corrected data
            (store / name).remove_file()


def read_layout(store: Location) -> xr.Dataset:
    """The coordinates are read here and now, and not by whatever dask client is the default."""
    layout = open_dataset(store)
    for name, axis in layout.coords.items():
        chunks = math.prod(
            -(-n // size) for n, size in zip(axis.shape, axis.encoding["chunks"], strict=True)
        )
        if len((store / f"{name}/c").files()) < chunks:
            raise FileNotFoundError(f"the axis {name} is missing")
    return layout.assign_coords(expiry=layout["expiry"].load(), time=layout["time"].load())


def with_paths(layout: xr.Dataset, store: Location, done: Collection[str]) -> xr.Dataset:
    """As dask arrays. A chunk of a date that is `done` is read or raises: it is never NaN."""
    import dask.array

    is_done = np.full((layout.sizes["date"], layout.sizes["tenor"]), False)
    for (date, _), slot in slots(layout, store).items():
        is_done[slot.position] = date in done
    if not is_done.size:
        return layout.chunk()
    shape = (layout.sizes["path"], layout.sizes["step"])
    flags = dask.array.from_array(is_done[..., None, None], chunks=1)
    arrays = {
        name: variable.copy(
            data=flags.map_blocks(
                partial(_read_chunk, store, str(name), shape),
                chunks=(1, 1, *shape),
                meta=np.empty((0, 0, 0, 0), np.float32),
                token=f"paths-{name}",
            )
        )
        for name, variable in layout.data_vars.items()
    }
    return layout.assign(arrays)


def _read_chunk(
    store: Location, name: str, shape: tuple[int, int], is_done: Any, block_id: Any = None
) -> NDArray[np.float32]:
    try:
        return PathSlot(store, block_id[:2], shape).chunk(name)[None, None].copy()
    except Damaged:
        if is_done.item():
            raise
        return np.full((1, 1, *shape), np.nan, np.float32)


def slots(layout: xr.Dataset, store: Location) -> Slots:
    dates = layout.indexes["date"].strftime("%Y-%m-%d").tolist() if layout.sizes["date"] else []
    maturities = layout["time"].to_numpy()[..., -1]
    shape = (layout.sizes["path"], layout.sizes["step"])
    return {
        (dates[n], int(minutes(maturities[n, tenor]))): PathSlot(store, (n, tenor), shape)
        for n, tenor in np.argwhere(~np.isnan(maturities)).tolist()
    }


def stored_slots(store: Location) -> Slots:
    try:
        return slots(read_layout(store), store)
    except UNREADABLE:
        return {}


def chunk_bytes(layout: xr.Dataset) -> int:
    return layout.sizes["path"] * layout.sizes["step"] * np.float32().nbytes


def incomplete_dates(layout: xr.Dataset, store: Location) -> set[str]:
    """The dates with a chunk that is missing or truncated."""
    sizes, whole = store.files(), chunk_bytes(layout)
    return {
        date
        for (date, _), slot in slots(layout, store).items()
        if any(sizes.get(slot.file(str(name))) != whole for name in layout.data_vars)
    }
