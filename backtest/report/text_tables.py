"""Statistics as rows of text."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from backtest.analysis.groups import spelt_out
from backtest.analysis.miss_tests import TESTS
from backtest.analysis.paired_test import PairedTest
from backtest.bands import BANDS
from backtest.report.pairings import Pair
from backtest.report.phrases import (
    interval_text,
    outcome,
    p_text,
    signed,
    simulated_p_text,
    starred,
)

MOST_ROWS = 40  # of contracts, failures or files in a report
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


class TextTable(NamedTuple):
    """A cell is a value and, maybe, its interval."""

    header: list[str]
    rows: list[tuple[str, list[tuple[str, str]]]]


def statistics_table(found: xr.Dataset, along: str, ending: str, title: str) -> TextTable:
    """A row for each label of `along` that has quotes. A column without any value is left out."""
    columns = {k: array.values for k, array in found.variables.items() if array.dims == (along,)}
    names = [name for name in _COLUMNS if not np.isnan(columns[name + ending]).all()]
    rows = []
    for row in np.flatnonzero(columns["quotes" + ending] > 0):
        label = columns[along][row]
        group = {str(name): values[row] for name, values in columns.items()}
        text = BANDS[label].title if along == "band" else spelt_out(along, label)
        rows.append((text, [_cell(group, name, ending) for name in names]))
    return TextTable([title, *(_COLUMNS[name][0] for name in names)], rows)


def tests_table(coverage: xr.Dataset) -> TextTable:
    rows = []
    for band in coverage["band"].to_numpy():
        for kind in coverage["kind"].to_numpy():
            values = [
                coverage[f"{test}_by_kind"].sel(band=band, kind=kind).item() for test in TESTS
            ]
            if not np.isnan(values[0]):
                cells = [(simulated_p_text(p), "") for p in values]
                rows.append((f"{BANDS[band].title}, {kind}s", cells))
    return TextTable(["p-value", "Kupiec: the rate", "Christoffersen: independence", "Both"], rows)


def pairs_table(pairs: list[Pair]) -> TextTable:
    rows = []
    for pair in pairs:
        test = pair.test
        cells = [
            (f"{pair.found['paired_quotes']:,}", ""),
            *((f"{score:,.1f}", "") for score in pair.scores),
            (signed(test.difference), interval_text(test)),
            (p_text(test.p), ""),
            (outcome(test, pair.band.label, pair.versus.label), ""),
        ]
        rows.append((pair.title, cells))
    header = ["Quotes", "First's score", "Second's score", "Difference, bp", "p-value", "Winner"]
    return TextTable(["Pair", *header], rows)


def differences_table(pairs: list[Pair], axis: str, title: str) -> TextTable:
    """A column for each group of `axis` that has quotes. A star marks a significant difference."""
    tests = [pair.tests_by(axis) for pair in pairs]
    labels = pairs[0].found[axis].values.tolist() if pairs else []
    held = [label for label in labels if any(label in of_pair for of_pair in tests)]
    rows = []
    for pair, of_pair in zip(pairs, tests, strict=True):
        found = [of_pair.get(label, PairedTest(np.nan)) for label in held]
        cells = [(starred(test), interval_text(test)) for test in found]
        rows.append((pair.title, cells))
    return TextTable([title, *(spelt_out(axis, label) for label in held)], rows)


def _cell(group: dict[str, float], name: str, ending: str) -> tuple[str, str]:
    def text(part: str) -> str:
        value = group.get(name + part + ending, np.nan)
        return "" if np.isnan(value) else format(value, _COLUMNS[name][1])

    return text(""), text("_low") and f"{text('_low')} to {text('_high')}"
