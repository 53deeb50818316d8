"""The commands that make and read run folders."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from backtest.errors import InputError

DATES_FAILED, INTERRUPTED = 1, 130

Workers = Annotated[
    int | None, typer.Option(min=1, help="Worker processes to start.  [default: one per core]")
]


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the files and the run.")] = Path(
        "demo"
    ),
    workers: Workers = None,
) -> None:
    """Write a simulated market with a commented study, and run it."""
    from backtest.study.demo import write_demo

    print(
        "Simulating a market. The first run also compiles, which takes some seconds.",
        file=sys.stderr,
    )
    study = write_demo(out)
    run(study, out=out, workers=workers)
    print(f"\nThe data are simulated. To backtest your own, start from a copy of {study}.")


def run(
    study: Annotated[Path, typer.Argument(help="The study, a TOML file.")],
    *,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The run folder.")],
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="SECTION.KEY=VALUE",
            help="Replace a key of the study; may be repeated.",
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Use this dask scheduler and start no workers."),
    ] = None,
) -> None:
    """Run a study, or go on with it."""
    from backtest.cli.summary import summary
    from backtest.study.loading import load_study
    from backtest.study.run import run_on
    from cluster import connect

    if workers and scheduler:
        raise InputError("--workers starts a cluster, and --scheduler uses one. Give one of them.")
    cluster = connect.existing(scheduler) if scheduler else connect.embedded(workers)
    try:
        finished = run_on(cluster, load_study(study, overrides or ()), out)
    except connect.ClusterError as error:
        raise InputError(str(error)) from error
    except KeyboardInterrupt:
        print("Stopped. Finished dates are saved; the same command goes on.", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None

    print(summary(finished))
    if finished.failures:
        for date, cause in sorted(finished.failures.items())[:10]:
            print(f"{date} failed: {cause}", file=sys.stderr)
        print(
            f"{len(finished.failures)} of the dates failed, and the rest is saved. run.json has "
            "every cause; the same command tries them again.",
            file=sys.stderr,
        )
        raise typer.Exit(DATES_FAILED)


def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    file: Annotated[Path, typer.Argument(help="The .csv or .parquet file to write.")],
) -> None:
    """Write a run's results, one row a quote."""
    from backtest.study import export
    from backtest.study.folder import open_run

    export.export(open_run(folder), file)
