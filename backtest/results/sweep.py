"""A sweep's folder, opened for reading: an ordinary run for each variant."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from backtest.analysis.comparison import warn_if_unlike
from backtest.analysis.ranking import ranking
from backtest.bands import BANDS
from backtest.books.across_runs import Positions, value_positions
from backtest.books.figures import DEFAULT_CONFIDENCE
from backtest.errors import BacktestWarning, InputError
from backtest.html_tables import html_table
from backtest.messages import counted
from backtest.results.run import Day, Run, as_source, dated_results, open_lazily, overview_of
from backtest.store.location import Location, reaching
from backtest.store.manifest import MANIFEST, Listed, Listing
from backtest.variables import Status


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Sweep:
    """A sweep as it stood when it was opened.

    `runs` has each finished variant by name; its results are read when they are used. `failures`
    says why each of the others is missing, and `skipped` why a combination makes no sense.
    """

    folder: Path | str
    runs: dict[str, Run]
    failures: dict[str, str]
    skipped: dict[str, str]
    _listing: Listing = field(compare=False)

    @cached_property
    def coverage(self) -> xr.Dataset:
        """Each run's statistics on its own quotes, along `variant`, without those by contract."""
        statistics = [found.drop_dims("contract") for found in _scored_alike(finished_runs(self))]
        bands = np.array([b for b in BANDS if any(b in s["band"] for s in statistics)], object)
        statistics = [found.reindex(band=bands, versus=bands) for found in statistics]
        variants = pd.Index(list(self.runs), object, name="variant")
        found = xr.concat(statistics, variants, join="outer", combine_attrs="drop_conflicts")
        return found.assign_coords(self._settings())

    @cached_property
    def ranking(self) -> xr.Dataset:
        """Along `band` and `variant`, on the quotes that all variants have priced."""
        found = ranking({name: dated_results(run) for name, run in finished_runs(self).items()})
        levels = [run.results.attrs["level"] for run in self.runs.values()]
        found = found.assign_coords(self._settings() | {"level": ("variant", levels)})
        warn_if_unlike(found, stacklevel=4)
        return found

    def value(
        self,
        positions: Positions,
        date: Day = None,
        *,
        confidence: float = DEFAULT_CONFIDENCE,
        form: Mapping[str, Any] | None = None,
    ) -> xr.Dataset:
        """`Run.value` of each finished variant along `run`, with the spread across them."""
        runs = {name: as_source(run) for name, run in finished_runs(self).items()}
        for name, cause in self.failures.items():
            warnings.warn(f"{name} is left out. {cause}", BacktestWarning, stacklevel=2)
        return value_positions(runs, positions, date, confidence, form, along_run=True)

    def __repr__(self) -> str:
        return f"<{self._title()}>"

    def _repr_html_(self) -> str:
        """Each run's bounds on its own quotes, since a ranking would read them all."""
        rows = []
        for name, statistics in zip(self.runs, _scored_alike(self.runs), strict=True):
            found = statistics.sel(band="bounds")
            forms = {"quotes": ",", "coverage": ".1%", "width": ",.1f", "score": ",.1f"}
            rows.append([name, *(format(found[key], form) for key, form in forms.items())])
        notes = [f"{name}: {cause}" for name, cause in self.failures.items()]
        notes += [f"Skipped {name}: {reason}" for name, reason in self.skipped.items()]
        header = ["Variant", "Quotes", "Within the bounds", "Width, bp", "Score, bp"]
        return html_table(rows, header=header, caption=self._title(), notes=notes)

    def _title(self) -> str:
        total = len(self.runs) + len(self.failures)
        return f"Sweep {self.folder}: {len(self.runs)} of {counted(total, 'variant')} finished"

    def _settings(self) -> dict[str, Any]:
        """Coordinates along `variant`: each swept key's value, and whether it looks ahead."""
        values = pd.DataFrame(
            [self._listing.variants[name].values for name in self.runs], dtype=object
        )
        values = values.map(lambda value: str(value) if isinstance(value, list | dict) else value)
        values["look_ahead"] = [run.results.attrs["look_ahead"] for run in self.runs.values()]
        return {key: ("variant", column.to_numpy()) for key, column in values.items()}


def open_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """Open the output folder of a study that has a section [sweep], finished or not."""
    place = Location.of(folder)
    with reaching(place):
        listing = Listing.read(place)
    runs, failures = {}, {}
    for name, listed in listing.variants.items():
        try:
            runs[name] = _finished_run(place / listed.folder, listed)
        except InputError as error:
            failures[name] = str(error)
    return Sweep(
        folder=place.address,
        runs=runs,
        failures=failures,
        skipped=listing.skipped,
        _listing=listing,
    )


def finished_runs(sweep: Sweep) -> dict[str, Run]:
    if not sweep.runs:
        raise InputError(f"No variant of {sweep.folder} has finished. Run the sweep to its end.")
    return sweep.runs


def listing_in(sweep: Sweep) -> Listing:
    return sweep._listing


def _scored_alike(runs: Mapping[str, Run]) -> list[xr.Dataset]:
    """The runs' statistics. Those that an earlier release stored are not set beside new ones."""
    statistics = [run.coverage for run in runs.values()]
    if len({found.attrs["scored"] for found in statistics}) > 1:
        return [overview_of(run).coverage for run in runs.values()]
    return statistics


def _finished_run(folder: Location, listed: Listed) -> Run:
    """Raises for an unfinished run, which would limit the whole ranking to its own dates."""
    if listed.failure:
        raise InputError(listed.failure)
    if not (folder / MANIFEST).exists():
        raise InputError("It has not started.")
    run = open_lazily(folder.address, checked=False)
    status = dated_results(run).status
    if run.study["select"].get("end") != listed.end:
        raise InputError("It has not been extended to the new select.end.")
    if left := (status == Status.PENDING).sum():
        raise InputError(f"It has {left:,} of its {counted(status.size, 'date')} left to do.")
    if not (status == Status.DONE).any():
        raise InputError(f"Every date failed, the first with {run.failures[min(run.failures)]}")
    return run
