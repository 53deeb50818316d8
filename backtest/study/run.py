"""Run a study: check everything, make the folder, fan the dates out, collect what comes back."""

import itertools
import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from datetime import timedelta
from pathlib import Path
from typing import Any

import pandas as pd
from dask.utils import format_bytes
from distributed import Client

from backtest.errors import InputError
from backtest.models.uncertainty import Uncertainty, confidence_level, squared_radius
from backtest.study.folder import COVERAGE, PATHS, RESULTS, STORES, Run, open_run
from backtest.study.jobs import date_jobs
from backtest.study.loading import StudySource, load_study
from backtest.study.manifest import (
    FORMAT_VERSION,
    MANIFEST,
    check_same_study,
    describe,
    read_manifest,
)
from backtest.study.paths import PathLayout
from backtest.study.plan import make_plan
from backtest.study.results import ResultWriter, create_results
from backtest.study.settings import Study
from backtest.study.stores import write_json, write_store
from backtest.study.task import warm_up
from cluster import connect
from cluster.fan_out import Job, fan_out
from cluster.progress import tracked

_SECONDS_BETWEEN_SAVES = 2
_WHOLE_CHAIN = 2  # more quotes a date than this


def run(study: StudySource, out: str | os.PathLike[str], client: Client | None = None) -> Run:
    """Run a study into the folder `out`, or go on with it there.

    `study` is a TOML file, or a mapping of its sections whose files may be DataFrames. Without a
    dask `client`, worker processes are started for the run; a script must then call this under
    `if __name__ == "__main__":`. Failed dates do not raise: see `Run.failures`.
    """
    return run_on(
        nullcontext(client) if client else connect.embedded(), load_study(study), Path(out)
    )


def run_on(cluster: AbstractContextManager[Client], study: Study, out: Path) -> Run:
    """The cluster is entered only once the input has passed every check, and if there is work."""
    out = out.expanduser().resolve()
    plan = make_plan(study)
    manifest = _manifest_for(out, describe(study, plan))
    quotes, layout = plan.quotes, PathLayout.of(study, plan.quotes)

    dates = every_date = quotes["date"].drop_duplicates().dt.strftime("%Y-%m-%d").tolist()
    if (out / RESULTS).exists():
        dates = ResultWriter(out / RESULTS, quotes["date"]).unfinished()
    _say(f"{len(quotes):,} quotes on {len(every_date):,} dates, of which {len(dates):,} are to do.")
    for warning in plan.warnings:
        _say(f"Warning: {warning}")
    _check_disk(out, layout.size(dates))

    if dates:
        with cluster as client:
            _create(out, study, quotes, layout, manifest)
            _say(f"Dashboard: {client.dashboard_link}")
            jobs = date_jobs(study, quotes, set(dates), layout.slots(out / PATHS))
            count = int(quotes["date"].isin(pd.to_datetime(dates)).sum())
            jobs = _after_warm_up(client, jobs, count if count > _WHOLE_CHAIN * len(dates) else 0)
            _collect(
                client, jobs, len(dates), ResultWriter(out / RESULTS, quotes["date"]), out, manifest
            )
    finished = open_run(out)
    write_store(finished.coverage, out / COVERAGE)
    return finished


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _manifest_for(out: Path, new: dict[str, Any]) -> dict[str, Any]:
    """The folder's manifest if it holds this study, or the new one if it holds none."""
    if (out / MANIFEST).exists():
        old = read_manifest(out)
        check_same_study(out, old, new)
        return old
    if clashes := [name for name in STORES if (out / name).exists()]:
        raise InputError(f"{out} holds {clashes[0]} of something else. Give another output folder.")
    return new


def _check_disk(out: Path, needed: int) -> None:
    existing = next(folder for folder in (out, *out.parents) if folder.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(
            f"{existing} is not a folder that can be written to. Give another output folder."
        )
    if needed > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"The paths need {format_bytes(needed)}, and {existing} has {format_bytes(free)} free. "
            'Set output.paths to "none", or to n for every nth date; or use solver.engine = "pde".'
        )
    if needed:
        _say(f"The paths will take {format_bytes(needed)} of disk.")


def _create(
    out: Path, study: Study, quotes: pd.DataFrame, layout: PathLayout, manifest: dict[str, Any]
) -> None:
    """Make whatever the folder does not have yet. The manifest comes first, as its claim."""
    size = study.uncertainty.over(Uncertainty())
    attrs: dict[str, object] = {
        "format_version": FORMAT_VERSION,
        "engine": study.solver.engine,
        "level": confidence_level(size),
        "chi": squared_radius(size),
        "look_ahead": int(study.looks_ahead),
    }
    out.mkdir(parents=True, exist_ok=True)
    write_json(manifest, out / MANIFEST)
    if not (out / PATHS).exists():
        layout.create(out / PATHS, attrs)
    if not (out / RESULTS).exists():
        create_results(quotes, out / RESULTS, attrs)
    shutil.rmtree(out / COVERAGE, ignore_errors=True)  # it is about to go stale


def _after_warm_up(client: Client, jobs: Iterator[Job], chain_quotes: int) -> Iterator[Job]:
    """Let one worker compile the kernels for all, and say how long a simulated chain will take."""
    if not connect.slots(client):
        _say("Waiting for a worker to join the scheduler.")
    first = next(jobs)
    (outcome,) = fan_out(client, [Job("compile", first.name, warm_up, first.argument)])
    if chain_quotes and outcome.result:  # an error here will come again, under its date
        wait = timedelta(
            seconds=round(chain_quotes * outcome.result / max(connect.slots(client), 1))
        )
        _say(
            f"The bsde engine simulates each of the {chain_quotes:,} quotes: this will take about "
            f'{wait}. For whole chains, solver.engine = "pde" is far faster.'
        )
    return itertools.chain([first], jobs)


def _collect(
    client: Client,
    jobs: Iterator[Job],
    total: int,
    writer: ResultWriter,
    out: Path,
    manifest: dict[str, Any],
) -> None:
    def save() -> None:
        write_json(manifest, out / MANIFEST)
        writer.save()

    last_save = time.monotonic()
    try:
        for outcome in tracked(fan_out(client, jobs), total, "dates"):
            writer.add(outcome.name, outcome.result)
            manifest["failures"].pop(outcome.name, None)
            if outcome.error:
                manifest["failures"][outcome.name] = outcome.error
            if time.monotonic() - last_save > _SECONDS_BETWEEN_SAVES:
                save()
                last_save = time.monotonic()
    finally:
        save()
