"""One grid in x and v for all expiries of a book, and time steps from each to the one before."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from backtest.arrays import Floats
from backtest.engines.pde.grid import Grid, Nodes
from backtest.engines.pde.one_payoff import (
    V_MARGIN,
    X_MARGIN,
    bend_weights,
    chosen_bends,
    highest_intensity,
)
from backtest.models.book import Expiry
from backtest.models.heston import mean_variance
from backtest.models.parameters import Parameters
from backtest.models.uncertainty import Ellipsoid

_DENSITY = (0.45, 0.7, 0.6)  # at which the fineness 4 is enough for most books


def book_nodes(
    model: Parameters, ellipsoid: Ellipsoid, expiries: Sequence[Expiry], fineness: int, in_time: int
) -> tuple[Nodes, list[Floats]]:
    """The grid with its steps divided by `fineness`; and for each expiry, the times left to it.

    The time steps are divided by `in_time` too.
    """
    grid = _grid(model, ellipsoid, expiries)
    maturities = [state.maturity for _, state in expiries]
    periods = [
        replace(grid, tau_max=gap, tau_scale=maturity / 30).times(fineness * in_time)
        for maturity, gap in zip(maturities, np.diff(maturities, prepend=0), strict=True)
    ]
    x, v, tau = (fineness * density for density in grid.density)
    return replace(grid, density=(x, v, tau)).nodes(0), periods


def _grid(model: Parameters, ellipsoid: Ellipsoid, expiries: Sequence[Expiry]) -> Grid:
    levels = [mean_variance(model, state) + 1e-6 for _, state in expiries]
    bends = np.vstack([_bends(e, level) for e, level in zip(expiries, levels, strict=True)])
    centres, sd, weight = bends[np.argsort(bends[:, 0], kind="stable")].T
    x_range = (min(centres[0], 0) - X_MARGIN, max(centres[-1], 0) + X_MARGIN)
    chosen = chosen_bends(weight)
    last = expiries[-1].state
    highest = last.variance + ellipsoid.variance
    return Grid(
        centres=centres[chosen],
        x_range=x_range,
        x_scale=0.15 * sd[chosen],
        v_max=V_MARGIN * max(highest, model.sigma**2 * last.maturity / 2, 1),
        v_scale=0.35 * min(levels),
        tau_max=last.maturity,
        tau_scale=last.maturity / 30,
        intensity=highest_intensity(model, ellipsoid),
        density=_DENSITY,
        thinning=0.9,
    )


def _bends(expiry: Expiry, level: float) -> Floats:
    """A row for each strike: its x, the log price's spread at this expiry, and its importance."""
    legs = expiry.legs.per(expiry.state.forward)
    sd, x = math.sqrt(level * expiry.state.maturity), np.log(legs.strikes)
    return np.c_[x, np.full(x.size, sd), bend_weights(legs, sd)]
