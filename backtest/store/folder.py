"""A run folder, opened for reading."""

import datetime as dt
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from backtest.analysis.comparison import compare_results
from backtest.analysis.coverage import coverage_statistics
from backtest.errors import InputError
from backtest.models.heston import Heston
from backtest.models.rows import model_in, state_in, uncertainty_in
from backtest.models.uncertainty import Uncertainty
from backtest.store.calibrations import as_dataset, read_fits
from backtest.store.location import UNREADABLE, Location, reaching
from backtest.store.lock import holder
from backtest.store.manifest import read_manifest
from backtest.store.paths import incomplete_dates, open_paths
from backtest.store.result_store import Results
from backtest.variables import Status

STORES = ("results.zarr", "paths.zarr", "coverage.zarr", "fits.zarr")
RESULTS, PATHS, COVERAGE, FITS = STORES
_MEND = "Run the study again with this folder: only what is missing is computed."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Run:
    """A run as it stood when it was opened.

    `results` and `coverage` are in memory, and `paths` is lazy. `fits` has each date's calibration,
    if the study calibrates. `study` has every setting, `dropped` counts quotes by reason, and
    `failures` gives the cause for each failed date.
    """

    folder: Path | str
    results: xr.Dataset
    paths: xr.Dataset
    fits: xr.Dataset
    study: dict[str, dict[str, Any]]
    dropped: dict[str, int]
    warnings: list[str]
    failures: dict[str, str]

    @cached_property
    def coverage(self) -> xr.Dataset:
        return coverage_statistics(self.results)

    def inputs(
        self, date: str | dt.date | np.datetime64 | None = None, *, maturity: float = 1.0
    ) -> tuple[Heston, Uncertainty, dict[str, float]]:
        """The model, the uncertainty and the state that the run used on `date`, or on its last.

        The state has the keywords of `bounds` for an option of this `maturity` in years. Its rate
        and dividend yield are interpolated between the date's expiries, and flat beyond them.
        """
        dates = self.results["date"].to_numpy()
        try:
            day = dates[-1] if date is None else pd.Timestamp(date).normalize().to_datetime64()
        except ValueError as error:
            raise InputError(f"date is {date!r}, which is not a date. Write YYYY-MM-DD.") from error
        if day not in dates:
            nearest = str(dates[np.abs(dates - day).argmin()])[:10]
            raise InputError(f"The run has no quote on {date}. Its nearest date is {nearest}.")
        quotes = self.results.isel(quote=dates == day).to_dataframe()
        first, chi = quotes.iloc[0], self.results.attrs["chi"]
        return model_in(first), uncertainty_in(first, chi), vars(state_in(quotes, maturity))

    def __repr__(self) -> str:
        done, total = int((self.results["status"] == Status.DONE).sum()), self.results["date"].size
        ahead = ", looks ahead" if self.results.attrs["look_ahead"] else ""
        return f"<Run {self.folder}: {done} of {total} quotes done{ahead}>"


def open_run(folder: str | os.PathLike[str]) -> Run:
    """Open the output folder of a run, finished or not. A date with a damaged chunk is pending."""
    place = Location.of(folder)
    with reaching(place):
        manifest = read_manifest(place)
        results = Results.read(place / RESULTS, manifest["attributes"])
        try:
            paths = open_paths(place / PATHS)
        except UNREADABLE:
            paths = None
        if paths is None or not len(results) or not results.intact().all():
            if other := holder(place):
                raise InputError(f"{other} is still setting up {place}. Try again in a moment.")
            raise InputError(f"{place} is incomplete or damaged. {_MEND}")
        damaged = forget_damaged(results, paths, place)
        calibrated = manifest["attributes"]["source"] == "quotes"
        fits = as_dataset(read_fits(place / FITS)) if calibrated else xr.Dataset()

    unadapted = results.forget_stale_adapted()
    flaws = {
        f"{len(damaged)} of the dates are damaged on disk, and count as pending. {_MEND}": damaged,
        f"{FITS} is missing or damaged. {_MEND}": calibrated and not fits,
        f"{unadapted:,} priced quotes have no adapted band. It is made when a run ends.": unadapted,
    }
    causes = manifest["failures"]
    return Run(
        folder=place.address,
        results=results.dataset(),
        paths=paths,
        fits=fits,
        study=manifest["study"],
        dropped=manifest["dropped"],
        warnings=manifest["warnings"] + [warning for warning, found in flaws.items() if found],
        failures={date: causes.get(date, "unknown") for date in results.with_status(Status.FAILED)},
    )


def compare(first: Run, second: Run) -> xr.Dataset:
    """Both runs' statistics along `run`, on the quotes that both have priced.

    `coverage_difference`, `width_difference` and `score_difference` are the second's less the
    first's, with 95% intervals under `_low` and `_high`.
    """
    return compare_results(first.results, second.results)


def forget_damaged(results: Results, paths: xr.Dataset, folder: Location) -> list[str]:
    """Make pending, and return, the finished dates whose results or paths are not whole."""
    damaged = results.forget_damaged()
    done = set(results.with_status(Status.DONE))
    for date in done & incomplete_dates(paths, folder / PATHS):
        results.set(date, Status.PENDING)
        damaged.append(date)
    return damaged
