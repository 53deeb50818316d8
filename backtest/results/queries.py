"""The public `coverage` and `compare`, for runs, folders and subsets."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from backtest.analysis.by_group import group_statistics, group_sums
from backtest.analysis.comparison import compare_results, run_label, warn_if_unlike
from backtest.analysis.labelling import grouping_of
from backtest.bands import BANDS, bands_in
from backtest.errors import InputError, nearest_name
from backtest.messages import counted
from backtest.results.run import Run, dated_results
from backtest.results.subsets import Results, as_run
from backtest.variables import Status


def coverage(results: Results, by: Any = None) -> xr.Dataset:
    """Every statistic of each band, with its interval, along `band` and the groups of `by`.

    `results` is a run, its folder, or a subset such as `run.results.isel(quote=mask)`.

    `by` is "date", "month", "year", "kind", "maturity", "moneyness", "delta" or "regime"; or
    another variable's name; or an array with a label for each quote; or a pandas Series with a
    label for each date; or a list of these. A quote whose label is missing is in no group.
    """
    dated = dated_results(as_run(results))
    if not (dated.status == Status.DONE).any():
        raise InputError("None of these quotes is priced. Finish the run, or select other dates.")
    grouping = grouping_of(dated.dataset, by)
    sums = group_sums(dated, grouping)
    sums.warn_if_too_fine(stacklevel=2)
    return group_statistics(dated, grouping, sums)


def compare(
    first: Results,
    second: Results,
    *others: Results,
    by: Any = None,
    bands: Sequence[str] | None = None,
) -> xr.Dataset:
    """The statistics along `run`, on the quotes that all have priced.

    `coverage_difference`, `width_difference` and `score_difference` are the second's less the
    first's, with the paired test's 95% interval and p-value under `_low`, `_high` and `_p`. With
    more than two runs they lie along `run` too, and are each run's less the first's.

    `by` groups the first run's quotes, as in `coverage`. `bands` names one band for each run, so
    that unlike bands can be compared. It warns if the runs have different levels or prices.
    """
    runs = [as_run(results) for results in (first, second, *others)]
    if bands is not None:
        bands = _checked_bands(bands, runs)
    grouping = None if by is None else grouping_of(runs[0].results, by)
    compared = compare_results(*map(dated_results, runs), grouping=grouping, bands=bands)
    warn_if_unlike(compared)
    return compared


def _checked_bands(bands: Sequence[str], runs: list[Run]) -> list[str]:
    bands = [bands] * len(runs) if isinstance(bands, str) else list(bands)
    if len(bands) != len(runs):
        raise InputError(
            f"bands has {counted(len(bands), 'name')} for {len(runs)} runs. Give one for each."
        )
    for number, (name, run) in enumerate(zip(bands, runs, strict=True)):
        held = [band.name for band in bands_in(run.results)]
        if name not in BANDS:
            spellings = {word: b.name for b in BANDS.values() for word in (b.label, b.name)}
            nearest = spellings[nearest_name(str(name), list(spellings))]
            raise InputError(f"{name!r} is no band. Did you mean {nearest!r}?")
        if name not in held:
            raise InputError(
                f"The {run_label(number)} run has no {BANDS[name].label}. Give {' or '.join(held)}."
            )
    return bands
