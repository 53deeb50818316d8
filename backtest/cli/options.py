"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from backtest.errors import InputError

Workers = Annotated[
    int | None, typer.Option(min=1, help="Worker processes to start.  [default: one per core]")
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Use a running dask scheduler: its address or its file."),
]
FormKeys = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Settle what the file leaves open; may be repeated."
    ),
]
CalendarName = Annotated[
    str | None,
    typer.Option(metavar="CODE", help="The market's calendar, such as XNYS, XSHG, XTAI or 24/7."),
]


def cluster_keys(workers: int | None, scheduler: str | None) -> dict[str, Any]:
    """The flags as keys of the section [cluster]."""
    if workers and scheduler:
        raise InputError("--workers starts a cluster, and --scheduler uses one. Give one of them.")
    keys: dict[str, Any] = {"workers": workers} if workers else {}
    if scheduler and (":" not in scheduler or Path(scheduler).is_file()):
        keys["scheduler_file"] = Path(scheduler).resolve()
    elif scheduler:
        keys["scheduler"] = scheduler
    return keys
