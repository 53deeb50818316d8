"""Two runs on the quotes that both have priced."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from backtest.analysis.bootstrap import interval
from backtest.analysis.coverage import coverage_statistics
from backtest.analysis.dated_results import DatedResults
from backtest.analysis.sums import block_sums, contract_keys
from backtest.analysis.terms import STATISTICS, WITH_INTERVALS, band_terms, quotient
from backtest.analysis.totals import Totals
from backtest.arrays import Columns, Floats
from backtest.bands import BANDS, bands_in
from backtest.bands.declaration import Band
from backtest.blocks import first_rows, split
from backtest.errors import InputError

RUNS = ("first", "second")


def compare_results(first: DatedResults, second: DatedResults) -> xr.Dataset:
    """The statistics along `run`, and paired differences with their intervals."""
    attrs = [run.dataset.attrs for run in (first, second)]
    totals = [Totals([band.name for band in bands_in(run.dataset)]) for run in (first, second)]
    bands = [name for name in BANDS if any(name in each.bands for each in totals)]
    shared = [BANDS[name] for name in bands if all(name in each.bands for each in totals)]
    differences: dict[str, list[Floats]] = defaultdict(list)
    for pair in _common_quotes(first, second):
        for quotes, total, attributes in zip(pair, totals, attrs, strict=True):
            total.add(block_sums(quotes, attributes))
        for band in shared:
            differences[band.name].append(_differences(pair, band, [a["level"] for a in attrs]))
    if not differences:
        raise InputError(
            "The runs have priced no quote in common. Give runs whose selections overlap."
        )

    statistics = [
        coverage_statistics(total, attributes)
        .drop_dims("level")
        .reindex(band=np.array(bands, object))
        for total, attributes in zip(totals, attrs, strict=True)
    ]
    runs = pd.Index(RUNS, object, name="run")
    both = xr.concat(statistics, runs, join="outer", combine_attrs="drop_conflicts")
    for name in ("level", "look_ahead"):
        both.attrs.pop(name, None)
        both.coords[name] = ("run", [attributes[name] for attributes in attrs])

    for column, name in enumerate(WITH_INTERVALS, 1):
        rows = [_mean_and_interval(differences[band], column) for band in bands]
        description = f"The second's {name} less the first's"
        about = {"units": STATISTICS[name].units, "description": description}
        for part, values in zip(("", "_low", "_high"), np.transpose(rows), strict=True):
            both[f"{name}_difference{part}"] = ("band", values, about)
    return both


def _common_quotes(first: DatedResults, second: DatedResults) -> Iterator[list[Columns]]:
    """Block by block, the rows of each run that both have priced, in one order."""
    runs, dates = (first, second), np.union1d(first.dates, second.dates)
    common, counts = np.intersect1d(first.dates, second.dates), np.zeros(dates.size, int)
    for run in runs:
        np.maximum.at(counts, np.searchsorted(dates, run.dates), np.diff(run.offsets))
    for block in split(counts.tolist()):
        if not np.isin(dates[block], common).any():
            continue
        pair = [run.columns(_between(run, dates[block])) for run in runs]
        keys = [
            contract_keys(quotes).assign(date=quotes["date"])[~np.isnan(quotes["price"])]
            for quotes in pair
        ]
        rows = keys[0].reset_index().merge(keys[1].reset_index(), on=list(keys[0]))
        if not rows.empty:
            yield [
                {name: values[rows[side].to_numpy()] for name, values in quotes.items()}
                for quotes, side in zip(pair, ("index_x", "index_y"), strict=True)
            ]


def _between(run: DatedResults, dates: np.ndarray) -> slice:
    return slice(run.dates.searchsorted(dates[0]), run.dates.searchsorted(dates[-1], "right"))


def _differences(pair: list[Columns], band: Band, levels: list[float]) -> Floats:
    """[date, column]: the quotes that have the band in both runs, then the sums of differences."""
    terms = [STATISTICS[name].numerator for name in WITH_INTERVALS]
    first, second = (
        dict(band_terms(quotes, band, level)) for quotes, level in zip(pair, levels, strict=True)
    )
    known = first["quotes"] * second["quotes"]
    columns = [known, *(known * (second[term] - first[term]) for term in terms)]
    return np.add.reduceat(np.column_stack(columns), first_rows(pair[0]["date"]))


def _mean_and_interval(differences: list[Floats], column: int) -> Floats:
    if not differences:
        return np.full(3, np.nan)
    sums = np.concatenate(differences)
    top, bottom = sums[:, [column]], sums[:, [0]]
    return np.r_[quotient(top.sum(axis=0), bottom.sum(axis=0)), interval(top, bottom)[:, 0]]
