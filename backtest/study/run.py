"""Run a study: check everything, make the folder, fan the dates out, collect what comes back."""

import itertools
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from dask.utils import format_bytes
from distributed import Client

from backtest.errors import InputError, RunStopped
from backtest.report.writing import REPORT, write_report
from backtest.store.calibrations import read_fits, write_fits
from backtest.store.folder import (
    COVERAGE,
    FITS,
    PATHS,
    RESULTS,
    STORES,
    Run,
    forget_damaged,
    open_run,
)
from backtest.store.location import Location, publish, reaching
from backtest.store.lock import Lock, locked
from backtest.store.manifest import MANIFEST, describe, read_manifest, write_manifest
from backtest.store.paths import chunk_bytes, path_layout, publish_layout, slots
from backtest.store.result_store import Results
from backtest.study import resume
from backtest.study.collect import collect
from backtest.study.reuse import reusable_paths
from backtest.study.settings.loading import StudySource, load_study
from backtest.study.settings.schema import Study
from backtest.study.stages.fit import calibrate
from backtest.study.stages.ingest import read_inputs
from backtest.study.stages.learn import adapted_variables
from backtest.study.stages.plan import Plan, make_plan
from backtest.study.stages.price import date_jobs
from backtest.study.task import warm_up
from backtest.variables import Status
from cluster.board import page_link
from cluster.fan_out import Job, fan_out
from cluster.workers import Workers

_WHOLE_CHAIN = 2  # more quotes a date than this


def run(study: StudySource, out: str | os.PathLike[str], client: Client | None = None) -> Run:
    """Run a study into the folder `out`, or go on with it there.

    `study` is a TOML file, or a mapping of its sections whose files may be DataFrames. Without a
    dask `client` or a section [cluster], worker processes are started for the run; a script must
    then call this under `if __name__ == "__main__":`. Failed dates do not raise: see
    `Run.failures`.
    """
    return run_study(load_study(study), Location.of(out), client)


def run_study(study: Study, out: Location, client: Client | None = None) -> Run:
    """The cluster is started only once the input has passed every check, and if there is work."""
    inputs = read_inputs(study)
    with reaching(out), _left_if_unused(out), locked(out) as lock:
        with ExitStack() as cluster:

            @cache
            def workers() -> Workers:
                probe = lock.probe if study.stores_paths else None
                return cluster.enter_context(study.cluster.checked_workers(client, probe))

            old = _earlier_run(out, study)
            fits = calibrate(inputs, read_fits(out / FITS), workers) if study.calibrates else None
            plan = make_plan(inputs, fits)
            del inputs
            results = _price(study, plan, fits, old, lock, workers)

        with reaching(out, RunStopped):
            if study.uncertainty.adapt:
                results.set_adapted(adapted_variables(results, study.level))
                results.save_adapted(out / RESULTS)
            del results, plan  # the run is read back, so that it shows what is on disk
            finished = open_run(out.address)
            publish(finished.coverage, out / COVERAGE)
        write_report(finished)
    return finished


def _price(
    study: Study,
    plan: Plan,
    fits: pd.DataFrame | None,
    old: dict[str, Any] | None,
    lock: Lock,
    workers: Callable[[], Workers],
) -> Results:
    """Do the plan's dates that the folder lacks."""
    layout, reused = path_layout(study, plan.quotes), reusable_paths(study, plan.quotes)
    out, manifest, stored = lock.folder, describe(study, plan), slots(layout, lock.folder / PATHS)
    results = _results_so_far(out, old, plan, manifest, layout)
    to_do = set(results.with_status(Status.PENDING))
    _announce(plan, len(to_do), len(reused))
    chunks = len(layout.data_vars) * sum(f"{date:%Y-%m-%d}" in to_do for date, _ in stored)
    _check_disk(out, chunks * chunk_bytes(layout))
    if to_do and (page := page_link(workers().client)):
        _say(f"This run:  {page}")

    write_manifest(out, manifest)  # first, as the study's claim on the folder
    if fits is not None:
        write_fits(fits, out / FITS, manifest["attributes"])
    publish_layout(layout, out / PATHS, manifest["attributes"])
    results.publish(out / RESULTS)  # with nothing to do, these may still mend a file
    if to_do:
        for stale in (COVERAGE, REPORT):
            (out / stale).remove()
        jobs = date_jobs(study, plan.quotes, to_do, stored, reused)
        with reaching(out, RunStopped):
            collect(workers(), _after_warm_up(workers(), jobs, results), results, lock, manifest)
    return results


