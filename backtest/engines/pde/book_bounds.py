"""Both bounds of a book, from nested grids that are added until the error is acceptable.

As for one payoff, the model's price is solved on each grid and subtracted, and the exact price is
added. One solve serves every value of today's variance.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from backtest.arrays import Floats
from backtest.engines.pde.book_equation import BookEquation
from backtest.engines.pde.one_payoff import acceptable_error
from backtest.formula.fourier import chain_prices, value_legs
from backtest.models.book import Expiry, at_variance, convexity, gross_size
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.side_bound import SideBound
from backtest.models.state import Chain, State
from backtest.models.todays_variance import over_variances
from backtest.models.uncertainty import SIDES, Ellipsoid

_MOST_WORK = 1e8  # nodes times steps of the finest grid, which take some seconds for each side


def bounds(model: Parameters, ellipsoid: Ellipsoid, expiries: Sequence[Expiry]) -> list[SideBound]:
    grids = [BookEquation(model, ellipsoid, expiries, level) for level in range(3)]
    while True:
        at = partial(_bounds_at, model, expiries, grids[-3:])
        sides = over_variances(at, expiries[0].state, ellipsoid.variance, convexity(expiries))
        error, width = max(side.error for side in sides), sides[1].value - sides[0].value
        if (
            error <= acceptable_error(width, gross_size(expiries))
            or 8 * grids[-1].work > _MOST_WORK
        ):
            return sides
        grids.append(BookEquation(model, ellipsoid, expiries, len(grids)))


def _bounds_at(
    model: Parameters, expiries: Sequence[Expiry], grids: list[BookEquation], state: State
) -> list[SideBound]:
    expiries = at_variance(expiries, state.variance)
    prices = [value_legs(model, *expiry) for expiry in expiries]
    price, d_spot, d_variance = np.sum([(p.price, p.d_spot, p.d_variance) for p in prices], axis=0)
    found = []
    for side in SIDES:
        premium, d_x, d_v, error = _extrapolated(grids, side, state.variance)
        bound = SideBound(
            value=float(price + premium),
            error=float(error),
            d_spot=float(d_spot + d_x / state.spot),
            d_variance=float(d_variance + d_v),
            exposure=partial(grids[1].exposure, side),
            leg_values=partial(_leg_values, model, expiries, grids[:2], side),
        )
        found.append(bound)
    return found


def _extrapolated(grids: list[BookEquation], side: float, variance: float) -> Floats:
    """Today's premium by Richardson's extrapolation, its derivatives in x and v, and its error.

    The error is estimated as in `PremiumSurface`, from the extrapolation of the two coarser grids.
    These may agree by chance, so a tenth of the last change counts too.
    """
    coarse, middle, fine = (grid.premium(side, variance) for grid in grids)
    premium, rough = fine + (fine - middle) / 3, middle + (middle - coarse) / 3
    (distance, slope, _), nodes = premium - rough, grids[0].nodes.x
    cell = np.interp(0, nodes[1:], np.diff(nodes))
    return np.r_[premium, np.linalg.norm([distance / 3, cell * slope / 3, (fine - middle)[0] / 10])]


def _leg_values(
    model: Parameters,
    expiries: Sequence[Expiry],
    grids: list[BookEquation],
    side: float,
    chain: Chain,
) -> Floats:
    variance, maturities = expiries[0].state.variance, [state.maturity for _, state in expiries]
    places = np.abs(np.subtract.outer(chain.maturity, maturities)).argmin(axis=1)
    options = [Legs.vanilla(k, put) for k, put in zip(chain.strike, chain.put, strict=True)]
    coarse, fine = (grid.leg_premiums(side, variance, places, options) for grid in grids)
    prices = chain_prices(model, replace(chain, variance=np.full(len(chain), variance)))
    return prices + fine + (fine - coarse) / 3
