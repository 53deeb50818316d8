"""The commands that make and read run folders."""

import json
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

import typer

from backtest.cli.options import Scheduler, Workers, cluster_keys
from backtest.errors import InputError, RunStopped
from backtest.messages import counted

INCOMPLETE, INTERRUPTED = 1, 130

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study, a TOML file.")]
Folder = Annotated[str, typer.Argument(metavar="FOLDER", help="The folder of a run.")]
RunOrSweep = Annotated[
    str, typer.Argument(metavar="FOLDER", help="The folder of a run or a sweep.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="SECTION.KEY=VALUE",
        help="Override a key of the study, as in uncertainty.level=0.9; may be repeated.",
    ),
]


def demo(
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The folder for the simulated data and the results.  "
            "[default: demo; with --chains, demo-chains]",
        ),
    ] = None,
    workers: Workers = None,
    chains: Annotated[
        bool,
        typer.Option(
            "--chains",
            help="Run the larger demo, which calibrates to whole daily option chains in a year "
            "with a crash.",
        ),
    ] = False,
) -> None:
    """Simulate a market, write a study for it, and run it."""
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
    out: Annotated[
        str, typer.Option(metavar="DIR", help="The folder for the results: a path or an s3:// URL.")
    ],
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    performance_report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write dask's performance report to this HTML file."),
    ] = None,
    overwrite: Annotated[
        bool,
        typer.Option("--overwrite", help="Let the performance report replace any existing file."),
    ] = False,
    redo_changed: Annotated[
        bool,
        typer.Option(
            "--redo-changed", help="Compute again what corrected or late data affect in DIR."
        ),
    ] = False,
) -> None:
    """Run a study or a sweep, or resume it."""
    import backtest.study  # noqa: F401 (it refuses a user's own module `cluster`)
    from cluster.processes import import_ahead

    if not (scheduler or any(Path(out).glob("*.json"))):  # a new run is likely to need workers
        import_ahead("backtest.study.graph", "backtest.report.page")
    from backtest.cli import summary, sweep_summary
    from backtest.store.location import Location
    from backtest.study.run import Finished, run_written
    from backtest.study.settings.loading import read_study

    cluster = cluster_keys(workers, scheduler)
    if performance_report:
        cluster["performance_report"] = performance_report.resolve()
    with resumable():
        written = read_study(study, overrides or (), cluster)
        finished = run_written(written, Location.of(out), None, overwrite, redo_changed)

    if isinstance(finished, Finished):
        text, failures = summary.summary(*finished), summary.failure_lines(finished.run)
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


def status(
    folder: RunOrSweep,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print it as JSON, for programs.")
    ] = False,
) -> None:
    """Count the dates that are done, failed and left.

    It also works during a run. For a sweep, it counts the variants.
    """
    from backtest.cli import summary, sweep_summary
    from backtest.store.location import Location
    from backtest.store.manifest import is_sweep

    location = Location.of(folder)
    kind = sweep_summary if is_sweep(location) else summary
    found = kind.status(location)
    print(json.dumps(found, indent=2) if as_json else kind.status_text(found))


def view(
    folder: Folder,
    port: Annotated[
        int,
        typer.Option(
            min=0,
            max=65535,
            metavar="PORT",
            show_default=False,
            help="The port to listen on.  [default: any free one]",
        ),
    ] = 0,
) -> None:
    """Serve a run's live page, to open in a browser.

    The run may be finished or still running. The page is served on 127.0.0.1 only.
    """
    import asyncio

    from backtest.cli import sweep_summary
    from backtest.report.live.answers import FolderPage
    from backtest.store.location import Location
    from backtest.store.manifest import is_sweep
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


def report(folder: RunOrSweep) -> None:
    """Write the HTML report of a run or a sweep.

    The report is FOLDER/report.html. The run or sweep need not be finished.
    """
    from backtest.report.writing import write_report, write_sweep_report
    from backtest.results.run import open_lazily
    from backtest.results.sweep import open_sweep
    from backtest.store.location import Location
    from backtest.store.manifest import is_sweep

    if is_sweep(Location.of(folder)):
        print(write_sweep_report(open_sweep(folder)))
    else:
        print(write_report(open_lazily(folder)))


def compare(
    first: Annotated[str, typer.Argument(metavar="FIRST", help="The folder of the baseline run.")],
    second: Annotated[
        str, typer.Argument(metavar="SECOND", help="The folder of the run to compare with it.")
    ],
    others: Annotated[
        list[str] | None, typer.Argument(metavar="OTHERS...", help="The folders of further runs.")
    ] = None,
) -> None:
    """Compare runs on the quotes that all of them have priced.

    Each change in coverage, width and score is a run's value minus the first run's.
    """
    from backtest.cli.summary import comparison_text, unfinished_lines
    from backtest.results import queries
    from backtest.results.run import open_lazily

    runs = [open_lazily(folder) for folder in (first, second, *(others or ()))]
    print(comparison_text(queries.compare(*runs)))
    if lines := unfinished_lines(runs):
        print("", *lines, sep="\n")


def export(
    folder: Folder,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The .csv or .parquet file to write.")
    ],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace FILE even if it is not this run's export.")
    ] = False,
) -> None:
    """Write a run's results as CSV or Parquet, one row per quote."""
    from backtest.results import export
    from backtest.results.run import open_lazily

    if missing := export.export(open_lazily(folder), file, overwrite):
        quotes_are = counted(missing, "quote is", "quotes are")
        print(f"Warning: {quotes_are} not priced. See the column status.", file=sys.stderr)


def job_script(study: StudyFile, overrides: Overrides = None) -> None:
    """Print a study's SLURM job script, without submitting it.

    The script is made from the study's section [cluster.slurm].
    """
    from backtest.study.settings.loading import load_study
    from cluster import slurm
    from cluster.errors import ClusterError

    if (options := load_study(study, overrides or ()).cluster.slurm) is None:
        raise InputError(f"{study} has no section [cluster.slurm]. Add one.")
    try:
        print(slurm.job_script(options))
    except ClusterError as error:
        raise InputError(str(error)) from error
