"""Whatever a user gives as results: a run, its folder, or some of its quotes."""

import os
from typing import TypeAlias

import xarray as xr

from backtest.analysis.terms import columns_scored
from backtest.errors import InputError
from backtest.results.run import Run, open_lazily
from backtest.variables import LABELS, MARKET, STATUS

Results: TypeAlias = Run | xr.Dataset | str | os.PathLike[str]

_ATTRIBUTES = ("level", "further_levels", "look_ahead")


def as_run(results: Results) -> Run:
    """A subset becomes a run that has results and nothing else."""
    if isinstance(results, Run):
        return results
    if isinstance(results, str | os.PathLike):
        return open_lazily(results)
    if not isinstance(results, xr.Dataset):
        raise InputError(
            f"A {type(results).__name__} is not a run's results. Give a run, its folder, or a "
            "subset such as run.results.isel(quote=mask)."
        )
    return Run(
        folder="",
        results=_checked(results),
        paths=xr.Dataset(),
        fits=xr.Dataset(),
        study={},
        dropped={},
        warnings=[],
        failures={},
    )


def _checked(results: xr.Dataset) -> xr.Dataset:
    if "date" in results.variables and not results["date"].dims:  # one quote
        results = results.expand_dims("quote")
        results = results.assign_coords({k: results[k].expand_dims("quote") for k in LABELS})
    if lost := [name for name in _ATTRIBUTES if name not in results.attrs]:
        raise InputError(
            f"These results lack the attribute {lost[0]}. Select from run.results, or restore the "
            "attributes with .assign_attrs(run.results.attrs)."
        )
    for name in (*LABELS, *MARKET, *STATUS, *columns_scored(results, results.attrs)):
        if name not in results.variables or results[name].dims != ("quote",):
            raise InputError(
                f"These results lack the variable {name} along quote. Select quotes and keep every "
                "variable, as run.results.isel(quote=mask) does."
            )
    if not results.variables["bid"].notnull().any():
        raise InputError("The subset is empty: no quote meets its condition. Widen the condition.")
    return results
