"""`backtest value`: a file of positions under a run's parameters."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backtest.cli.options import Scheduler, Workers, cluster_keys, form_option
from backtest.cli.printing import AsJson, print_json
from backtest.cli.run_commands import INCOMPLETE, resumable
from backtest.errors import InputError

if TYPE_CHECKING:
    from backtest.market.reading import Reading
    from backtest.results.run import Run


def value(
    folders: Annotated[
        list[str],
        typer.Argument(metavar="DIR...", help="The folders of one or more runs, or of a sweep."),
    ],
    positions: Annotated[
        Path,
        typer.Argument(
            metavar="POSITIONS",
            help="A file with the columns expiry, kind, strike and quantity, and optionally "
            "mark, book, from and until; or a broker's export.",
        ),
    ],
    date: Annotated[
        str | None,
        typer.Option(
            metavar="YYYY-MM-DD", help="The valuation date.  [default: the run's last date]"
        ),
    ] = None,
    history: Annotated[
        bool,
        typer.Option(
            "--history",
            help="Value the positions on every date of the run, and backtest their band.",
        ),
    ] = False,
    confidence: Annotated[
        float,
        typer.Option(metavar="NUMBER", help="One-sided confidence level of the prudent value."),
    ] = 0.9,
    keys: Annotated[
        list[str] | None, form_option("For example: multiplier=100 or columns.quantity=Lots.")
    ] = None,
    out: Annotated[
        str | None,
        typer.Option(
            metavar="DIR",
            help="The folder for the results of --history.  [default: DIR/books/<file's name>]",
        ),
    ] = None,
    overwrite: Annotated[
        bool,
        typer.Option(
            "--overwrite", help="Replace a history of other positions, or of another run."
        ),
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Value a file of positions under a run's parameters.

    Each book of positions gets netted bounds and a prudent value.
    """
    if history and date:
        raise InputError("--date values one date, and --history all. Give one of them.")
    if not history and (out or overwrite or workers or scheduler):
        raise InputError(
            "--out, --overwrite, --workers and --scheduler are for a history. Add --history."
        )
    cluster = cluster_keys(workers, scheduler)

    from backtest.market.positions import read_positions
    from backtest.study.settings.loading import load_positions_form

    if (positions / "run.json").exists():
        raise InputError(f"{positions} is a run's folder. Give the file of positions last.")
    form = load_positions_form(keys or ())
    runs, reading = _runs_in(folders), read_positions(positions, form)
    if not history:
        _one_date(runs, reading, date, confidence, as_json)
    elif len(runs) > 1:
        raise InputError("--history takes one run. Give its folder, or that of one variant.")
    else:
        (run,) = runs.values()
        _history(run, positions, reading, confidence, out, overwrite, cluster, as_json)


def _runs_in(folders: list[str]) -> dict[str, "Run"]:
    """By name. A sweep stands for its finished variants."""
    from backtest.results.run import open_lazily
    from backtest.results.sweep import finished_runs, open_sweep
    from backtest.store.location import Location
    from backtest.store.manifest import is_sweep

    runs: dict[str, Run] = {}
    for folder in folders:
        if not is_sweep(Location.of(folder)):
            runs[folder] = open_lazily(folder, checked=False)
            continue
        sweep, prefix = open_sweep(folder), f"{folder}: " if len(folders) > 1 else ""
        runs |= {prefix + name: run for name, run in finished_runs(sweep).items()}
        _warn([f"{prefix}{name} is left out. {cause}" for name, cause in sweep.failures.items()])
    return runs


def _one_date(
    runs: dict[str, "Run"], positions: "Reading", date: str | None, confidence: float, as_json: bool
) -> None:
    from backtest.books.across_runs import valuations
    from backtest.books.one_run import valuation
    from backtest.cli.book_output import valuation_json, valuation_text
    from backtest.results.run import as_source

    results = {name: as_source(run) for name, run in runs.items()}
    if len(results) == 1:
        (only,) = results.values()
        found = valuation(only, positions, date, confidence)
    else:
        found = valuations(results, positions, date, confidence)
    _warn(found.attrs["warnings"])
    if as_json:
        print_json(valuation_json(found))
    else:
        print(valuation_text(found))


def _history(
    run: "Run",
    file: Path,
    positions: "Reading",
    confidence: float,
    out: str | None,
    overwrite: bool,
    cluster: dict[str, Any],
    as_json: bool,
) -> None:
    from backtest.cli.book_output import history_json, history_text
    from backtest.cli.summary import failed_dates
    from backtest.store.history import PAGE
    from backtest.store.location import Location
    from backtest.study.book_history import value_history
    from backtest.study.settings.clusters import Cluster

    folder = Location.of(out) if out else Location(run.folder) / "books" / file.resolve().stem
    with resumable():
        history = value_history(
            run, file, positions, confidence, folder, Cluster(**cluster), overwrite
        )
    _warn(history.warnings)
    if as_json:
        print_json(history_json(history, folder))
    else:
        print(history_text(history, folder))
    if history.failures:
        print(*failed_dates(history.failures, PAGE), sep="\n", file=sys.stderr)
        raise typer.Exit(INCOMPLETE)


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
