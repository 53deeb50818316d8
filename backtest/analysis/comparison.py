"""Runs side by side, and each against the first, on the quotes that all have priced."""

import math
from collections.abc import Mapping, Sequence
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
from backtest.messages import counted

_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth")


class UnlikeRunsWarning(BacktestWarning):
    """Runs are compared although their scores do not measure the same thing."""


def cautions_of(compared: xr.Dataset) -> list[str]:
    """Why the runs of a comparison or a ranking may not be comparable."""
    found = []
    *others, last = (f"{level:g}" for level in np.unique(compared["level"]))
    if others:
        found.append(
            f"The runs have the levels {', '.join(others)} and {last}, so their scores weigh a "
            "miss differently. Only runs with the same uncertainty.level can be ranked."
        )
    if count := compared.attrs["unequal_quotes"]:
        found.append(
            f"{counted(count, 'of the common quotes has', 'of the common quotes have')} other "
            "prices in one run than in another, so the bands are scored against different markets. "
            "Check data.quotes and data.zero_dividend."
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

    The `grouping` is of the first run's quotes. Each band is compared with itself in the other
    runs, unless `bands` names one band for each run.
    """
    aligned, first = on_common_quotes(runs), runs[0].dataset
    if bands:
        aligned = with_all_bands(aligned, [BANDS[name] for name in bands])
        matchups = [list(bands)]
    else:
        held = {band.name for run in runs for band in bands_in(run.dataset)}
        matchups = [[name] * len(runs) for name in BANDS if name in held]

    if grouping:
        GroupSums(aligned[0], grouping).warn_if_too_fine(stacklevel=3)
        groupings = {"": grouping}
    else:
        groupings = {"": grouping_of(first, None), "_by_maturity": grouping_of(first, "maturity")}

    statistics = []
    for run, names in zip(aligned, np.transpose(matchups).astype(object), strict=True):
        found = _statistics(run, aligned[0], grouping).drop_dims("level")
        if bands:
            statistics.append(found.drop_dims("versus").sel(band=names[0], drop=True))
        else:
            statistics.append(found.reindex(band=names, versus=names))
    compared = _along_run(statistics, aligned)

    for name, variable in _differences(aligned, matchups, groupings).items():
        variable = variable.isel(band=0) if bands else variable
        compared[name] = variable.isel(run=1) if len(runs) == 2 else variable
    return compared.assign_coords(band=("run", np.array(bands, object))) if bands else compared


def _along_run(statistics: list[xr.Dataset], runs: list[DatedResults]) -> xr.Dataset:
    labels = pd.Index(list(map(run_label, range(len(runs)))), object, name="run")
    joined = xr.concat(statistics, labels, join="outer", combine_attrs="drop_conflicts")
    for name in ("level", "look_ahead"):
        joined.attrs.pop(name, None)
        joined.coords[name] = ("run", [run.dataset.attrs[name] for run in runs])
    joined.attrs["unequal_quotes"] = unequal_quotes(runs)
    return joined


def _statistics(run: DatedResults, first: DatedResults, grouping: Grouping | None) -> xr.Dataset:
    if grouping is None:
        return overview(run).coverage
    everything = slice(0, run.dates.size)
    codes = np.full(run.dataset.sizes["quote"], -1, grouping.codes.dtype)
    codes[run.rows(everything)] = grouping.codes[first.rows(everything)]
    grouping = grouping._replace(codes=codes)
    return group_statistics(run, grouping, group_sums(run, grouping))


def _differences(
    runs: list[DatedResults], matchups: list[list[str]], groupings: Mapping[str, Grouping]
) -> dict[str, xr.Variable]:
    """The paired tests, along `run` and `band`. Each of the `matchups` names a band of each run.

    The keys of `groupings` are the endings of their variables' names.
    """
    shape = (len(runs), len(matchups), len(WITH_INTERVALS), len(PARTS))
    tests = {
        ending: np.full((*shape, math.prod(grouping.shape)), np.nan)
        for ending, grouping in groupings.items()
    }
    for row, bands in enumerate(matchups):
        for n in range(1, len(runs)):
            pair = (runs[0], bands[0]), (runs[n], bands[n])
            if all(BANDS[band] in bands_in(run.dataset) for run, band in pair):
                for ending, sums in _sums_of_differences(*pair, groupings).items():
                    tests[ending][n, row] = _tests(sums)

    return {
        name + ending: variable
        for ending, grouping in groupings.items()
        for name, variable in _as_variables(tests[ending], grouping).items()
    }


def _as_variables(tests: Floats, grouping: Grouping) -> dict[str, xr.Variable]:
    """`tests` is [run, band, statistic, part, group]."""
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
    first: tuple[DatedResults, str],
    other: tuple[DatedResults, str],
    groupings: Mapping[str, Grouping],
) -> dict[str, GroupSums]:
    """For each grouping, on the quotes that have the band in both runs. A block is read once."""
    sums = {ending: GroupSums(first[0], grouping) for ending, grouping in groupings.items()}
    for block, *_ in zip(*(each.blocks() for each in sums.values()), strict=True):
        before, after = (main_terms(run, block, BANDS[band]) for run, band in (first, other))
        known = before["quotes"] * after["quotes"]
        differences = {name: known * (after[name] - before[name]) for name in WITH_INTERVALS}
        for each in sums.values():
            for name, terms in {"quotes": known, **differences}.items():
                each.add(name, terms, by_date=True)
    return sums


def _tests(sums: GroupSums) -> Floats:
    """[statistic, part, group]. Without a test, coverage and width get bootstrap intervals."""
    tests = np.array([sums.paired_tests(name, "quotes") for name in WITH_INTERVALS])
    for name, (_, low, high, p) in zip(WITH_INTERVALS, tests, strict=True):
        if name != "score" and (untested := np.isnan(p)).any():
            ends = sums.for_all_groups(interval(sums.by_date(name), sums.by_date("quotes")))
            low[untested], high[untested] = ends[:, untested]
        if name == "coverage":  # a difference of two shares lies between -1 and 1
            low[:], high[:] = low.clip(-1, 1), high.clip(-1, 1)
    return tests
