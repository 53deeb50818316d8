"""A run folder, opened for reading."""

import datetime as dt
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from backtest.analysis.dated_results import DatedResults
from backtest.analysis.overview import Overview, overview
from backtest.analysis.per_quote import loaded
from backtest.analysis.sums import BlockSums
from backtest.analysis.worst_dates import worst_dates
from backtest.bands import BANDS
from backtest.books.across_runs import Positions, value_positions
from backtest.books.figures import DEFAULT_CONFIDENCE
from backtest.books.one_run import SourceRun
from backtest.errors import InputError
from backtest.messages import counted
from backtest.models.heston import Heston
from backtest.models.rows import model_in, state_in, uncertainty_in
from backtest.models.uncertainty import Uncertainty
from backtest.results.lazy import lazy_dataset
from backtest.results.run_table import run_table
from backtest.store.fits import FITS, as_dataset, read_fits
from backtest.store.location import REPAIR, UNREADABLE, Damaged, Location, reaching
from backtest.store.lock import holder
from backtest.store.manifest import COVERAGE, FORMAT_VERSION, Manifest
from backtest.store.parts import CACHE, Part, digest
from backtest.store.paths import PATHS, incomplete_dates, read_layout, with_paths
from backtest.store.results import MOST_IN_MEMORY, PRICED, ResultStore, StoredRows, variables_of
from backtest.store.statistics import earlier_statistics
from backtest.variables import Status

SUMS_VERSION = 1  # of the stage Reduce

Day = str | dt.date | np.datetime64 | None


class _OnDisk(NamedTuple):
    results: DatedResults
    whole: StoredRows
    cache: Location

    def saved_sums(self) -> Iterator[BlockSums | None]:
        for dates in self.results.blocks():
            part = Part(self.cache / sums_key(self.whole.part(dates), self.results.dataset.attrs))
            try:
                yield BlockSums(*map(part.table, BlockSums._fields))
            except Damaged:
                yield None


@dataclass
class _Statistics:
    """What is known of a run's results. It holds only until one of their variables is replaced."""

    results: xr.Dataset
    folder: Location
    is_whole: bool = False  # whether the results are all of the folder's, as stored
    on_disk: _OnDisk | None = None

    def __post_init__(self) -> None:
        self._variables = dict(self.results.variables)

    @property
    def is_current(self) -> bool:
        return all(self.results.variables.get(k) is v for k, v in self._variables.items())

    @property
    def dated(self) -> DatedResults:
        return self.on_disk.results if self.on_disk else DatedResults.of(self.results)

    @cached_property
    def overview(self) -> Overview:
        with reaching(self.folder):
            return overview(self.dated, self.on_disk.saved_sums() if self.on_disk else ())

    @cached_property
    def coverage(self) -> xr.Dataset:
        with reaching(self.folder):
            stored = earlier_statistics(self.folder, self.dated.done) if self.is_whole else None
        return self.overview.coverage if stored is None else stored


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Run:
    """A run as it stood when it was opened.

    `results` is in memory up to 1,200,000 quotes. Beyond that it loads a variable when that is
    used, and `results.chunk(quote=1_000_000)` gives dask arrays. `paths` is lazy. `fits` has each
    date's calibration, if the study calibrates. `study` has every setting, `dropped` counts quotes
    by reason, and `failures` gives the cause for each failed date.
    """

    folder: Path | str
    results: xr.Dataset
    paths: xr.Dataset
    fits: xr.Dataset
    study: dict[str, dict[str, Any]]
    dropped: dict[str, int]
    warnings: list[str]
    failures: dict[str, str]
    _underlyings: Sequence[str] = ()  # as the quotes name them
    _statistics: _Statistics | None = field(default=None, init=False)

    @property
    def coverage(self) -> xr.Dataset:
        """Each band's statistics. A run that an earlier release finished has those it stored."""
        return _statistics_of(self).coverage

    def inputs(
        self, date: Day = None, *, maturity: float = 1.0
    ) -> tuple[Heston, Uncertainty, dict[str, float]]:
        """The model, the uncertainty and the state that the run used on `date`, or on its last.

        The state has the keywords of `bounds` for an option of this `maturity` in years. The logs
        of its forward and discount factor are linear between the date's expiries. Beyond them the
        rate and the dividend yield are flat.
        """
        results = dated_results(self)
        number = nearest(results.dates, date)
        quotes = results.quotes(number)
        first, chi = quotes.iloc[0], self.results.attrs["chi"]
        if date is not None and first["date"] != pd.Timestamp(date).normalize():
            raise InputError(
                f"The run has no quote on {date}. Its nearest date is {first['date']:%Y-%m-%d}."
            )
        return model_in(first), uncertainty_in(first, chi), vars(state_in(quotes, maturity))

    def value(
        self,
        positions: Positions,
        date: Day = None,
        *,
        confidence: float = DEFAULT_CONFIDENCE,
        others: Sequence["Run"] = (),
        form: Mapping[str, Any] | None = None,
    ) -> xr.Dataset:
        """Each book's netted bounds and prudent value, on `date` or on the run's last.

        `positions` is a file or a DataFrame with `expiry`, `kind`, `strike` and `quantity`, and
        maybe `mark`, `book`, `from` and `until`. `form` has the keys that say how to read it. The
        result lies along `book` and `leg`. With `others` it lies along `run` too, and has the
        spread across the runs.
        """
        runs = [self, *others] if isinstance(others, Sequence) else [self, others]
        if not all(isinstance(run, Run) for run in runs):
            raise InputError("others holds something that is no run. Give a list from open_run.")
        by_name = {str(run.folder): as_source(run) for run in runs}
        return value_positions(by_name, positions, date, confidence, form, along_run=len(runs) > 1)

    def worst_dates(self, count: int = 5, band: str = "bounds") -> pd.DataFrame:
        """The dates whose misses cost `band` the most score a quote, the worst first.

        Each has its statistics, the index's move and the variance's surprise.
        """
        return worst_dates(dated_results(self), overview_of(self), self.fits, count, band)

    def __repr__(self) -> str:
        results = dated_results(self)
        done, total = results.done, results.offsets[-1]
        ahead = ", looks ahead" if self.results.attrs["look_ahead"] else ""
        return f"<Run {self.folder}: {done} of {total} quotes done{ahead}>"

    def _repr_html_(self) -> str:
        return run_table(
            self.folder, self.study, dated_results(self), _statistics_of(self).is_whole
        )


