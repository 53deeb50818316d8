"""A date at a glance: the few kilobytes that the live page needs of its quotes."""

import math
from collections.abc import Container, Iterator
from typing import NamedTuple

import numpy as np

from backtest.analysis.groups import CELL_SHAPE, cells
from backtest.analysis.sums import term_name
from backtest.analysis.terms import band_terms
from backtest.analysis.volatilities import AtTheMoney, at_the_money
from backtest.arrays import Columns, Floats
from backtest.bands import bands_in
from backtest.blocks import day_names, first_rows
from backtest.models.heston import DIFFUSION, JUMPS

COUNTED = ("quotes", "covered", "above", "below")
SUMMED = ("quotes", "covered", "width_price", "mid", "score")
_QUOTED = ["date", "kind", "strike", "maturity", "spot", "rate", "dividend", "bid", "ask"]
_PRICED = ["price", "lower_se", "upper_se"]


class Glance(NamedTuple):
    counts: np.ndarray  # [band, term of `COUNTED`, maturity, moneyness]
    sums: Floats  # [band, term of `SUMMED`]
    parameters: Floats  # along `parameters_in`
    expiries: AtTheMoney  # along `prices_in`


def prices_in(columns: Container[str]) -> list[str]:
    return ["mid", *(end for band in bands_in(columns) for end in band.ends)]


def parameters_in(columns: Container[str]) -> list[str]:
    return [name for name in ("variance", *DIFFUSION, *JUMPS) if name in columns]


def columns_read(columns: Container[str]) -> list[str]:
    """Those that `glances` needs."""
    prices = prices_in(columns)
    volatilities = [f"{price}_iv" for price in prices]
    return [*_QUOTED, *_PRICED, *parameters_in(columns), *prices[1:], *volatilities]


def glances(quotes: Columns, level: float, by_cell: Columns | None = None) -> Columns:
    """For whole dates, in order. The `by_cell` of their `BlockSums` saves most of the work."""
    quotes = {name: quotes[name] for name in columns_read(quotes)}
    starts, bands = first_rows(quotes["date"]), bands_in(quotes)
    size = starts.size * math.prod(CELL_SHAPE)
    if by_cell is None:
        day = np.repeat(np.arange(starts.size), np.diff(starts, append=quotes["date"].size))
        cell, terms = cells(quotes), dict(_terms(quotes, level))
    else:
        day, cell = by_cell["day"], by_cell["cell"]
        terms = dict(zip(by_cell["terms"], by_cell["sums"].T, strict=True))
    flat_index = day * math.prod(CELL_SHAPE) + cell

    def summed(names: tuple[str, ...]) -> Floats:
        """[date, band, term, maturity, moneyness]"""
        sums = [
            np.bincount(flat_index, terms[term_name(b.name, n)], size) for b in bands for n in names
        ]
        shape = (len(bands), len(names), starts.size, *CELL_SHAPE)
        return np.moveaxis(np.reshape(sums, shape).sum(axis=3), 2, 0)

    return {
        "dates": quotes["date"][starts],
        "counts": summed(COUNTED).astype(np.int32),
        "sums": summed(SUMMED).sum(axis=(3, 4)),
        "parameters": np.column_stack([quotes[name][starts] for name in parameters_in(quotes)]),
        **at_the_money(quotes, prices_in(quotes))._asdict(),
    }


def by_date(block: Columns) -> dict[str, Glance]:
    """From the result of `glances`."""
    ends = np.r_[block["date"].searchsorted(block["dates"]), block["date"].size]
    found = {}
    for n, date in enumerate(day_names(block["dates"])):
        expiries = AtTheMoney(*(block[name][ends[n] : ends[n + 1]] for name in AtTheMoney._fields))
        arrays = {name: block[name][n] for name in Glance._fields if name != "expiries"}
        found[date] = Glance(**arrays, expiries=expiries)
    return found


def _terms(quotes: Columns, level: float) -> Iterator[tuple[str, Floats]]:
    for band in bands_in(quotes):
        wanted = {*COUNTED, *SUMMED}
        for term, values in band_terms(quotes, band, level):
            if term in wanted:
                wanted.remove(term)
                yield term_name(band.name, term), values
            if not wanted:
                break
