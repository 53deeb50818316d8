"""`coverage.zarr`: a run's statistics, each array in one chunk.

It has some 180 small arrays. zarr takes 10 ms to make each, which is most of a short run.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from backtest.store import chunks
from backtest.store.location import Location, publish_files


def publish_coverage(statistics: xr.Dataset, store: Location) -> None:
    publish_files(_Encoded(statistics), store)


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

    def __iter__(self) -> Iterator[str]:
        return iter([*self._arrays, *self._metadata])

    def __len__(self) -> int:
        return len(self._arrays) + len(self._metadata)