def open_run(folder: str | os.PathLike[str]) -> Run:
    """Open the output folder of a run, finished or not. A date with a damaged chunk is pending."""
    run = open_lazily(folder)
    if run.results.sizes["quote"] <= MOST_IN_MEMORY:
        run = replace(run, results=loaded(run.results))
        _statistics_of(run).is_whole = True
    return run


def open_lazily(folder: str | os.PathLike[str], checked: bool = True) -> Run:
    """Without loading the results. If `checked`, a small run is searched for damage at once.

    Otherwise only missing files are noticed, and the rest when it is read.
    """
    return _open(Location.of(folder), partial(_damage_in, checked=checked))


def open_own(folder: Location, known: Overview | None = None) -> Run:
    """For the run that has just written the folder. It searches for no damage."""
    run = _open(Location(folder.address), lambda _: [])
    if known:
        _statistics_of(run).overview = known
    return run


def _damage_in(store: ResultStore, checked: bool) -> list[tuple[str, str]]:
    is_checked = store.manifest.format_version < FORMAT_VERSION  # in the making of its ledger
    if checked and store.size <= MOST_IN_MEMORY and not is_checked:
        return store.damage()
    return store.missing_chunks()


def _open(place: Location, damage_in: Callable[[ResultStore], list[tuple[str, str]]]) -> Run:
    with reaching(place):
        manifest = Manifest.read(place)
        attrs, store = manifest.attributes, ResultStore(place, manifest)
        if not store.size or not store.is_contiguous():
            raise _unfinished(place, is_planned=bool(store.size))
        lost = store.invalidate(damage_in(store))
        if store.damaged_inputs:
            raise _unfinished(place, is_planned=True)
        if (place / COVERAGE).exists():  # it had finished, so it has lost checksums
            lost.update(store.with_status(Status.PENDING))
        paths = _open_paths(place, store, lost)
        fits = as_dataset(read_fits(place / FITS)) if attrs["source"] == "quotes" else xr.Dataset()

    flaws, study = _blank_columns(store), manifest.study
    if lost:
        flaws.append(damage_warning(len(lost)))
    if attrs["source"] == "quotes" and not fits:
        flaws.append(f"{FITS} is missing or damaged. {REPAIR}")
    if not paths and "paths" in study["solver"] and study["output"]["paths"] != "none":
        flaws.append(f"{PATHS} is missing, so the run has no paths.")

    whole = store.rows(store.dates)
    run = Run(
        folder=place.address,
        results=lazy_dataset(whole, variables_of(store.groups, attrs), attrs),
        paths=paths,
        fits=fits,
        study=study,
        dropped=manifest.dropped,
        warnings=manifest.warnings + flaws,
        failures={date: manifest.failures[date] for date in store.with_status(Status.FAILED)},
        _underlyings=manifest.readings.get("quotes", {}).get("underlyings", ()),
    )
    dates = np.array(whole.dates, "datetime64[ns]")
    dated = DatedResults(run.results, dates, whole.offsets, whole.status)
    statistics = _statistics_of(run)
    statistics.is_whole, statistics.on_disk = True, _OnDisk(dated, whole, place / CACHE)
    return run


