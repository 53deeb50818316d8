"""Coverage, with the width and the score that keep it honest."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from backtest.analysis.band_pairs import paired_statistics
from backtest.analysis.bootstrap import SCALES, interval
from backtest.analysis.groups import CELL_AXES, contract_axis
from backtest.analysis.miss_tests import TESTS, tests_of_dates
from backtest.analysis.sums import term_name, value
from backtest.analysis.terms import AT_EVERY_LEVEL, SCORING, STATISTICS, WITH_INTERVALS
from backtest.analysis.totals import Totals
from backtest.arrays import Floats

_AXES = ("year", *CELL_AXES)
# The axes of each grouping, by the ending that its statistics' names get.
_GROUPINGS = {
    "": (),
    **{f"_by_{axis}": (axis,) for axis in _AXES},
    "_by_cell": ("maturity", "moneyness"),  # too thin for intervals
}
_TESTED = ("", "_by_kind")


def coverage_statistics(totals: Totals, attrs: Mapping[str, Any]) -> xr.Dataset:
    """Each statistic along `band`: overall, and under names such as `score_by_year`."""
    yearly, (contracts, by_contract) = totals.yearly(), totals.contracts()
    sums = {
        ending: {term: _keeping(axes, values) for term, values in yearly.items()}
        for ending, axes in _GROUPINGS.items()
    }
    variables = {}
    for name, statistic in STATISTICS.items():
        for ending, axes in _GROUPINGS.items():
            dims = ("band", *axes)
            values = np.array([value(statistic, sums[ending], band) for band in totals.bands])
            variables[name + ending] = (dims, values, attributes_of(name))
            if name in WITH_INTERVALS and len(axes) < 2:
                for end, ends in zip(
                    ("_low", "_high"), _intervals(totals, name, axes), strict=True
                ):
                    variables[name + end + ending] = (dims, ends, attributes_of(name, is_end=True))
        variables[f"{name}_by_contract"] = (
            ("band", "contract"),
            by_contract[name],
            attributes_of(name),
        )
    for ending in _TESTED:
        axes = _GROUPINGS[ending]
        for name, values in zip(TESTS, _tests(totals, axes, 1 - attrs["level"]), strict=True):
            variables[name + ending] = (("band", *axes), values, attributes_of(name))
    levels = sorted([attrs["level"], *attrs["further_levels"]])
    for name in AT_EVERY_LEVEL:
        values = np.array([level_values(name, sums[""], b, levels, attrs) for b in totals.bands])
        variables[f"{name}_by_level"] = (("band", "level"), values, attributes_of(name))

    coords = band_axes(totals.bands) | {"year": totals.years, **CELL_AXES}
    coords |= {"contract": contract_axis(contracts), "level": levels}
    return xr.Dataset(variables | paired_statistics(totals), coords, {**attrs, **SCORING})


def _keeping(axes: tuple[str, ...], sums: Floats) -> Floats:
    return np.asarray(sums.sum(axis=tuple(n for n, axis in enumerate(_AXES) if axis not in axes)))


def _by_date(totals: Totals, band: str, term: str, axes: tuple[str, ...]) -> Floats:
    """[date, group], for a grouping of at most one axis."""
    if axes == ("year",):
        return totals.daily(band, term) * np.equal.outer(totals.year_of_date, totals.years)
    return totals.daily(band, term, *axes)


def _intervals(totals: Totals, name: str, axes: tuple[str, ...]) -> Floats:
    """[low or high, band, group]"""
    ends = []
    for band in totals.bands:
        top, bottom = (
            _by_date(totals, band, t, axes) for t in (STATISTICS[name].numerator, "quotes")
        )
        ends.append(interval(top, bottom, SCALES[name]))
    found = np.stack(ends, axis=1)
    return found if axes else found[..., 0]


def _tests(totals: Totals, axes: tuple[str, ...], rate: float) -> Floats:
    """[test, band, group]. NaN unless the group has one quote a date."""
    tests = []
    for band in totals.bands:
        covered, quotes = (_by_date(totals, band, term, axes) for term in ("covered", "quotes"))
        tests.append(tests_of_dates(covered, quotes, rate))
    found = np.stack(tests, axis=1)
    return found if axes else found[..., 0]


def level_values(
    name: str, sums: Mapping[str, Floats], band: str, levels: list[float], attrs: Mapping[str, Any]
) -> Floats:
    """[level, ...]. NaN at a level for which the results lack the band."""
    main = value(STATISTICS[name], sums, band)
    found = np.full((len(levels), *main.shape), np.nan)
    for n, level in enumerate(levels):
        if level == attrs["level"]:
            found[n] = main
        elif term_name(band, "quotes", level) in sums:
            found[n] = value(STATISTICS[name], sums, band, level)
    return found


def band_axes(bands: list[str]) -> dict[str, Any]:
    names = np.array(bands, object)
    return {
        "band": names,
        "versus": xr.Variable("versus", names, {"description": "The other band"}),
    }


def attributes_of(name: str, is_end: bool = False) -> dict[str, str]:
    if name in TESTS:
        return {"units": "1", "description": TESTS[name]}
    description = f"End of the 95% interval of {name}" if is_end else STATISTICS[name].description
    return {"units": STATISTICS[name].units, "description": description}
