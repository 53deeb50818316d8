"""A run's folder while the run holds it: what is stored there, and each step that changes that.

A stored date stays as it is, unless data up to that date have changed. The dates from such a change
on are cut off, and the run then goes on as if it were extended. `run.json` is written last in each
step, so a kill at any moment leaves a folder that is whole.
"""

import hashlib
import platform
from collections import deque
from collections.abc import Sequence
from contextlib import AbstractContextManager
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from backtest.analysis.look_ahead import look_ahead_cause
from backtest.bands import learning_bands
from backtest.bands.declaration import Band
from backtest.errors import InputError
from backtest.market.calendars import recorded_calendar
from backtest.messages import counted
from backtest.store import chunks
from backtest.store.disk import is_draft
from backtest.store.fits import FITS, read_fits
from backtest.store.location import Damaged, Location, remove_drafts
from backtest.store.lock import Lock
from backtest.store.manifest import (
    COVERAGE,
    FORMAT_VERSION,
    MANIFEST,
    REPORT,
    RESULTS,
    InputRecord,
    Manifest,
)
from backtest.store.parts import CACHE, Cache
from backtest.store.paths import PATHS, incomplete_dates
from backtest.store.results import PRICED, ResultStore, declared_groups
from backtest.store.statistics import scores_mids
from backtest.study import changes
from backtest.study.inputs.study_calendar import study_calendar
from backtest.study.runner import Runner
from backtest.study.settings.clusters import LIBRARIES
from backtest.study.settings.whole_study import Study
from backtest.study.task import Table
from backtest.study.tasks.clean import Market
from backtest.study.tasks.plan import Block, OptionDate, Plan, checksums_in, dated_tables
from backtest.variables import Status
from cluster.progress import say

_RECORDED = ("layouts", "columns", "notes", "underlyings")  # of how each input was read
_VERIFIED = "verified/results"
_NEVER = "9999"  # later than any date


class InSweep(NamedTuple):
    folder: Location
    runner: Runner


