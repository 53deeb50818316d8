"""The statistics of any quotes, for any grouping of them."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from backtest.analysis.band_pairs import PAIRED, turned_round
from backtest.analysis.bootstrap import SCALES, interval
from backtest.analysis.coverage import attributes_of, band_axes, level_values
from backtest.analysis.dated_results import DatedResults
from backtest.analysis.group_sums import GroupSums
from backtest.analysis.labelling import Grouping
from backtest.analysis.miss_tests import TESTS, tests_of_dates
from backtest.analysis.paired_test import PARTS
from backtest.analysis.sums import further_levels, term_name, value
from backtest.analysis.terms import (
    AT_EVERY_LEVEL,
    SCORING,
    STATISTICS,
    WITH_INTERVALS,
    band_terms,
    columns_scored,
    quotient,
)
from backtest.arrays import Floats
from backtest.bands import bands_in

_BY_DATE = {"quotes", *(STATISTICS[name].numerator for name in WITH_INTERVALS)}
_Statistic = tuple[str, tuple[str, ...], np.ndarray, Any]  # name, dimensions, values, attributes


def group_sums(results: DatedResults, grouping: Grouping) -> GroupSums:
    sums, attrs = GroupSums(results, grouping), results.dataset.attrs
    bands, names = bands_in(results.dataset), columns_scored(results.dataset, attrs)
    for block in sums.blocks():
        quotes, known, scores = results.columns(block, names), {}, {}
        for band in bands:
            terms = dict(band_terms(quotes, band, attrs["level"]))
            known[band.name], scores[band.name] = terms["quotes"], terms["score"]
            for term, values in terms.items():
                sums.add(term_name(band.name, term), values, by_date=term in _BY_DATE)
            for level in further_levels(quotes, band, attrs):
                for term, values in band_terms(quotes, band, level, is_further=True):
                    sums.add(term_name(band.name, term, level), values)
        for one, other in itertools.product(known, repeat=2):
            sums.add(f"{one} score with {other}", scores[one] * known[other])
        for one, other in itertools.combinations(known, 2):
            both = known[one] * known[other]
            sums.add(f"{one} and {other}", both, by_date=True)
            sums.add(f"{one} less {other}", both * (scores[one] - scores[other]), by_date=True)
    return sums


def group_statistics(results: DatedResults, grouping: Grouping, sums: GroupSums) -> xr.Dataset:
    """Under the names that a run's statistics have for all its quotes."""
    attrs, bands = results.dataset.attrs, [band.name for band in bands_in(results.dataset)]
    levels = sorted([attrs["level"], *attrs["further_levels"]])
    found = [*_of_bands(sums, bands, 1 - attrs["level"]), *_of_pairs(sums, bands)]
    for name in AT_EVERY_LEVEL:
        values = np.array([level_values(name, sums.totals, band, levels, attrs) for band in bands])
        found.append((f"{name}_by_level", ("band", "level"), values, attributes_of(name)))
    variables = {name: grouping.variable(dims, x, about) for name, dims, x, about in found}
    coords = band_axes(bands) | grouping.axes | {"level": levels}
    return xr.Dataset(variables, coords, {**attrs, **SCORING})


def _of_bands(sums: GroupSums, bands: list[str], rate: float) -> Iterator[_Statistic]:
    def by_date(band: str, name: str) -> tuple[Floats, Floats]:
        terms = STATISTICS[name].numerator, "quotes"
        top, bottom = (sums.by_date(term_name(band, term)) for term in terms)
        return top, bottom

    for name, statistic in STATISTICS.items():
        values = np.array([value(statistic, sums.totals, band) for band in bands])
        yield name, ("band",), values, attributes_of(name)
        if name in WITH_INTERVALS:
            ends = [interval(*by_date(band, name), SCALES[name]) for band in bands]
            low, high = sums.for_all_groups(np.stack(ends, axis=1))
            yield f"{name}_low", ("band",), low, attributes_of(name, is_end=True)
            yield f"{name}_high", ("band",), high, attributes_of(name, is_end=True)

    tests = np.stack([tests_of_dates(*by_date(band, "coverage"), rate) for band in bands], axis=1)
    for name, values in zip(TESTS, sums.for_all_groups(tests), strict=True):
        yield name, ("band",), values, attributes_of(name)


def _of_pairs(sums: GroupSums, bands: list[str]) -> Iterator[_Statistic]:
    """A band is not tested against itself."""
    scores = np.array([[sums.totals[f"{a} score with {b}"] for b in bands] for a in bands])
    quotes, tests = np.zeros(scores.shape), np.full((len(PARTS), *scores.shape), np.nan)
    for n, band in enumerate(bands):
        quotes[n, n] = sums.totals[term_name(band, "quotes")]
    for (m, one), (n, other) in itertools.combinations(enumerate(bands), 2):
        quotes[m, n] = quotes[n, m] = sums.totals[f"{one} and {other}"]
        tests[:, m, n] = sums.paired_tests(f"{one} less {other}", f"{one} and {other}")
        tests[:, n, m] = turned_round(tests[:, m, n])
    values = (quotes.astype(int), quotient(scores, quotes), *tests)
    for (name, attributes), found in zip(PAIRED.items(), values, strict=True):
        yield name, ("band", "versus"), found, attributes
