"""`coverage.zarr`: a run's statistics, each array in one chunk.

It has some 180 small arrays. zarr takes 10 ms to make each, which is most of a short run.
"""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from backtest.analysis.terms import SCORING
from backtest.store import chunks
from backtest.store.datasets import open_dataset
from backtest.store.location import UNREADABLE, Location, remove_drafts, update_files
from backtest.store.manifest import COVERAGE


def publish_coverage(
    statistics: xr.Dataset, store: Location, by_contract: Callable[[str], NDArray[Any]]
) -> None:
    """The arrays along `contract` could fill the memory, so each is made when it is written."""
    files, described = {}, {}
    for name, variable in statistics.variables.items():
        is_large, file = "contract" in variable.dims, f"{name}/c" + "/0" * variable.ndim
        values = by_contract(str(name)) if is_large else variable.values
        files[file] = chunks.encoded(np.ravel(values))
        if is_large:
            update_files({file: files.pop(file)}, store)
        sizes = dict(zip(variable.dims, values.shape, strict=True))
        data_type = "string" if values.dtype == object else values.dtype.name
        described[str(name)] = chunks.array_metadata(sizes, values.shape, data_type, variable.attrs)
    update_files(files | chunks.metadata_files(described, statistics.attrs), store)
    remove_drafts(store)


def scores_mids(folder: Location) -> bool:
    """Whether the folder's statistics are an earlier release's, which scored the mids."""
    try:
        metadata = json.loads((folder / COVERAGE).read("zarr.json") or b"")
        return not SCORING.items() <= metadata["attributes"].items()
    except UNREADABLE:
        return False


def stored_statistics(folder: Location, done: int, *names: str) -> xr.Dataset | None:
    """A finished run's statistics, or those named. None unless they are of `done` priced quotes."""
    try:
        statistics = open_dataset(folder / COVERAGE)
        statistics = (statistics[list(names)] if names else statistics).load()
    except (*UNREADABLE, OSError):
        return None
    # zarr reads a missing chunk as the fill value.
    chunked = {file.partition("/c")[0] for file in (folder / COVERAGE).files()}
    is_whole = chunked >= {name for name, array in statistics.variables.items() if array.size}
    return statistics if is_whole and statistics["quotes"][0] == done else None


def earlier_statistics(folder: Location, done: int) -> xr.Dataset | None:
    """The statistics that an earlier release stored, which today's rules would not give again."""
    statistics = stored_statistics(folder, done) if scores_mids(folder) else None
    if statistics is None:
        return None
    texts = {k: v.astype(object) for k, v in statistics.coords.items() if v.dtype.kind == "T"}
    return statistics.assign_coords(texts).assign_attrs(scored="mid")
