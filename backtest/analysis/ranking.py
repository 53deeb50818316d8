"""Many runs ranked by their scores, on the quotes that all have priced."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from backtest.analysis.common_quotes import have_bands, main_terms, on_common_quotes, unequal_quotes
from backtest.analysis.confidence_set import confidence_set_p
from backtest.analysis.coverage import attributes_of
from backtest.analysis.dated_results import DatedResults
from backtest.analysis.paired_test import PARTS, SIGNIFICANCE, described, paired_test
from backtest.analysis.terms import POINTS, SCORING, WITH_INTERVALS, quotient
from backtest.arrays import Columns, Floats
from backtest.bands import BANDS, bands_in
from backtest.bands.declaration import Band
from backtest.blocks import day_names
from backtest.variables import Variable

_HALVES = ("first", "second")
_TIE = 9  # decimals of a score
_TESTED = {
    "score_difference": "The score less the best variant's",
    "second_half_difference": "In the second half, the score less the mean of all variants'",
}
_RANKED = {
    **{name: attributes_of(name) for name in ("quotes", *WITH_INTERVALS)},
    "rank": Variable("1", "Of the score, among the variants at this level; 1 is best").attributes,
    "confidence_set_p": Variable("1", "p-value of the model confidence set").attributes,
    **{f"score_{h}_half": Variable(POINTS, f"Score in the {h} half").attributes for h in _HALVES},
    **{f"rank_{h}_half": Variable("1", f"Rank in the {h} half").attributes for h in _HALVES},
    **{
        name + part: attributes
        for name, description in _TESTED.items()
        for part, attributes in zip(PARTS, described(description, POINTS), strict=True)
    },
}
_IN_SET = Variable("1", "Whether the 95% model confidence set holds the variant").attributes


def ranking(runs: Mapping[str, DatedResults]) -> xr.Dataset:
    """Along `band` and `variant`. A band is ranked among the runs that have it at one level."""
    aligned = on_common_quotes(list(runs.values()))
    levels = np.array([run.dataset.attrs["level"] for run in aligned])
    has = {
        band: np.array([band in bands_in(r.dataset) for r in aligned]) for band in BANDS.values()
    }
    bands, dates = [band for band in has if has[band].any()], aligned[0].dates

    values = {name: np.full((len(bands), len(runs)), np.nan) for name in _RANKED}
    for row, band in enumerate(bands):
        for level in np.unique(levels[has[band]]):
            rivals = np.flatnonzero(has[band] & (levels == level))
            sums = _sums_by_date([aligned[n] for n in rivals], band)
            for name, found in _ranked(sums, dates.size // 2).items():
                values[name][row, rivals] = found

    dims = ("band", "variant")
    variables = {name: (dims, values[name], about) for name, about in _RANKED.items()}
    is_in_set = ~np.isnan(values["rank"]) & ~(values["confidence_set_p"] < SIGNIFICANCE)
    variables["in_confidence_set"] = (dims, is_in_set, _IN_SET)
    coords = {
        "band": np.array([b.name for b in bands], object),
        "variant": np.array([*runs], object),
    }
    first, middle, last = day_names(dates[[0, dates.size // 2, -1]])
    attrs = {"first_date": first, "second_half_from": middle, "last_date": last}
    unequal = {"unequal_quotes": unequal_quotes(aligned)}
    return xr.Dataset(variables, coords, attrs | unequal | SCORING)


def _sums_by_date(runs: list[DatedResults], band: Band) -> Columns:
    """[date, run], on the quotes that have the band in every run. One block is held at a time."""
    first = runs[0]
    sums = {name: np.zeros((first.dates.size, len(runs))) for name in ("quotes", *WITH_INTERVALS)}
    for block in first.blocks():
        days, is_common = first.days(block), have_bands(runs, [band] * len(runs), block)
        for n, run in enumerate(runs):
            for name, terms in main_terms(run, block, band).items():
                sums[name][:, n] += np.bincount(days, terms * is_common, first.dates.size)
    return sums


def _ranked(sums: Columns, middle: int) -> Columns:
    scores, quotes = sums["score"], sums["quotes"][:, 0]
    if not quotes.any():
        return {"quotes": sums["quotes"].sum(axis=0)}

    def mean(name: str, dates: slice = slice(None)) -> Floats:
        return quotient(sums[name][dates].sum(axis=0), sums["quotes"][dates].sum(axis=0))

    found = {"quotes": sums["quotes"].sum(axis=0)} | {name: mean(name) for name in WITH_INTERVALS}
    found["rank"] = _ranks(found["score"])
    found["confidence_set_p"] = confidence_set_p(scores, quotes)
    for half, dates in zip(_HALVES, (slice(middle), slice(middle, None)), strict=True):
        found[f"score_{half}_half"] = mean("score", dates)
        found[f"rank_{half}_half"] = _ranks(mean("score", dates))

    best, later = scores[:, [found["score"].argmin()]], scores[middle:]
    found |= _tests("score_difference", scores - best, quotes)
    average = later.mean(axis=1, keepdims=True)
    return found | _tests("second_half_difference", later - average, quotes[middle:])


def _ranks(scores: Floats) -> Floats:
    return pd.Series(scores.round(_TIE)).rank(method="min").to_numpy()


def _tests(name: str, differences: Floats, quotes: Floats) -> Columns:
    tests = np.transpose([paired_test(column, quotes) for column in differences.T])
    return {name + part: values for part, values in zip(PARTS, tests, strict=True)}
