"""A run as a notebook shows it: what it is, how far it has come, and how each band did."""

from pathlib import Path
from typing import Any

import numpy as np

from backtest.analysis.dated_results import DatedResults
from backtest.analysis.look_ahead import Recorded
from backtest.analysis.overview import overview
from backtest.bands import BANDS
from backtest.html_tables import html_table
from backtest.store.location import Location
from backtest.store.statistics import scores_mids, stored_statistics
from backtest.variables import Status

_MOST_TO_SUM = 100_000  # quotes; their statistics take about a second
MIDS_NOTE = "An earlier release stored these statistics. It scored the mid, not the bid and ask."
_COLUMNS = {
    "quotes": ("Quotes", ",.0f"),
    "coverage": ("Covered", ".1%"),
    "width": ("Width, bp", ",.1f"),
    "score": ("Score, bp", ",.1f"),
}


def run_table(
    folder: Path | str, study: Recorded, results: DatedResults, is_whole: bool = True
) -> str:
    """`is_whole` says that the results are the folder's, with no variable replaced."""
    attrs, dates = results.dataset.attrs, results.dates.astype("datetime64[D]")
    done = results.done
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
    return about + _bands_table(Location(folder), results, done, is_whole) if done else about


def _bands_table(folder: Location, results: DatedResults, done: int, is_whole: bool) -> str:
    is_earlier = is_whole and scores_mids(folder)
    is_small = results.offsets[-1] <= _MOST_TO_SUM
    uses_store = is_earlier or (is_whole and not is_small)
    statistics = stored_statistics(folder, done, *_COLUMNS) if uses_store else None
    notes = [MIDS_NOTE] if is_earlier and statistics else []
    if statistics is None:
        if not is_small:
            return html_table([], notes=["The statistics take a while: ask for run.coverage."])
        statistics = overview(results).coverage[list(_COLUMNS)]
    rows = [
        (BANDS[band].title, *(_text(found[name], form) for name, (_, form) in _COLUMNS.items()))
        for band, found in statistics.to_pandas().iterrows()
    ]
    header = ("", *(title for title, _ in _COLUMNS.values()))
    return html_table(rows, header=header, notes=notes)


def _text(value: float, form: str) -> str:
    return "" if np.isnan(value) else format(value, form)
