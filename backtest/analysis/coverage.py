"""Coverage, with the width and the score that keep it honest."""

import itertools
import math
from collections import defaultdict

import numpy as np
import xarray as xr

from backtest.analysis.bootstrap import interval
from backtest.analysis.groups import Grouping, groupings
from backtest.analysis.miss_tests import TESTS, p_values
from backtest.analysis.ratios import (
    AT_EVERY_LEVEL,
    STATISTICS,
    Ratio,
    band_ratios,
    bands_in,
    quotient,
)
from backtest.arrays import Floats, Ints

_WITH_INTERVALS = ("coverage", "width", "score")
_FINE = ("_by_cell", "_by_contract")  # too many groups, or too thin, for intervals
_FEWEST_TESTED = 20


def coverage_statistics(results: xr.Dataset) -> xr.Dataset:
    """Each statistic along `band`: overall, and under names such as `score_by_year`."""
    groups, day = groupings(results), np.unique(results["date"], return_inverse=True)[1]
    by_band: dict[tuple[str, str, str], list[Floats]] = defaultdict(list)
    for band in bands_in(results):
        for ratio in band_ratios(results, band):
            for ending, grouping in groups.items():
                for part, values in summarise(
                    ratio, grouping, None if ending in _FINE else day
                ).items():
                    by_band[ratio.name, part, ending].append(values)
            if ratio.name == "coverage":
                for ending in ("", "_by_kind"):
                    tested = _tests(ratio, groups[ending], day, 1 - results.attrs["level"])
                    for name, values in zip(TESTS, tested, strict=True):
                        by_band[name, "", ending].append(values)

    variables = {
        name + part + ending: (
            ("band", *groups[ending].axes),
            np.array(values),
            _attributes(name, part),
        )
        for (name, part, ending), values in by_band.items()
    }
    axes = {name: axis for grouping in groups.values() for name, axis in grouping.axes.items()}
    statistics = xr.Dataset(
        variables, {"band": np.array(bands_in(results), object), **axes}, results.attrs
    )
    return statistics.assign(_by_level(results, groups[""]))


def summarise(ratio: Ratio, grouping: Grouping, day: Ints | None) -> dict[str, Floats]:
    """The statistic of each group under "", and given the days, its interval's ends."""
    size = math.prod(grouping.shape)
    top = np.bincount(grouping.codes, ratio.top, size)
    if ratio.bottom is None:
        return {"": top.astype(int).reshape(grouping.shape)}
    parts = {"": quotient(top, np.bincount(grouping.codes, ratio.bottom, size))}
    if day is not None and ratio.name in _WITH_INTERVALS:
        cells, count = day * size + grouping.codes, (day.max() + 1) * size
        tops, bottoms = (
            np.bincount(cells, terms, count).reshape(-1, size)
            for terms in (ratio.top, ratio.bottom)
        )
        ends = interval(tops, bottoms, is_share=ratio.name == "coverage")
        parts["_low"], parts["_high"] = ends.clip(min=0)
    return {part: values.reshape(grouping.shape) for part, values in parts.items()}


def _tests(coverage: Ratio, grouping: Grouping, day: Ints, rate: float) -> Floats:
    """[test, group]. NaN unless the group has one quote a date."""
    found = np.full((math.prod(grouping.shape), len(TESTS)), np.nan)
    for group, row in enumerate(found):
        rows = np.flatnonzero((grouping.codes == group) & (coverage.bottom == 1))
        if rows.size >= _FEWEST_TESTED and np.diff(day[rows]).all():
            row[:] = p_values(coverage.top[rows] == 0, rate)
    return found.T.reshape(len(TESTS), *grouping.shape)


def _by_level(results: xr.Dataset, overall: Grouping) -> dict[str, xr.DataArray]:
    """The naive and the adapted band exist at the main level alone."""
    main, bands = results.attrs["level"], bands_in(results)
    levels = sorted([main, *results.attrs["further_levels"]])
    found: dict[str, Floats] = defaultdict(lambda: np.full((len(bands), len(levels)), np.nan))
    for (row, band), (column, level) in itertools.product(enumerate(bands), enumerate(levels)):
        if level == main or band in ("bounds", "formula"):
            ratios = band_ratios(results, band, None if level == main else level)
            for ratio in itertools.islice(ratios, AT_EVERY_LEVEL):
                found[ratio.name][row, column] = summarise(ratio, overall, None)[""]
    return {
        f"{name}_by_level": xr.DataArray(
            values, {"level": levels}, ("band", "level"), attrs=_attributes(name, "")
        )
        for name, values in found.items()
    }


def _attributes(name: str, part: str) -> dict[str, str]:
    units, description = STATISTICS.get(name) or ("1", TESTS[name])
    return {
        "units": units,
        "description": f"End of the 95% interval of {name}" if part else description,
    }
