"""Interest rates: `date`, and continuous zero rates under their maturities in years."""

import re

import numpy as np
import pandas as pd

from backtest.arrays import Floats
from backtest.errors import InputError
from backtest.market import cells
from backtest.market.files import DATE_NAMES, Source, open_table

_TENOR = re.compile(r"(?:bc_)?(\d+)_?(mo|month|yr|year)")
_COUPON_PERIOD = 0.5
_NEAR_ZERO = 0.003


def read_rates(source: Source) -> pd.DataFrame:
    """A plain table `date rate`, or US Treasury par yields in percent."""
    table = open_table(source, "rates")
    date = table.need(*DATE_NAMES)
    tenors = {
        int(match[1]) / (12 if match[2].startswith("mo") else 1): table.need(match[0])
        for name in table.cells
        if (match := _TENOR.fullmatch(str(name)))
    }
    if not tenors:
        flat = cells.dated(table, date, {"rate": cells.fractions(table, table.need("rate"))})
        return flat.rename(columns={"rate": 1.0})

    maturities = np.array(sorted(tenors))
    par = cells.dated(table, date, {tenors[m]: cells.numbers(table, tenors[m]) for m in maturities})
    yields = par.drop(columns="date").to_numpy() / 100
    if maturities[-1] >= 10 and np.nanmax(yields, initial=0) < 0.002:
        raise InputError(
            f"{table.name}: no yield is above 0.2. Give par yields in percent: 5 for 5%."
        )
    grid = np.union1d(maturities, np.arange(1, 2 * maturities[-1] + 1) * _COUPON_PERIOD)
    zeros = zero_rates(grid, np.array([_filled(grid, maturities, row) for row in yields]))
    return pd.concat([par["date"], pd.DataFrame(zeros, columns=grid)], axis=1).dropna()


def zero_rates(maturities: Floats, par: Floats) -> Floats:
    """Bootstrap `par[date, maturity]`, which has every half year. Bills pay simple interest."""
    discount, annuity = np.empty_like(par), np.zeros(len(par))
    for n, maturity in enumerate(maturities):
        period = maturity % _COUPON_PERIOD or _COUPON_PERIOD
        discount[:, n] = (1 - par[:, n] * annuity) / (1 + par[:, n] * period)
        if period == _COUPON_PERIOD:
            annuity += period * discount[:, n]
    return -np.log(discount) / maturities


def _filled(grid: Floats, maturities: Floats, yields: Floats) -> Floats:
    """One day's curve on the grid. A 0 is a missing yield, unless the curve runs near 0 there."""
    quoted = np.isfinite(yields) & (yields != 0)
    if not quoted.any():
        return np.full(grid.size, np.nan)
    around = np.interp(maturities, maturities[quoted], yields[quoted])
    quoted |= (yields == 0) & (around < _NEAR_ZERO)
    return np.interp(grid, maturities[quoted], yields[quoted])
