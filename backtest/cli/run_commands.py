"""The commands that make and read run folders."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

import typer

from backtest.cli.options import Scheduler, Workers, cluster_keys
from backtest.errors import InputError, RunStopped

INCOMPLETE, INTERRUPTED = 1, 130

StudyFile = Annotated[Path, typer.Argument(help="The study, a TOML file.")]
Folder = Annotated[str, typer.Argument(help="A run folder.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Replace a key; may be repeated."),
]


def demo(
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="For the files and run.  [default: demo; with --chains, demo-chains]",
        ),
    ] = None,
    workers: Workers = None,
    chains: Annotated[
        bool,
        typer.Option("--chains", help="Calibrate to whole daily chains, in a year with a crash."),
    ] = False,
) -> None:
    """Write a simulated market with a commented study, and run it."""
    from backtest.demo import write_chains_demo, write_demo

    print("Simulating a market.", file=sys.stderr)
    out = out or Path("demo-chains" if chains else "demo")
    study = write_chains_demo(out) if chains else write_demo(out)
    run(study, out=str(out), workers=workers)
    print(f"\nThe data are simulated. To backtest your own, start from a copy of {study}.")
    if not chains:
        print("For whole daily chains in a year with a crash, run: backtest demo --chains")


def run(
    study: StudyFile,
    *,
    out: Annotated[str, typer.Option(metavar="DIR", help="The run folder: a path, or s3://...")],
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    performance_report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write dask's report, as HTML.")
    ] = None,
) -> None:
    """Run a study or a sweep, or resume it."""
    from backtest.cli import summary, sweep_summary
    from backtest.store.folder import Run
    from backtest.store.location import Location
    from backtest.study.run import run_written
    from backtest.study.settings.loading import read_study

    cluster = cluster_keys(workers, scheduler)
    if performance_report:
        cluster["performance_report"] = performance_report.resolve()
    with resumable():
        finished = run_written(read_study(study, overrides or (), cluster), Location.of(out))

    if isinstance(finished, Run):
        text, failures = summary.summary(finished), summary.failure_lines(finished)
    else:
        text, failures = sweep_summary.summary(finished), sweep_summary.failure_lines(finished)
    print(text)
    if failures:
        print(*failures, sep="\n", file=sys.stderr)
        raise typer.Exit(INCOMPLETE)


@contextmanager
def resumable() -> Iterator[None]:
    """For work that saves as it goes. If it is stopped, the command says how to resume."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as at the end of a wall time
    try:
        yield
    except (KeyboardInterrupt, RunStopped) as stop:
        print(f"Stopped. {stop}".strip(), file=sys.stderr)
        print("Finished work is saved. Run the same command to resume.", file=sys.stderr)
        raise typer.Exit(INCOMPLETE if isinstance(stop, RunStopped) else INTERRUPTED) from None


def status(folder: Folder) -> None:
    """Say which dates are done, failed and left. It works during a run."""
    from backtest.cli import summary, sweep_summary
    from backtest.store.location import Location
    from backtest.store.sweep_folder import is_sweep

    location = Location.of(folder)
    status_text = sweep_summary.status_text if is_sweep(location) else summary.status_text
    print(status_text(location))


def view(
    folder: Folder,
    port: Annotated[
        int, typer.Option(min=0, max=65535, show_default=False, help="[default: any free one]")
    ] = 0,
) -> None:
    """Serve the dashboard's page for a folder, finished or running, on 127.0.0.1."""
    import asyncio

    from backtest.cli import sweep_summary
    from backtest.store.location import Location
    from backtest.store.sweep_folder import is_sweep
    from backtest.study.live.answers import FolderPage
    from cluster import viewer
    from cluster.errors import ClusterError

    location = Location.of(folder)
    if is_sweep(location):
        raise sweep_summary.no_page(location)
    page = FolderPage(location)
    try:
        sockets, link = viewer.bind(port)
    except ClusterError as error:
        raise InputError(str(error)) from error
    print(f"The page is at {link} until Ctrl-C.", flush=True)
    with suppress(KeyboardInterrupt):
        asyncio.run(viewer.serve(sockets, page.answer))


def report(folder: Folder) -> None:
    """Write DIR/report.html, also for a run or a sweep that is not finished."""
    from backtest.report.writing import write_report, write_sweep_report
    from backtest.store.folder import open_lazily
    from backtest.store.location import Location
    from backtest.store.sweep_folder import is_sweep, open_sweep

    if is_sweep(Location.of(folder)):
        print(write_sweep_report(open_sweep(folder)))
    else:
        print(write_report(open_lazily(folder)))


def compare(
    first: Folder,
    second: Folder,
    others: Annotated[list[str] | None, typer.Argument(help="Further run folders.")] = None,
) -> None:
    """Compare runs with the first, on the quotes that all have priced."""
    from backtest.cli.summary import comparison_text
    from backtest.store import queries

    print(comparison_text(queries.compare(first, second, *others or ())))


def export(
    folder: Folder,
    file: Annotated[Path, typer.Argument(help="The .csv or .parquet file to write.")],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace FILE even if it is not an export.")
    ] = False,
) -> None:
    """Write a run's results, one row a quote."""
    from backtest.store import export
    from backtest.store.folder import open_lazily

    if missing := export.export(open_lazily(folder), file, overwrite):
        print(
            f"Warning: {missing:,} quotes are not priced. See the column status.", file=sys.stderr
        )


def job_script(study: StudyFile, overrides: Overrides = None) -> None:
    """Print the SLURM script that the study's [cluster.slurm] makes, and submit nothing."""
    from backtest.study.settings.loading import load_study
    from cluster import slurm
    from cluster.errors import ClusterError

    if (options := load_study(study, overrides or ()).cluster.slurm) is None:
        raise InputError(f"{study} has no section [cluster.slurm]. Add one.")
    try:
        print(slurm.job_script(options))
    except ClusterError as error:
        raise InputError(str(error)) from error
