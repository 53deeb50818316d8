"""Run a study: its stages in order, each of which finds what an earlier start has saved."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from distributed import Client

from backtest.errors import InputError, RunStopped
from backtest.report.writing import write_report
from backtest.store.cache import CACHE, Cache
from backtest.store.fit_store import FITS, read_fits
from backtest.store.folder import Run, open_lazily, open_run
from backtest.store.layout import GIVEN
from backtest.store.location import Damaged, Location, publish, reaching
from backtest.store.lock import Lock, locked
from backtest.store.manifest import COVERAGE, MANIFEST, REPORT, Manifest, write_manifest
from backtest.store.paths import PATHS, incomplete_dates, publish_layout, slots
from backtest.store.result_store import ResultStore
from backtest.study import resume
from backtest.study.pipeline import Pipeline
from backtest.study.planning.path_plan import check_disk, planned_layout, reusable_paths
from backtest.study.planning.planner import Planner
from backtest.study.settings.loading import StudySource, load_study
from backtest.study.settings.whole_study import Study
from backtest.study.stages.fit import Fitting
from backtest.study.stages.ingest import Ingested, ingest
from backtest.study.stages.learn import Learning
from backtest.study.stages.plan import Plan, Planning
from backtest.study.stages.price import Pricing
from backtest.study.stages.reduce import Reduction
from backtest.variables import Status
from cluster.board import page_link
from cluster.memory import return_free_memory
from cluster.progress import say
from cluster.workers import Workers


def run(study: StudySource, out: str | os.PathLike[str], client: Client | None = None) -> Run:
    """Run a study into the folder `out`, or resume it there.

    `study` is a TOML file, or a mapping of its sections whose files may be DataFrames. Without a
    dask `client` or a section [cluster], worker processes are started for the run; a script must
    then call this under `if __name__ == "__main__":`. Failed dates do not raise: see
    `Run.failures`.
    """
    return open_run(run_study(load_study(study), Location.of(out), client).folder)


def run_study(study: Study, out: Location, client: Client | None = None) -> Run:
    """The run that it returns is lazy. A cluster is started only if there are dates to work on."""
    with reaching(out), _left_if_unused(out), locked(out) as lock, _stopping(out):
        saved, old = Cache(out), resume.earlier_run(out, study)
        with ExitStack() as cluster:

            @cache
            def workers() -> Workers:
                probe = lock.probe if study.stores_paths else None
                stages = [stage.__module__ for stage in (Pricing, Learning, Reduction)]
                return cluster.enter_context(study.cluster.checked_workers(client, probe, stages))

            with _undone_if_refused(lock, saved, is_new=old is None):
                ingested, pricing, manifest = _prepare(study, old, lock, saved, workers)
            _work(pricing, manifest, lock, saved, workers)

        for file in ingested.hashes.changed():
            warning = f"{file} changed during the run, which used its earlier content."
            manifest["warnings"].append(warning)
            say(f"Warning: {warning}")
        del ingested, pricing
        lock.confirm()
        write_manifest(out, manifest)
        saved.keep_only()

        return _report(out)


def _prepare(
    study: Study, old: Manifest | None, lock: Lock, saved: Cache, workers: Callable[[], Workers]
) -> tuple[Ingested, Pricing, Manifest]:
    """Ingest, fit and plan. Writing `run.json` then commits the new rows, and any migration."""
    out = lock.folder
    if not (old and old["last_date"]):
        old = resume.unplanned(study, None)
        write_manifest(out, old)  # the study's claim on the folder
    manifest = resume.unplanned(study, old)
    attrs, ingested = manifest["attributes"], ingest(study, saved)

    store = ResultStore(out, old, manifest["groups"])
    store.disbelieve(store.damage(sorted(store.ledger.rows), store.given))
    fitting = Fitting(study, lock, saved, attrs) if study.calibrates else None
    # The formats before 3 began each quarter's fits afresh, so a lost one cannot be made again.
    refitted = ["variance", *store.groups[GIVEN[1]]] if fitting and old["migrated_from"] else []
    with resume.unchanged_past(out, old, ingested) as changes:
        if fitting and not changes:
            fitting.fit(ingested, workers, guards_past=store.size > 0)
        planner = Planner(study, ingested.index, fitting.fits if fitting else None)
        planning = Planning(planner, ingested, store, saved, lock, refitted)
        if store.size and not (fitting and changes):
            planning.check_past()
    plan = planning.plan()

    manifest = resume.planned(manifest, ingested, plan)
    layout, reused = planned_layout(study, plan.horizons), reusable_paths(study, plan.horizons)
    store = ResultStore(out, manifest)
    lost = store.disbelieve(store.damage(store.dates, store.derived))
    lost |= incomplete_dates(layout, out / PATHS) & set(store.with_status(Status.DONE))
    to_do = (set(store.dates) - set(store.with_status(Status.DONE))) | lost
    _announce(ingested, plan, len(to_do), len(lost), len(reused))
    check_disk(out, layout, to_do)
    if to_do and (page := page_link(workers().client)):
        say(f"This run:  {page}")

    lock.confirm()
    if to_do:
        for stale in (COVERAGE, REPORT):
            (out / stale).remove()
    if fitting:
        fitting.publish()
    publish_layout(layout, out / PATHS, attrs)
    write_manifest(out, manifest)
    store.publish(attrs)  # with nothing to do, these may still repair a file
    for dates in store.blocks(sorted(lost | set(store.with_status(Status.FAILED)))):
        for date in dates:
            store.set(date, Status.PENDING)
        store.save(lock)
    return ingested, Pricing(study, plan, store, slots(layout, out / PATHS), reused), manifest


def _work(
    pricing: Pricing, manifest: Manifest, lock: Lock, saved: Cache, workers: Callable[[], Workers]
) -> None:
    """Price, learn and reduce."""
    study, store, attrs = pricing.study, pricing.store, manifest["attributes"]
    if study.solver.cross_check:
        pricing.drop_surplus_checks()
    learning = Learning(pricing.plan, study.select, attrs, store, saved, lock)
    reduction = Reduction(attrs, store, saved, learning.has_passed)
    pipeline = Pipeline(store, lock, manifest, learning, reduction)
    if store.with_status(Status.PENDING):
        pipeline.run(workers(), pricing.warmed_up(workers()))
    else:
        pipeline.run(None, [])


def _report(out: Location) -> Run:
    say("Report: statistics and plots.")
    finished = open_lazily(out.address, checked=False)  # so that it shows what is on disk
    coverage = finished.coverage
    return_free_memory()
    publish(coverage, out / COVERAGE)
    return_free_memory()
    write_report(finished)
    return finished


def _announce(ingested: Ingested, plan: Plan, to_do: int, lost: int, reused: int) -> None:
    say(ingested.report)
    if lost:
        say(f"{lost:,} of the dates are damaged on disk, and are done again.")
    say(
        f"{plan.size:,} quotes on {plan.horizons['date'].nunique():,} dates; {to_do:,} dates to do."
    )
    for role, reading in ingested.readings.items():
        say(" ".join([f"{role.title()}: {', '.join(reading.layouts)}.", *reading.notes]))
    for warning in plan.warnings:
        say(f"Warning: {warning}")
    if reused:
        say(f"The paths of {reused:,} dates and expiries are read, and not simulated.")


@contextmanager
def _stopping(out: Location) -> Iterator[None]:
    """Once a run holds the folder, trouble with it is no bad input: the same command resumes."""
    try:
        with reaching(out, RunStopped):
            yield
    except Damaged as error:
        if str(out) not in str(error):  # it is the run of solver.paths_from
            raise
        raise RunStopped(str(error)) from error


@contextmanager
def _undone_if_refused(lock: Lock, saved: Cache, is_new: bool) -> Iterator[None]:
    """A study that is refused leaves the folder as it found it, unless it has fits to use."""
    out, before = lock.folder, saved.keys()
    try:
        yield
    except InputError:
        fits = read_fits(out / FITS)
        if not is_new:
            saved.keep_only(before)
        elif not (len(fits) and (fits["problem"].iloc[:-1] == "").any()):
            for name in (*resume.OUTPUTS, CACHE, MANIFEST):
                (out / name).remove()
        raise


@contextmanager
def _left_if_unused(out: Location) -> Iterator[None]:
    new = out.address if isinstance(out.address, Path) and not out.exists() else None
    try:
        yield
    finally:
        with suppress(OSError):  # it is not empty
            if new:
                new.rmdir()
