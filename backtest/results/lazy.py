"""A store's results as a dataset that reads, and checks, only what is used."""

import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from backtest.analysis.per_quote import derived_variables
from backtest.arrays import Columns
from backtest.blocks import split
from backtest.store import chunks
from backtest.store.location import reaching
from backtest.store.results import StoredRows
from backtest.variables import LABELS, Variable


def lazy_dataset(
    whole: StoredRows, variables: Mapping[str, Variable], attrs: Mapping[str, Any]
) -> xr.Dataset:
    """A variable that has been loaded whole stays in memory."""
    arrays = {
        name: ("quote", _Selection(column), variable.attributes)
        for name, variable, column in _columns(whole, variables, attrs)
    }
    dataset = xr.Dataset(arrays, attrs=dict(attrs)).set_coords(list(LABELS))
    return xr.open_dataset(dataset, engine=_AsGiven, cache=True)


def _columns(
    whole: StoredRows, variables: Mapping[str, Variable], attrs: Mapping[str, Any]
) -> Iterator[tuple[str, Variable, "_Column"]]:
    for name, variable in variables.items():
        dtype = chunks.from_raw(name, chunks.blank(name, 0)).dtype
        yield name, variable, _Column(whole, [name], itemgetter(name), dtype)
    for name, (variable, reads, compute) in derived_variables(variables, attrs).items():
        yield name, variable, _Column(whole, reads, compute, np.dtype(float))


class _Selection(indexing.LazilyIndexedArray):
    """Some rows of a column. Equal lists of rows are held once.

    xarray makes a list for each variable that `isel` selects from. With millions of rows, those
    would take as much memory as the values.
    """

    _last_rows: ClassVar[Callable[[], NDArray[Any] | None]] = staticmethod(lambda: None)

    def __init__(self, array: Any, key: indexing.ExplicitIndexer | None = None) -> None:
        if isinstance(key, indexing.OuterIndexer) and isinstance(rows := key.tuple[0], np.ndarray):
            if (last := _Selection._last_rows()) is not None and np.array_equal(rows, last):
                key = indexing.OuterIndexer((last,))
            _Selection._last_rows = weakref.ref(key.tuple[0])
        super().__init__(array, key)


class _AsGiven(BackendEntrypoint):
    """xarray adds its cache, and its copy on write, only to what a backend has opened."""

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        return filename_or_obj


class _Column(BackendArray):
    """What `compute` makes of the stored columns that it `reads`."""

    def __init__(
        self,
        whole: StoredRows,
        reads: Sequence[str],
        compute: Callable[[Columns], NDArray[Any]],
        dtype: np.dtype[Any],
    ) -> None:
        checksums = {name: whole.checksums[name] for name in reads if name != "status"}
        self._whole, self._compute = replace(whole, checksums=checksums), compute
        self.shape, self.dtype = (int(whole.offsets[-1]),), dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any]) -> NDArray[Any]:
        """xarray gives a row, a rising slice or sorted rows."""
        (wanted,) = key
        if isinstance(wanted, slice):
            rows = np.arange(*wanted.indices(self.shape[0]))
        else:
            rows = np.atleast_1d(wanted) % self.shape[0]
        out, offsets = np.empty(rows.size, self.dtype), self._whole.offsets
        if not rows.size:
            return out
        first, last = offsets.searchsorted(rows[[0, -1]], "right") - 1
        for block in split(np.diff(offsets[first : last + 2]).tolist()):
            stored = self._whole.part(slice(first + block.start, first + block.stop))
            within = slice(*rows.searchsorted(stored.offsets[[0, -1]]))
            if rows[within].size:
                with reaching(stored.store):
                    out[within] = self._compute(stored.read())[rows[within] - stored.offsets[0]]
        return out if isinstance(wanted, slice) else out.reshape(np.shape(wanted))
