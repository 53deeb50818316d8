"""Both bounds of a book, from ever finer grids, until the error is acceptable.

As for one payoff, the model's price is solved on each grid and subtracted, and the exact price is
added. One solve serves every value of today's variance.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from backtest.arrays import Floats
from backtest.engines.pde.book_equation import BookEquation
from backtest.engines.pde.one_payoff import acceptable_error, add_premium
from backtest.formula.fourier import chain_prices, value_book
from backtest.models.book import Expiry, at_variance, convexity, gross_size
from backtest.models.parameters import Parameters
from backtest.models.side_bound import SideBound
from backtest.models.state import Chain, State
from backtest.models.todays_variance import over_variances
from backtest.models.uncertainty import SIDES, Ellipsoid

_FINENESSES = (2, 3, 4, 6, 8, 12, 16)
_SHORTER_STEPS = 4
_MOST_WORK = 4e7  # nodes times steps of a grid that is refined no further: some seconds a side


def bounds(model: Parameters, ellipsoid: Ellipsoid, expiries: Sequence[Expiry]) -> list[SideBound]:
    """If no grid is accurate enough, the result is that with the least estimated error.

    The control lags by a step, which is unstable where a strong drift flips from step to step. Then
    the error grows as the grid is refined, and the solver starts again with shorter time steps.
    """
    tried: list[list[SideBound]] = []
    for in_time in (1, _SHORTER_STEPS):
        before = math.inf
        for sides in _refinements(model, ellipsoid, expiries, in_time):
            error, width = _error(sides), sides[1].value - sides[0].value
            if error < math.inf and error <= acceptable_error(width, gross_size(expiries)):
                return sides
            tried.append(sides)
            if error == math.inf or error > 2 * before:
                break
            before = error
        else:
            break
    return min(tried, key=_error)


def _error(sides: list[SideBound]) -> float:
    return float(np.nan_to_num([side.error for side in sides], nan=np.inf, posinf=np.inf).max())


def _refinements(
    model: Parameters, ellipsoid: Ellipsoid, expiries: Sequence[Expiry], in_time: int
) -> Iterator[list[SideBound]]:
    """The bounds from each three grids in turn."""
    on_grid = cache(partial(BookEquation, model, ellipsoid, expiries, in_time=in_time))
    for last in range(3, len(_FINENESSES) + 1):
        grids = [on_grid(fineness) for fineness in _FINENESSES[last - 3 : last]]
        at = partial(_bounds_at, model, expiries, grids, on_grid)
        yield over_variances(at, expiries[0].state, ellipsoid.variance, convexity(expiries))
        if grids[-1].work > _MOST_WORK:
            return


def _bounds_at(
    model: Parameters,
    expiries: Sequence[Expiry],
    grids: list[BookEquation],
    on_grid: Callable[[int], BookEquation],
    state: State,
) -> list[SideBound]:
    price, found = value_book(model, at_variance(expiries, state.variance)), []
    for side in SIDES:
        premium = _extrapolated(grids, side, state.variance)
        value, error, d_spot, d_variance = map(float, add_premium(price, premium, state.spot))
        exposure = partial(grids[0].exposure, side)
        leg_values = partial(_leg_values, model, on_grid, side, state.variance)
        found.append(SideBound(value, error, d_spot, d_variance, exposure, leg_values))
    return found


def _extrapolated(grids: list[BookEquation], side: float, variance: float) -> Floats:
    """Today's premium by Richardson's extrapolation, its derivatives in x and v, and its error.

    The error is the distance between the extrapolations of the two coarser and the two finer grids.
    It passes through 0 at some x, where the error need not, so its change over one cell counts too,
    and so does a tenth of the change from the coarsest grid to the finest.
    """
    premiums = [grid.premium(side, variance) for grid in grids]

    def limit(coarser: int, finer: int) -> Floats:
        ratio = grids[finer].fineness / grids[coarser].fineness
        return premiums[finer] + (premiums[finer] - premiums[coarser]) / (ratio**2 - 1)

    (distance, slope, _), nodes = limit(1, 2) - limit(0, 1), grids[0].nodes.x
    cell, change = np.interp(0, nodes[1:], np.diff(nodes)), (premiums[2] - premiums[0])[0]
    return np.r_[limit(0, 2), np.linalg.norm([distance, cell * slope, change / 10])]


def _leg_values(
    model: Parameters,
    on_grid: Callable[[int], BookEquation],
    side: float,
    variance: float,
    chain: Chain,
) -> Floats:
    """Every step of their grids is kept, so these are not refined. They are good to about 1%."""
    coarse, fine = (on_grid(fineness).leg_premiums(side, variance, chain) for fineness in (2, 4))
    prices = chain_prices(model, replace(chain, variance=np.full(len(chain), variance)))
    return prices + fine + (fine - coarse) / 3
