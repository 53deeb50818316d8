"""Which bands a report sets against each other, and in which order."""

import itertools
from typing import NamedTuple

import xarray as xr

from backtest.analysis.band_pairs import read_test
from backtest.analysis.paired_test import PARTS, PairedTest
from backtest.bands import BANDS
from backtest.bands.declaration import Band
from backtest.bands.from_model import BOUNDS

_ROLES = ("forecast", "model", "benchmark")


class Pair(NamedTuple):
    """`found` holds the paired statistics of `band` against `versus`."""

    band: Band
    versus: Band
    found: xr.Dataset

    @property
    def title(self) -> str:
        return f"{self.band.title} against {self.versus.label}"

    @property
    def scores(self) -> tuple[float, float]:
        score = self.found["paired_score"].item()
        return score, score - self.test.difference

    @property
    def test(self) -> PairedTest:
        return read_test(self.found)

    def tests_by(self, axis: str) -> dict[object, PairedTest]:
        """Of the groups that have quotes."""
        held = self.found[f"paired_quotes_by_{axis}"].values > 0
        parts = [self.found[f"paired_difference{part}_by_{axis}"].values[held] for part in PARTS]
        return dict(zip(self.found[axis].values[held], map(PairedTest, *parts), strict=True))


def all_pairs(coverage: xr.Dataset) -> list[Pair]:
    """Every two bands that have a quote in common, once."""
    bands = [BANDS[name] for name in coverage["band"].values]
    bands.sort(key=lambda band: _ROLES.index(band.role))
    pairs = [_pair(coverage, *two) for two in itertools.combinations(bands, 2)]
    return [pair for pair in pairs if pair.found["paired_quotes"] > 0]


def stronger_benchmark(coverage: xr.Dataset) -> Band | None:
    """The benchmark with the lower score on common quotes, or else the one with more quotes."""
    quotes = coverage["quotes"].to_series().sort_values(ascending=False, kind="stable")
    stronger = None
    for band in (BANDS[name] for name in quotes.index[quotes > 0]):
        if band.role != "benchmark":
            continue
        if stronger is None or _pair(coverage, band, stronger).test.difference < 0:
            stronger = band
    return stronger


def judged_pairs(coverage: xr.Dataset) -> list[Pair]:
    """The verdict's pairs: the model's bands against the stronger benchmark, and the bounds."""
    stronger = stronger_benchmark(coverage)
    pairs = [pair for pair in all_pairs(coverage) if pair.band.role != "benchmark"]
    with_benchmark = [pair for pair in pairs if pair.versus == stronger]
    others = [pair for pair in pairs if pair.versus.role != "benchmark"]
    return with_benchmark + [pair for pair in others if BOUNDS in (pair.band, pair.versus)]


def _pair(coverage: xr.Dataset, band: Band, versus: Band) -> Pair:
    paired = coverage[
        [name for name, array in coverage.variables.items() if "versus" in array.dims]
    ]
    return Pair(band, versus, paired.sel(band=band.name, versus=versus.name))
