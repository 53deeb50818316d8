"""A block of results, reduced to what the statistics, the report and the plots need of it."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from backtest.analysis.groups import CELL_SHAPE, CONTRACT_KEYS, MATURITIES, cells, maturity_buckets
from backtest.analysis.notes import accuracy_by_date, below_intrinsic_by_date
from backtest.analysis.terms import Statistic, band_terms, quotient
from backtest.arrays import Columns, Floats, Ints
from backtest.bands import bands_in
from backtest.bands.declaration import Band
from backtest.blocks import first_rows
from backtest.variables import at_level


class BlockSums(NamedTuple):
    """`by_cell` and `by_contract` hold their keys, and `sums` [row, term] for the `terms`."""

    dates: Columns  # each date's first quote, for what all its quotes share; and its accuracy
    central: Columns  # each priced date's quote nearest the money and a year from expiry
    by_cell: Columns  # by date and cell
    by_contract: Columns  # without the further levels
    by_pair: Columns  # `quotes` and `score` [date, maturity, band, versus], on quotes with both


def term_name(band: str, term: str, further_level: float | None = None) -> str:
    return f"{band} {term}" if further_level is None else f"{band} {term} {further_level:g}"


def value(
    statistic: Statistic, sums: Mapping[str, Floats], band: str, further_level: float | None = None
) -> np.ndarray:
    top = sums[term_name(band, statistic.numerator, further_level)]
    if statistic.denominator is None:
        return top.astype(int)
    return quotient(top, sums[term_name(band, statistic.denominator, further_level)])


def further_levels(quotes: Columns, band: Band, attrs: Mapping[str, Any]) -> list[float]:
    """Those at which the quotes have the band."""
    return [level for level in attrs["further_levels"] if at_level(band.lower, level) in quotes]


def block_sums(quotes: Columns, attrs: Mapping[str, Any]) -> BlockSums:
    """For whole dates, in order."""
    starts = first_rows(quotes["date"])
    day = np.repeat(np.arange(starts.size), np.diff(starts, append=quotes["date"].size))
    size = math.prod(CELL_SHAPE)
    keys, cell = np.unique(day * size + cells(quotes), return_inverse=True)
    grouped = contract_keys(quotes).groupby(CONTRACT_KEYS)
    contract, contracts = grouped.ngroup().to_numpy(), grouped.size().index.to_frame()

    by_cell, by_contract = {}, {}
    paired: dict[str, list[Floats]] = {"quotes": [], "score": []}
    for band in bands_in(quotes):
        for term, values in band_terms(quotes, band, attrs["level"]):
            by_cell[term_name(band.name, term)] = np.bincount(cell, values)
            by_contract[term_name(band.name, term)] = np.bincount(contract, values)
            if term in paired:
                paired[term].append(values)
        for level in further_levels(quotes, band, attrs):
            for term, values in band_terms(quotes, band, level, is_further=True):
                by_cell[term_name(band.name, term, level)] = np.bincount(cell, values)

    central = central_rows(quotes)
    return BlockSums(
        dates={k: values[starts] for k, values in quotes.items()}
        | accuracy_by_date(quotes, attrs)
        | below_intrinsic_by_date(quotes),
        central={name: values[central] for name, values in quotes.items()},
        by_cell={"day": keys // size, "cell": keys % size} | _matrix(by_cell),
        by_contract={k: contracts[k].to_numpy() for k in contracts} | _matrix(by_contract),
        by_pair=_pair_sums(day, maturity_buckets(quotes), paired["quotes"], paired["score"]),
    )


def contract_keys(quotes: Columns) -> pd.DataFrame:
    terms = {name: quotes[name] for name in ("expiry", "morning", "strike")}
    return pd.DataFrame(terms | {"put": quotes["kind"] == "put"})


def central_rows(quotes: Columns, years: float = 1.0) -> Ints:
    """For each priced date, the quote nearest the money on the expiry nearest to `years`."""
    rows = np.flatnonzero(~np.isnan(quotes["price"]))
    rows = _least_by_date(quotes["date"], rows, np.abs(np.log(quotes["maturity"][rows] / years)))
    rows = _least_by_date(quotes["date"], rows, np.abs(quotes["strike"] - quotes["spot"])[rows])
    rows = _least_by_date(quotes["date"], rows, quotes["kind"][rows] == "put")
    return rows[first_rows(quotes["date"][rows])]


def _least_by_date(dates: np.ndarray, rows: Ints, keys: np.ndarray) -> Ints:
    """Those of the `rows`, which are in order of date, that have their date's least key."""
    starts = first_rows(dates[rows])
    least = np.repeat(np.minimum.reduceat(keys, starts), np.diff(starts, append=rows.size))
    return rows[keys == least]


def _pair_sums(day: Ints, maturity: Ints, known: list[Floats], scores: list[Floats]) -> Columns:
    """The lists have each band's terms, which are 0 where a quote lacks the band."""
    group, bands, size = day * MATURITIES + maturity, len(known), (day[-1] + 1) * MATURITIES
    starts = first_rows(group)

    def summed(values: Floats) -> np.ndarray:
        """Neighbouring quotes mostly share a group, and adding those first is faster."""
        return np.bincount(group[starts], np.add.reduceat(values, starts), size)

    quotes, score = np.zeros((2, size, bands, bands))
    for one, other in itertools.combinations_with_replacement(range(bands), 2):
        quotes[:, one, other] = quotes[:, other, one] = summed(known[one] * known[other])
    for one, other in itertools.product(range(bands), repeat=2):
        score[:, one, other] = summed(scores[one] * known[other])
    shape = (-1, MATURITIES, bands, bands)
    return {"quotes": quotes.reshape(shape), "score": score.reshape(shape)}


def _matrix(sums: Mapping[str, np.ndarray]) -> Columns:
    return {"terms": np.array(list(sums)), "sums": np.column_stack(list(sums.values()))}
