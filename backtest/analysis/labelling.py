"""From a user's `by` to each quote's group."""

import difflib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from backtest.analysis.groups import CELL_AXES, maturity_buckets, moneyness_buckets
from backtest.analysis.label_alignment import along_quotes
from backtest.analysis.terms import STATISTICS
from backtest.arrays import Ints
from backtest.blocks import years_of
from backtest.errors import InputError, nearest_name

_MOST_GROUPS = 100_000
_DELTAS = (0.1, 0.25, 0.4, 0.6, 0.75, 0.9)
_DELTA_LABELS = ["0-10", "10-25", "25-40", "40-60", "60-75", "75-90", "90-100"]
_REGIMES = ["calm", "normal", "stressed"]
_BUCKETED = ("kind", "maturity", "delta")  # variables of every run
_TAKEN = {*STATISTICS, "band", "versus", "level", "run", "look_ahead"}


class Grouping(NamedTuple):
    """`codes` has each quote's flat index into the `axes`, or -1 for a quote of no group."""

    codes: NDArray[np.int32]
    axes: dict[str, xr.Variable]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes.values())

    def variable(self, dims: tuple[str, ...], values: np.ndarray, attrs: Any) -> xr.Variable:
        """From values whose last axis is the flat index."""
        shape = (*values.shape[:-1], *self.shape)
        return xr.Variable((*dims, *self.axes), values.reshape(shape), attrs)


class _Labels(NamedTuple):
    codes: Ints
    labels: Any
    description: str = "Group"


def grouping_of(results: xr.Dataset, by: Any) -> Grouping:
    """`by` is a name, an array of labels, a list of these, or None for one group."""
    codes, axes = np.zeros(results.sizes["quote"], np.int32), dict[str, xr.Variable]()
    for item in _items(results, by):
        name, found = _axis_name(item, axes), _labelled(results, item)
        axes[name] = xr.Variable(name, found.labels, {"description": found.description})
        if (count := math.prod(axis.size for axis in axes.values())) > _MOST_GROUPS:
            raise InputError(
                f"by gives {count:,} groups, and {_MOST_GROUPS:,} is the most. Put continuous "
                "values into buckets first, as pandas.cut and pandas.qcut do."
            )
        is_grouped = (codes >= 0) & (found.codes >= 0)
        codes = np.where(is_grouped, codes * len(found.labels) + found.codes, -1).astype(np.int32)
    if not (codes >= 0).any():
        raise InputError("by gives no quote a label: all are missing. Check its values or dates.")
    return Grouping(codes, axes)


def _items(results: xr.Dataset, by: Any) -> list[Any]:
    """A list may hold several groupings, or else the labels of one."""
    if not isinstance(by, list | tuple):
        return [] if by is None else [by]
    if len(by) == results.sizes["quote"] and np.ndim(by[0]) == 0 and not _is_name(results, by[0]):
        return [by]
    return list(by) if all(isinstance(item, str) or np.ndim(item) for item in by) else [by]


def _is_name(results: xr.Dataset, item: object) -> bool:
    return isinstance(item, str) and (item in _READY_MADE or item in results.variables)


def _axis_name(item: Any, axes: dict[str, xr.Variable]) -> str:
    name = item if isinstance(item, str) else getattr(item, "name", None)
    name = name if isinstance(name, str) else "group"
    name = f"{name}_group" if name in _TAKEN else name
    return f"{name}_{len(axes) + 1}" if name in axes else name


def _labelled(results: xr.Dataset, item: Any) -> _Labels:
    """A user's own variable wins over a ready-made grouping of its name."""
    if not isinstance(item, str):
        return _factorised(along_quotes(results, item))
    if item in _READY_MADE and (item in _BUCKETED or item not in results.variables):
        return _READY_MADE[item](results)
    if item in results.variables:
        found = _factorised(along_quotes(results, results.variables[item]))
        return found._replace(description=results[item].attrs.get("description", item))
    alike = difflib.get_close_matches(item, list(map(str, results.variables)))
    nearest = nearest_name(item, ["date", *_READY_MADE, *alike])
    raise InputError(
        f"{item!r} is no grouping. Did you mean {nearest!r}? Give date, {', '.join(_READY_MADE)}, "
        "a variable of the results, or an array with a label for each quote."
    )


def _factorised(labels: Any) -> _Labels:
    """A categorical keeps its order and its empty categories."""
    if not isinstance(getattr(labels, "dtype", None), pd.CategoricalDtype):
        labels = labels if isinstance(labels, list | tuple | pd.Series) else np.asarray(labels)
    found = pd.Categorical(labels)
    is_binned = isinstance(
        found.categories, pd.IntervalIndex
    )  # so that `sel` finds a value's bucket
    return _Labels(found.codes, found.categories if is_binned else found.categories.to_numpy())


def _bucketed(name: str, codes: Ints) -> _Labels:
    return _Labels(codes, CELL_AXES[name].values, CELL_AXES[name].attrs["description"])


def _kind(results: xr.Dataset) -> _Labels:
    return _bucketed("kind", (results["kind"].to_numpy() == "put").astype(np.int8))


def _maturity(results: xr.Dataset) -> _Labels:
    return _bucketed("maturity", maturity_buckets({"maturity": results["maturity"].to_numpy()}))


def _moneyness(results: xr.Dataset) -> _Labels:
    columns = {name: results[name].to_numpy() for name in ("strike", "spot")}
    return _bucketed("moneyness", moneyness_buckets(columns))


def _year(results: xr.Dataset) -> _Labels:
    years = years_of(results["date"].to_numpy())
    return _factorised(years)._replace(description="Year")


def _month(results: xr.Dataset) -> _Labels:
    months = results["date"].to_numpy().astype("datetime64[M]").astype("datetime64[s]")
    return _factorised(months)._replace(description="First day of the month")


def _delta(results: xr.Dataset) -> _Labels:
    if "delta" not in results:
        raise InputError("These results lack the variable delta. Keep it in the subset.")
    delta = np.abs(results["delta"].to_numpy())
    codes = np.where(np.isnan(delta), -1, np.searchsorted(_DELTAS, delta))
    return _Labels(codes, np.array(_DELTA_LABELS, object), "Absolute delta, in percent")


def _regime(results: xr.Dataset) -> _Labels:
    """Thirds of the dates, so that it suits any market and chains of any size."""
    by_date = pd.Series(results["variance"].to_numpy()).groupby(results["date"].to_numpy()).first()
    volatility = np.sqrt(by_date.dropna())
    low, high = volatility.quantile([1 / 3, 2 / 3])
    regimes = (volatility > low).astype(np.int8) + (volatility > high)
    codes = regimes.reindex(results["date"].to_numpy(), fill_value=-1).to_numpy()
    description = f"Thirds of the dates by today's volatility, split at {low:.1%} and {high:.1%}"
    return _Labels(codes, np.array(_REGIMES, object), description)


_READY_MADE: dict[str, Callable[[xr.Dataset], _Labels]] = {
    "year": _year,
    "month": _month,
    "kind": _kind,
    "maturity": _maturity,
    "moneyness": _moneyness,
    "delta": _delta,
    "regime": _regime,
}