def damage_warning(dates: int) -> str:
    dates_are = counted(dates, "of the dates is", "of the dates are")
    return f"{dates_are} damaged on disk, and counted as pending. {REPAIR}"


def _statistics_of(run: Run) -> _Statistics:
    statistics = run._statistics
    if statistics is None or not statistics.is_current:
        statistics = _Statistics(run.results, Location(run.folder))
        object.__setattr__(run, "_statistics", statistics)
    return statistics


def dated_results(run: Run) -> DatedResults:
    return _statistics_of(run).dated


def as_source(run: Run) -> SourceRun:
    warnings = [f"From the run: {warning}" for warning in run.warnings]
    return SourceRun(dated_results(run), run.study, warnings, run._underlyings)


def overview_of(run: Run) -> Overview:
    return _statistics_of(run).overview


def sums_key(block: StoredRows, attrs: dict[str, Any]) -> str:
    """Under which the cache has the sums of a block with all its columns."""
    columns = sorted(block.checksums.items())
    return "reduce/" + digest(SUMS_VERSION, block.dates, block.status.tolist(), columns, attrs)


def nearest(dates: np.ndarray, date: Day) -> int:
    """The last date stands for None."""
    try:
        wanted = dates[-1] if date is None else pd.Timestamp(date).to_datetime64()
    except ValueError as error:
        raise InputError(f"date is {date!r}, which is not a date. Write YYYY-MM-DD.") from error
    return int(np.abs(dates - wanted).argmin())


def _open_paths(place: Location, store: ResultStore, lost: set[str]) -> xr.Dataset:
    """A date whose paths are not whole is lost too. A folder may have been copied without any."""
    try:
        layout = read_layout(place / PATHS)
    except UNREADABLE as error:
        if (place / PATHS).files():
            raise _unfinished(place, is_planned=True) from error
        return xr.Dataset()
    for date in incomplete_dates(layout, place / PATHS) & set(store.with_status(Status.DONE)):
        store.ledger.forget(date, store.groups[PRICED])
        lost.add(date)
    return with_paths(layout, place / PATHS, set(store.with_status(Status.DONE)))


def _unfinished(place: Location, is_planned: bool) -> InputError:
    if other := holder(place):
        return InputError(f"{other} is still setting up {place}. Try again in a moment.")
    if is_planned:
        return Damaged(f"{place} is incomplete or damaged. {REPAIR}")
    return InputError(f"{place} is incomplete: its run stopped before any pricing. {REPAIR}")


def _blank_columns(store: ResultStore) -> list[str]:
    """Warnings of what priced dates lack."""
    done, warnings = set(store.with_status(Status.DONE)), []

    def lacking(columns: Sequence[str]) -> int:
        whole = done.intersection(*(store.ledger.checksums[name] for name in columns))
        return sum(map(store.count, done - whole))

    for name in store.groups.keys() & BANDS.keys() - {PRICED}:
        if count := lacking(store.groups[name]):
            warnings.append(
                f"{counted(count, 'priced quote has', 'priced quotes have')} no "
                f"{BANDS[name].label} yet. A run makes it in order of date."
            )
    for name in store.groups[PRICED]:
        if count := lacking([name]):
            warnings.append(
                f"{name} is NaN for {counted(count, 'quote')}, which an earlier release priced."
            )
    return sorted(warnings)
