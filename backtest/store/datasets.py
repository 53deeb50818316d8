"""Small datasets as zarr stores of a run folder, written and read through xarray."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import fsspec
import xarray as xr
from zarr.storage import FsspecStore, LocalStore

from backtest.store.chunks import metadata_files
from backtest.store.location import Location, update_files

_GROWING = {"date": 1024, "tenor": 8}  # the chunks of the dimensions that an extension adds to


def open_dataset(store: Location) -> xr.Dataset:
    """Its variables are loaded when they are used."""
    return xr.open_zarr(_zarr_store(store), chunks=None, consolidated=True, zarr_format=3)


def publish(
    dataset: xr.Dataset, store: Location, encoding: Mapping[str, Any] | None = None
) -> None:
    """Make `store` hold the dataset. Variables backed by dask keep whatever chunks they have.

    zarr would warn of consolidated metadata, and a worker's threads cannot safely hide a warning.
    """
    with TemporaryDirectory() as draft:
        options = {"zarr_format": 3, "consolidated": False, "write_empty_chunks": True}
        dataset.to_zarr(LocalStore(draft), encoding=encoding, compute=False, **options)  # type: ignore[call-overload]
        written = Location(Path(draft))
        files = {name: written.read(name) or b"" for name in written.files()}
    names = sorted(map(str, dataset.variables))
    arrays = {name: json.loads(files[f"{name}/zarr.json"]) for name in names}
    attrs = json.loads(files["zarr.json"])["attributes"]
    update_files(files | metadata_files(arrays, attrs), store)


def lasting_chunks(variable: xr.DataArray, store: Location) -> tuple[int, ...]:
    """The variable's chunk shape in the store, or a new one with room to grow.

    Rewritten chunks then still suit the old metadata, so a store that grows is readable throughout.
    """
    with suppress(ValueError, KeyError, TypeError):
        stored = json.loads(store.read(f"{variable.name}/zarr.json") or b"")
        if all(stored["shape"]):
            return tuple(stored["chunk_grid"]["configuration"]["chunk_shape"])
    return tuple(_GROWING.get(str(dim), size) for dim, size in variable.sizes.items())


def _zarr_store(store: Location) -> LocalStore | FsspecStore:
    """As text, a name with `::` would be taken for a chain of URLs."""
    if isinstance(store.address, Path):
        return LocalStore(store.address)
    system = fsspec.filesystem("s3", asynchronous=True, use_listings_cache=False)
    return FsspecStore(system, path=store.address.removeprefix("s3://"))
