"""Each band's score against each other's, on the quotes that have both."""

import itertools
from collections.abc import Iterator

import numpy as np
import xarray as xr

from backtest.analysis.paired_test import PARTS, PairedTest, described, paired_test
from backtest.analysis.terms import STATISTICS, quotient
from backtest.analysis.totals import Totals
from backtest.arrays import Floats

_PAIR = ("band", "versus")
_UNITS = STATISTICS["score"].units
_DIFFERENCE = described("The score of band less that of versus; below 0 is better", _UNITS)
PAIRED = {
    "paired_quotes": {"units": "1", "description": "Quotes that have both bands"},
    "paired_score": {
        "units": _UNITS,
        "description": "The score of band, on the quotes that have both",
    },
    **{f"paired_difference{part}": about for part, about in zip(PARTS, _DIFFERENCE, strict=True)},
}


def paired_statistics(totals: Totals) -> dict[str, xr.Variable]:
    """Along `band` and `versus`: overall, by maturity and by year."""
    quotes, scores = totals.pairs()
    years = [totals.year_of_date == year for year in totals.years]
    all_quotes, all_scores = quotes.sum(axis=1), scores.sum(axis=1)
    groups = {
        "maturity": [(quotes[:, n], scores[:, n]) for n in range(quotes.shape[1])],
        "year": [(all_quotes[dates], all_scores[dates]) for dates in years],
    }
    variables = dict(_of_one_group(all_quotes, all_scores))
    for axis, sums in groups.items():
        found = [dict(_of_one_group(*group)) for group in sums]
        for name in found[0]:
            values = np.stack([group[name].values for group in found], axis=-1)
            attributes = variables[name].attrs
            variables[f"{name}_by_{axis}"] = xr.Variable((*_PAIR, axis), values, attributes)
    return variables


def read_test(found: xr.Dataset, name: str = "paired_difference", ending: str = "") -> PairedTest:
    """From statistics of which one pair and one group have been selected."""
    return PairedTest(*(found[name + part + ending].item() for part in PARTS))


def turned_round(test: Floats) -> Floats:
    """The `PARTS` of a test, along the first axis, for the opposite difference."""
    difference, low, high, p = test
    return np.array([0 - difference, 0 - high, 0 - low, p])


def _of_one_group(quotes: Floats, scores: Floats) -> Iterator[tuple[str, xr.Variable]]:
    """From sums [date, band, versus]. A band is not tested against itself."""
    count, bands = quotes.sum(axis=0), quotes.shape[1]
    tests = np.full((len(PARTS), bands, bands), np.nan)
    for one, other in itertools.combinations(range(bands), 2):
        differences = scores[:, one, other] - scores[:, other, one]
        tests[:, one, other] = paired_test(differences, quotes[:, one, other])
        tests[:, other, one] = turned_round(tests[:, one, other])
    values = (count.astype(int), quotient(scores.sum(axis=0), count), *tests)
    for (name, attributes), found in zip(PAIRED.items(), values, strict=True):
        yield name, xr.Variable(_PAIR, found, attributes)