class RunFolder(AbstractContextManager["RunFolder"]):
    """If it `searches`, all stored results are checked, however the files look."""

    def __init__(
        self,
        study: Study,
        lock: Lock,
        cache: Cache,
        redo: bool,
        searches: bool,
        sweep: InSweep | None = None,
    ) -> None:
        self.study, self.place, self.cache, self._lock = study, lock.folder, cache, lock
        self._redo, self._searches, self.sweep = redo, searches, sweep
        old = self._found = changes.earlier_run(self.place, study)
        self.manifest = _unplanned(study, old if old and old.last_date else None)
        if not (old and old.last_date):
            old = self.manifest.model_copy(deep=True)
            old.write(self.place)  # the study's claim on the folder
            (self.place / RESULTS).remove()
        self.old, self.record = old, InputRecord.read(self.place)
        if changes.history_sums(self.record.history, old.last_date) != old.history_checksums:
            self.record = InputRecord()
        with_our_groups = old.model_copy(update={"groups": self.manifest.groups})
        self.store = ResultStore(self.place, with_our_groups)
        self.store.ledger.remove_after(old.last_date or "")  # of a plan that was stopped
        self.calendar = recorded_calendar(self.manifest.attributes)
        self.had_results = bool(self.store.with_status(Status.DONE))
        self.dates: list[OptionDate] = []  # as far as they are laid out
        self.cut: str | None = None  # the first date that is computed again
        self.unmarked, self._lost, self._has_changed = set[str](), set[str](), False

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        """A study that is refused leaves the folder as it found it, unless it has fits to use."""
        error = (self.sweep and self.sweep.runner.error) or error
        if not isinstance(error, InputError) or isinstance(error, Damaged) or self._has_changed:
            return
        self._lock.revoke_permits()
        if self._found:
            self.cache.restore()
        elif not (read_fits(self.place / FITS).get("problem", np.zeros(0))[:-1] == "").any():
            for name in (*changes.OUTPUTS, CACHE, MANIFEST):
                (self.place / name).remove()

    def keeps(self, date: str) -> bool:
        return self.cut is None or date < self.cut

    async def accept(self, market: Market, plan: Plan) -> None:
        """Refuse changed data unless they are to be redone, and find the damaged columns."""
        self._history = changes.with_archive(market.history, self.record.history)
        self._start, store = market.blocks[0].dates[0], self.store
        change = changes.first_change(self.old, self.record.history, self._history)
        if change and not change.date:
            for block in plan.blocks:
                await plan.summarise(block)
            change = changes.located(change, self.study, store, plan.blocks)
        if change and not self._redo:
            raise changes.refusal(self.place, change, self.old, self.record, market.inputs)
        if change:
            is_whole = change.role == "index" and self.study.model.window == "full"
            self.cut = max("" if is_whole else change.date, min(market.history["quotes"]))
            say(f"The data have changed on {change.date}. What that affects is computed again.")
        verified = self.cache.find(_VERIFIED) if self._history != self.record.history else None
        is_verified = verified and verified.summary == _tidied_state(store.place)
        if store.size and (self._searches or not is_verified):
            self._lost, self.unmarked = store.invalidate(store.damage()), store.unmarked()
        self._stored = deque(filter(self.keeps, store.dates))
        self._has_gaps = sum(map(store.count, store.dates)) < store.size

    async def lay_out(self, plan: Plan, block: Block) -> None:
        """Give the block its dates: those that are stored, and the planned ones after them."""
        if block.is_laid_out:
            return
        await plan.summarise(block, shows_fits=not self.old.last_date)
        store, summary, block.is_laid_out = self.store, block.summary, True
        stored, end = [], _NEVER if block is plan.blocks[-1] else block.clean.dates[-1]
        while self._stored and self._stored[0] <= end:
            stored.append(self._stored.popleft())
        tables, last = dated_tables(block.plan, summary["counts"]), self.old.last_date or ""
        new = [date for date in tables if date > last or not self.keeps(date) or self._has_gaps]
        intact = [date for date in stored if store.has_inputs(date)]
        inputs = self._tables(intact, store.given)
        bounds = self._tables(intact, store.groups[PRICED])
        for date in sorted({*stored, *new}):
            start, found = self.dates[-1].rows.stop if self.dates else 0, None
            planned = checksums_in(summary, date) if date in tables else None
            if date in inputs:
                given = store.ledger.of(date, store.given)
                rows, is_as_planned = store.ledger.rows[date], planned == given
                found = OptionDate(date, rows, given, inputs[date], is_as_planned)
                found.bounds = bounds[date]
            elif planned:
                rows = slice(start, start + summary["counts"][date])
                found = OptionDate(date, rows, planned, tables[date], True, date not in stored)
            if found is None or found.rows.start != start:
                raise InputError(
                    f"{self.place} is damaged on {date}, and the quotes that it had then are no "
                    "longer among the inputs. Give their files again."
                )
            block.dates.append(found)
            self.dates.append(found)

    def lacking(self, bands: list[Band]) -> set[str]:
        """The stored dates on which these bands are to be learnt again."""
        store, old = self.store, self.old
        columns = [name for band in bands for name in store.groups[band.name]]
        since = min(old.failures, default=_NEVER) if bands[0].role == "forecast" else _NEVER
        if any(self._is_outdated(band) for band in bands):
            since = ""
        dates = (date for date in store.dates if date >= self._start)
        return {date for date in dates if date >= since or not store.ledger.has(date, columns)}

    def horizons(self, plan: Plan) -> pd.DataFrame:
        """The date, expiry and maturity of the first quote of each date and maturity, for paths."""
        names, planned = ["date", "expiry", "maturity"], plan.horizons
        as_planned = np.array([date.date for date in self.dates if date.is_as_planned], "M8[s]")
        tables = [planned.loc[planned["date"].isin(as_planned), names]]
        for date in self.dates if self.study.stores_paths else ():
            if not date.is_as_planned:
                read = {k: chunks.from_raw(k, raw) for k, raw in date.inputs.read(names).items()}
                table = pd.DataFrame(read).astype(planned[names].dtypes)
                tables.append(table[table["maturity"].diff() != 0])
        return pd.concat(tables).sort_values("date", kind="stable", ignore_index=True)

    def check_paths(self, layout: xr.Dataset) -> None:
        """A date whose paths are not whole is no longer done."""
        lost = incomplete_dates(layout, self.place / PATHS)
        self._lost |= self.store.invalidate((date, self.store.groups[PRICED][0]) for date in lost)

    def make_room(self, stale: dict[str, set[str]]) -> None:
        """Cut off the changed dates, and forget the stored columns that are to be replaced.

        `stale` has the dates on which each band is.
        """
        store, self._has_changed = self.store, bool(self.old.last_date)
        self.cache.put(_VERIFIED, None)
        repriced = [date for date in self.dates if date.is_priced_anew]
        if repriced or any(stale.values()) or self.cut is not None or scores_mids(self.place):
            for place in (self.place / COVERAGE, self.place / REPORT):
                place.remove()
            if self.sweep:
                (self.sweep.folder / REPORT).remove()
        if self.cut is not None:
            last = max(filter(self.keeps, store.dates), default=None)
            shorter = {"last_date": last, "quotes": store.ledger.rows[last].stop if last else 0}
            sums = changes.history_sums(self.record.history or self._history, last)
            store.manifest = store.manifest.model_copy(update=shorter | {"history_checksums": sums})
            store.manifest.write(self.place)
            store.remove_surplus()
        for date in repriced:
            task, stored = date.bounds.source, store.ledger.checksums
            new = checksums_in(task.result.summary, date.date) if task.is_done else {}
            other = (k for k in store.groups[PRICED] if stored[k].get(date.date) != new.get(k))
            store.ledger.forget(date.date, list(other))
        for band, dates in stale.items():
            for name in dates:
                store.ledger.forget(name, store.groups[band])
        store.ledger.save(store.place)

    def commit(self, market: Market, plan: Plan) -> None:
        """Writing `run.json` makes the new rows count."""
        inputs, manifest, self._has_changed = market.inputs, self.manifest, True
        manifest.quotes, manifest.last_date = self.dates[-1].rows.stop, self.dates[-1].date
        manifest.input_sha256 = {
            role: {file.name: file.sha256 for file in inputs.files[role]}
            for role in manifest.input_sha256
        } | {"quotes": {name: file.sha256 for name, file in inputs.quote_files.items()}}
        manifest.history_checksums = changes.history_sums(self._history, manifest.last_date)
        manifest.readings = {
            role: {key: reading.account[key] for key in _RECORDED}
            for role, reading in inputs.readings.items()
        }
        manifest.dropped, manifest.warnings = dict(plan.dropped), self._warnings(plan)
        InputRecord(history=self._history, quote_files=inputs.quote_files).write(self.place)
        self.store.manifest = manifest
        manifest.write(self.place)
        self.store.publish()  # with nothing to do, this may still repair a file

    def announce(self, plan: Plan, to_do: list[OptionDate]) -> None:
        """A run that is continued does not repeat how its files are read."""
        market, warnings = plan.market, self._warnings(plan)
        if self.sweep:
            return
        bands = learning_bands(self.manifest.attributes)
        if outdated := [band.label for band in bands if self._is_outdated(band)]:
            say(
                f"This release makes the {' and the '.join(outdated)} in another way than the one "
                f"that wrote {self.place}. The stored ends are replaced by new ones, on every date."
            )
        if lost := sum(map(self.keeps, self._lost)):
            say(f"{counted(lost, 'date is', 'dates are')} damaged on disk, and will be done again.")
        quotes, dates = counted(self.dates[-1].rows.stop, "quote"), counted(len(self.dates), "date")
        say(f"{quotes} on {dates}; {counted(len(to_do), 'date')} to do.")
        if (calendar := market.calendar).zone and not self.old.last_date:
            say(f"Calendar: {calendar.name}, with {calendar.days_per_year} trading days a year.")
        for role, reading in market.inputs.readings.items():
            if self.old.readings.get(role, {}).get("notes") != reading.notes:
                say(" ".join([f"{role.title()}: {', '.join(reading.layouts)}.", *reading.notes]))
        for warning in warnings:
            say(f"Warning: {warning}")

    def finish(self, market: Market) -> bool:
        """Returns whether the folder needs a new report."""
        for file in (f for files in market.inputs.files.values() for f in files if f.has_changed):
            warning = f"{file.name} changed during the run, which used its earlier content."
            self.manifest.warnings.append(warning)
            say(f"Warning: {warning}")
        self.manifest.write(self.place)
        has_report = (self.place / REPORT).exists() and (self.place / COVERAGE).exists()
        return not has_report or self.manifest != self._found

    def tidy(self) -> None:
        """Remove what killed workers have left, and note the state of the results' files.

        While none of them changes, a run that adds dates need not read them all.
        """
        for name in (PATHS, FITS):
            remove_drafts(self.place / name)
        self.cache.put(_VERIFIED, _tidied_state(self.store.place))

    def _warnings(self, plan: Plan) -> list[str]:
        warnings = list(plan.warnings)  # it refuses a plan without quotes
        if self.dates[0].date < self._start:
            warnings.append(
                f"The quotes before {self._start} are no longer among the inputs, nor in {CACHE}. "
                "Their dates stay, but later forecasts and fits cannot learn from them."
            )
        return warnings

    def _is_outdated(self, band: Band) -> bool:
        """Whether its stored values were made by another release's method."""
        return band.name in self.old.groups and self.old.band_methods.get(band.name) != band.method

    def _tables(self, dates: list[str], names: Sequence[str]) -> dict[str, Table]:
        tables: dict[str, Table] = {}
        for stretch in self.store.blocks(dates):
            rows = self.store.rows(stretch, names)
            ends = (rows.offsets - rows.offsets[0]).tolist()
            tables |= {d: Table(rows, rows=slice(*ends[n : n + 2])) for n, d in enumerate(stretch)}
        return tables