def _announce(plan: Plan, to_do: int, reused: int) -> None:
    dates = plan.quotes["date"]
    _say(f"{dates.size:,} quotes on {dates.nunique():,} dates; {to_do:,} dates to do.")
    for role, reading in plan.readings.items():
        _say(" ".join([f"{role.title()}: {', '.join(reading.layouts)}.", *reading.notes]))
    for warning in plan.warnings:
        _say(f"Warning: {warning}")
    if reused:
        _say(f"The paths of {reused:,} dates and expiries are read, and not simulated.")


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def _left_if_unused(out: Location) -> Iterator[None]:
    """A run that is refused leaves no empty folder behind."""
    new = out.address if isinstance(out.address, Path) and not out.exists() else None
    try:
        yield
    finally:
        with suppress(OSError):  # it is not empty
            if new:
                new.rmdir()


def _earlier_run(out: Location, study: Study) -> dict[str, Any] | None:
    """The manifest of this study's run in the folder, if there is one. Another's is refused."""
    if (out / MANIFEST).exists():
        resume.check_settings(out, old := read_manifest(out), study)
        return old
    if clashes := [name for name in (*STORES, REPORT) if (out / name).exists()]:
        raise InputError(f"{out} holds {clashes[0]} of something else. Give another folder.")
    return None


def _results_so_far(
    out: Location,
    old: dict[str, Any] | None,
    plan: Plan,
    manifest: dict[str, Any],
    layout: xr.Dataset,
) -> Results:
    """What the folder has done of this plan. Failed dates are pending again."""
    attrs = manifest["attributes"]
    if old is None:
        return Results.pending(plan.quotes, attrs)
    results = resume.carry_over(out, old, Results.read(out / RESULTS, attrs), plan, attrs)
    if damaged := forget_damaged(results, layout, out):
        _say(f"{len(damaged):,} of the dates are damaged on disk, and are done again.")
    for date in results.with_status(Status.FAILED):
        results.set(date, Status.PENDING)
    manifest["versions"] = resume.all_versions(old, manifest)
    return results


def _check_disk(out: Location, needed: int) -> None:
    if isinstance(out.address, Path) and needed > (free := shutil.disk_usage(out.address).free):
        raise InputError(
            f"The paths need {format_bytes(needed)}, and {out} has {format_bytes(free)} free. "
            'Set output.paths to "none", or to n for every nth date; or use solver.engine = "pde".'
        )
    if needed:
        _say(f"The paths will take {format_bytes(needed)} of disk.")


def _after_warm_up(workers: Workers, jobs: Iterator[Job], results: Results) -> Iterator[Job]:
    """Let one worker compile the kernels for all, and say how long a simulated chain will take."""
    first, quotes = next(jobs), int((results.columns["status"] == Status.PENDING).sum())
    is_chain = not first.needs and quotes > _WHOLE_CHAIN * len(results.with_status(Status.PENDING))
    trial = Job("compile", first.name, warm_up, (first.argument, is_chain))
    (outcome,) = itertools.chain.from_iterable(fan_out(workers, [trial]))
    if outcome.result:  # an error here will come again, under its date
        wait = timedelta(seconds=round(quotes * outcome.result / max(workers.slots(), 1)))
        _say(
            f"The bsde engine simulates each of the {quotes:,} quotes: this will take about "
            f'{wait}. For whole chains, solver.engine = "pde" is far faster.'
        )
    return itertools.chain([first], jobs)
