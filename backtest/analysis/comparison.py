"""Runs side by side, and each against the first, on the quotes that all have priced."""

from collections.abc import Sequence
from warnings import warn

import numpy as np
import pandas as pd
import xarray as xr

from backtest.analysis.bootstrap import interval
from backtest.analysis.by_group import group_statistics, group_sums
from backtest.analysis.common_quotes import (
    main_terms,
    on_common_quotes,
    unequal_quotes,
    with_all_bands,
)
from backtest.analysis.dated_results import DatedResults
from backtest.analysis.group_sums import GroupSums
from backtest.analysis.labelling import Grouping, grouping_of
from backtest.analysis.overview import overview
from backtest.analysis.paired_test import PARTS, described
from backtest.analysis.terms import STATISTICS, WITH_INTERVALS
from backtest.arrays import Floats
from backtest.bands import BANDS, bands_in
from backtest.errors import BacktestWarning

_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth")


class UnlikeRunsWarning(BacktestWarning):
    """Runs are compared although their scores do not measure the same thing."""


def cautions_of(compared: xr.Dataset) -> list[str]:
    """For a comparison or a ranking."""
    found = []
    *others, last = (f"{level:g}" for level in np.unique(compared["level"]))
    if others:
        found.append(
            f"The runs have the levels {', '.join(others)} and {last}, so their scores weigh a "
            "miss differently. Only runs with the same uncertainty.level can be ranked."
        )
    if count := compared.attrs["unequal_quotes"]:
        found.append(
            f"{count:,} of the common quotes have other prices in one run than in another, so the "
            "bands are scored against different markets. Check data.quotes and data.zero_dividend."
        )
    return found


def warn_if_unlike(compared: xr.Dataset, stacklevel: int = 3) -> None:
    for caution in cautions_of(compared):
        warn(caution, UnlikeRunsWarning, stacklevel)


def run_label(number: int) -> str:
    return _ORDINALS[number] if number < len(_ORDINALS) else f"no. {number + 1}"


def compare_results(
    *runs: DatedResults, grouping: Grouping | None = None, bands: Sequence[str] | None = None
) -> xr.Dataset:
    """The statistics along `run`, and their paired differences from the first run's.

    The `grouping` is of the first run's quotes. `bands` has one for each run, in place of all.
    """
    aligned, first = on_common_quotes(runs), runs[0].dataset
    labels = pd.Index(list(map(run_label, range(len(runs)))), object, name="run")
    if bands:
        aligned, rows = with_all_bands(aligned, [BANDS[name] for name in bands]), [list(bands)]
    else:
        held = {band.name for run in runs for band in bands_in(run.dataset)}
        rows = [[name] * len(runs) for name in BANDS if name in held]

    if grouping:
        GroupSums(aligned[0], grouping).warn_if_too_fine(stacklevel=3)

    statistics = []
    for run, names in zip(aligned, np.transpose(rows).astype(object), strict=True):
        found = _statistics(run, aligned[0], grouping).drop_dims("level")
        if bands:
            statistics.append(found.drop_dims("versus").sel(band=names[0], drop=True))
        else:
            statistics.append(found.reindex(band=names, versus=names))
    both = xr.concat(statistics, labels, join="outer", combine_attrs="drop_conflicts")
    for name in ("level", "look_ahead"):
        both.attrs.pop(name, None)
        both.coords[name] = ("run", [run.dataset.attrs[name] for run in runs])
    both.attrs["unequal_quotes"] = unequal_quotes(aligned)

    differences = _differences(aligned, rows, grouping or grouping_of(first, None))
    if not grouping:
        by_maturity = _differences(aligned, rows, grouping_of(first, "maturity"))
        differences |= {f"{name}_by_maturity": values for name, values in by_maturity.items()}
    for name, variable in differences.items():
        variable = variable.isel(band=0) if bands else variable
        both[name] = variable.isel(run=1) if len(runs) == 2 else variable
    return both.assign_coords(band=("run", np.array(bands, object))) if bands else both


def _statistics(run: DatedResults, first: DatedResults, grouping: Grouping | None) -> xr.Dataset:
    if grouping is None:
        return overview(run).coverage
    everything = slice(0, run.dates.size)
    codes = np.full(run.dataset.sizes["quote"], -1, grouping.codes.dtype)
    codes[run.rows(everything)] = grouping.codes[first.rows(everything)]
    grouping = grouping._replace(codes=codes)
    return group_statistics(run, grouping, group_sums(run, grouping))


def _differences(
    runs: list[DatedResults], rows: list[list[str]], grouping: Grouping
) -> dict[str, xr.Variable]:
    """Along `run` and `band`. Each of the `rows` names a band of each run."""
    shape = (
        len(runs),
        len(rows),
        len(WITH_INTERVALS),
        len(PARTS),
        np.prod(grouping.shape, dtype=int),
    )
    tests = np.full(shape, np.nan)
    for row, bands in enumerate(rows):
        for n in range(1, len(runs)):
            pair = (runs[0], bands[0]), (runs[n], bands[n])
            if all(BANDS[band] in bands_in(run.dataset) for run, band in pair):
                tests[n, row] = _tests(_sums_of_differences(*pair, grouping))

    variables = {}
    for statistic, name in enumerate(WITH_INTERVALS):
        about = described(f"The run's {name} less the first's", STATISTICS[name].units)
        for part, (ending, attributes) in enumerate(zip(PARTS, about, strict=True)):
            values = tests[:, :, statistic, part]
            variables[f"{name}_difference{ending}"] = grouping.variable(
                ("run", "band"), values, attributes
            )
    return variables


def _sums_of_differences(
    first: tuple[DatedResults, str], other: tuple[DatedResults, str], grouping: Grouping
) -> GroupSums:
    """On the quotes that have the band in both runs."""
    sums = GroupSums(first[0], grouping)
    for block in sums.blocks():
        before, after = (main_terms(run, block, BANDS[band]) for run, band in (first, other))
        known = before["quotes"] * after["quotes"]
        sums.add("quotes", known, by_date=True)
        for name in WITH_INTERVALS:
            sums.add(name, known * (after[name] - before[name]), by_date=True)
    return sums


def _tests(sums: GroupSums) -> Floats:
    """[statistic, part, group]. Without a test, coverage and width get bootstrap intervals."""
    tests = np.array([sums.paired_tests(name, "quotes") for name in WITH_INTERVALS])
    for name, test in zip(WITH_INTERVALS, tests, strict=True):
        if name != "score" and np.isnan(test[3]).any():
            ends = sums.for_all_groups(interval(sums.by_date(name), sums.by_date("quotes")))
            test[1:3] = np.where(np.isnan(test[3]), ends, test[1:3])
    return tests
