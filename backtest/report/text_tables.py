"""Statistics as rows of text."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from backtest.analysis.miss_tests import TESTS

BAND_NAMES = {
    "bounds": "Bounds",
    "formula": "Formula-optimal interval",
    "naive": "Naive yardstick",
    "adapted": "Adapted band",
}
_COLUMNS = {
    "quotes": ("Quotes", ",.0f"),
    "coverage": ("Covered", ".1%"),
    "above": ("Above", ".1%"),
    "below": ("Below", ".1%"),
    "miss_above": ("Miss above, bp", ",.0f"),
    "miss_below": ("Miss below, bp", ",.0f"),
    "width": ("Width, bp", ",.0f"),
    "width_iv": ("Width in volatility", ".1%"),
    "width_to_price": ("Width / price", ".0%"),
    "spread_to_price": ("Spread / price", ".1%"),
    "width_to_spread": ("Width / spread", ",.1f"),
    "score": ("Score, bp", ",.0f"),
    "uncertain": ("Within error", ",.0f"),
}


class Table(NamedTuple):
    """A cell is a value and, maybe, its interval."""

    header: list[str]
    rows: list[tuple[str, list[tuple[str, str]]]]


def statistics_table(found: xr.Dataset, along: str, ending: str, title: str) -> Table:
    """A row for each label of `along` that has quotes. A column without any value is left out."""
    names = [name for name in _COLUMNS if found[name + ending].notnull().any()]
    rows = []
    for label in found[along].to_numpy()[found["quotes" + ending].to_numpy() > 0]:
        group = found[[v for v in found.data_vars if found[v].dims == (along,)]].sel({along: label})
        rows.append(
            (BAND_NAMES.get(label, str(label)), [_cell(group, name, ending) for name in names])
        )
    return Table([title, *(_COLUMNS[name][0] for name in names)], rows)


def tests_table(coverage: xr.Dataset) -> Table:
    rows = []
    for band in coverage["band"].to_numpy():
        for kind in coverage["kind"].to_numpy():
            values = [
                coverage[f"{test}_by_kind"].sel(band=band, kind=kind).item() for test in TESTS
            ]
            if not np.isnan(values[0]):
                cells = [("≤ 0.001" if p <= 0.001 else f"{p:.3f}", "") for p in values]
                rows.append((f"{BAND_NAMES[band]}, {kind}s", cells))
    return Table(["p-value", "Kupiec: the rate", "Christoffersen: independence", "Both"], rows)


def _cell(group: xr.Dataset, name: str, ending: str) -> tuple[str, str]:
    def text(part: str) -> str:
        value = group[name + part + ending].item() if name + part + ending in group else np.nan
        return "" if np.isnan(value) else format(value, _COLUMNS[name][1])

    return text(""), text("_low") and f"{text('_low')} to {text('_high')}"
