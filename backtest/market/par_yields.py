"""From par yields with half-yearly coupons to continuous zero rates."""

import numpy as np

from backtest.arrays import Floats

_COUPON_PERIOD = 0.5
_NEAR_ZERO = 0.003


def zero_curves(maturities: Floats, yields: Floats) -> tuple[Floats, Floats]:
    """A grid of every coupon date, and zero rates [date, grid] from `yields[date, maturity]`."""
    grid = np.union1d(
        maturities, np.arange(1, maturities[-1] // _COUPON_PERIOD + 1) * _COUPON_PERIOD
    )
    return grid, _bootstrap(grid, np.array([_filled(grid, maturities, row) for row in yields]))


def _bootstrap(maturities: Floats, par: Floats) -> Floats:
    """Zero rates from par yields. Maturities up to half a year pay simple interest."""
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
        return np.full(grid.size, 0.0 if maturities.size == 1 and yields[0] == 0 else np.nan)
    around = np.interp(maturities, maturities[quoted], yields[quoted])
    quoted |= (yields == 0) & (around < _NEAR_ZERO)
    return np.interp(grid, maturities[quoted], yields[quoted])