def _tidied_state(store: Location) -> int:
    """Removes the store's drafts, and adds up a digest of each other file's name, size and time."""
    state = 0
    for name, stamp in store.stamps():
        if is_draft(name):
            (store / name).remove_file()
        else:
            state += int.from_bytes(hashlib.sha256(f"{name} {stamp}".encode()).digest())
    return state


def _unplanned(study: Study, old: Manifest | None) -> Manifest:
    """The manifest of a run that has no rows yet."""
    calendar = recorded_calendar(old.attributes) if old else study_calendar(study)
    attrs = {
        "format_version": FORMAT_VERSION,
        "model": study.model.name,
        "source": study.model.source,
        "uncertain_variance": int(study.uncertain_variance),
        "adapt": int(study.uncertainty.adapt),
        "engine": study.engine.name,
        "converged": int(study.engine.converged),
        "level": study.level,
        "further_levels": study.uncertainty.further_levels,
        "chi": study.chi,
        "seed": study.solver.seed,
        "own_forward": 0,
        "calendar": calendar.name,
    }
    attrs["look_ahead"] = int(bool(look_ahead_cause(study.resolved(), attrs)))
    now = {k: version(k) for k in (*LIBRARIES, "pandas", "exchange-calendars")}
    now, used = {"python": platform.python_version()} | now, old.versions if old else {}
    return Manifest(
        study=study.resolved(),
        attributes=attrs,
        groups=declared_groups(attrs, old.groups if old else None),
        band_methods={band.name: band.method for band in learning_bands(attrs)},
        input_sha256={role: {} for role in study.roles_with_files},
        # A library has several, with commas, if the run was resumed after an upgrade.
        versions={
            k: ", ".join(dict.fromkeys([*used.get(k, v).split(", "), v])) for k, v in now.items()
        },
    )
