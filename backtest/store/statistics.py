"""`coverage.zarr`: a run's statistics, each array in one chunk.

It has some 180 small arrays. zarr takes 10 ms to make each, which is most of a short run.
"""

import json
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from backtest.analysis.terms import SCORING
from backtest.store import chunks
from backtest.store.datasets import open_dataset
from backtest.store.location import UNREADABLE, Location, publish_files
from backtest.store.manifest import COVERAGE


def publish_coverage(statistics: xr.Dataset, store: Location) -> None:
    publish_files(_Encoded(statistics), store)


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


class _Encoded(Mapping[str, bytes]):
    """The store's files. A large run's statistics fill much of the memory, so each is made late."""

    def __init__(self, statistics: xr.Dataset) -> None:
        self._arrays, described = {}, {}
        for name, variable in statistics.variables.items():
            self._arrays[f"{name}/c" + "/0" * variable.ndim] = variable
            data_type = "string" if variable.dtype == object else variable.dtype.name
            described[str(name)] = chunks.array_metadata(
                variable.sizes, variable.shape, data_type, variable.attrs
            )
        self._metadata = chunks.metadata_files(described, statistics.attrs)

    def __getitem__(self, name: str) -> bytes:
        if name in self._metadata:
            return self._metadata[name]
        return chunks.encoded(np.ravel(self._arrays[name].values))

    def __contains__(self, name: object) -> bool:
        return name in self._arrays or name in self._metadata

    def __iter__(self) -> Iterator[str]:
        return iter([*self._arrays, *self._metadata])

    def __len__(self) -> int:
        return len(self._arrays) + len(self._metadata)
