"""A run as a notebook shows it: what it is, how far it has come, and how each band did."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.dated_results import DatedResults
from backtest.analysis.look_ahead import Recorded
from backtest.analysis.overview import overview
from backtest.bands import BANDS
from backtest.html_tables import html_table
from backtest.store.datasets import open_dataset
from backtest.store.location import UNREADABLE, Location
from backtest.store.manifest import COVERAGE
from backtest.variables import Status

_MOST_TO_SUM = 100_000  # quotes; their statistics take about a second
_COLUMNS = {
    "quotes": ("Quotes", ",.0f"),
    "coverage": ("Covered", ".1%"),
    "width": ("Width, bp", ",.1f"),
    "score": ("Score, bp", ",.1f"),
}


def run_table(folder: Path | str, study: Recorded, results: DatedResults) -> str:
    attrs, dates = results.dataset.attrs, results.dates.astype("datetime64[D]")
    done = int(np.diff(results.offsets)[results.status == Status.DONE].sum())
    failed = np.count_nonzero(results.status == Status.FAILED)
    facts: dict[str, Any] = {
        "Folder": folder,
        "Dates": f"{dates.size:,}, from {dates[0]} to {dates[-1]}",
        "Failed dates": failed or None,
        "Quotes done": f"{done:,} of {results.offsets[-1]:,}",
        "Model": attrs.get("model"),
        "Engine": attrs["engine"],
        "Level": f"{attrs['level']:.4g}",
        "Looks ahead": "yes" if attrs["look_ahead"] else "no",
    }
    rows = [(name, value) for name, value in facts.items() if value is not None]
    about = html_table(rows, caption=study.get("output", {}).get("title", ""))
    return about + _bands_table(Location(folder), results, done) if done else about


def _bands_table(folder: Location, results: DatedResults, done: int) -> str:
    if results.offsets[-1] <= _MOST_TO_SUM:
        statistics = overview(results).coverage[list(_COLUMNS)].to_pandas()
    elif (statistics := _stored(folder, done)) is None:
        return html_table([], notes=["The statistics take a while: ask for run.coverage."])
    rows = [
        (BANDS[band].title, *(_text(found[name], form) for name, (_, form) in _COLUMNS.items()))
        for band, found in statistics.iterrows()
    ]
    return html_table(rows, header=("", *(title for title, _ in _COLUMNS.values())))


def _stored(folder: Location, done: int) -> pd.DataFrame | None:
    """The statistics that a finished run has written, unless they are of other quotes."""
    try:
        statistics = open_dataset(folder / COVERAGE)[list(_COLUMNS)].to_pandas()
    except (*UNREADABLE, OSError):
        return None
    return statistics if statistics["quotes"].iloc[0] == done else None


def _text(value: float, form: str) -> str:
    return "" if np.isnan(value) else format(value, form)
