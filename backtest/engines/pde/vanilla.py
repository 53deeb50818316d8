"""The grids for calls and puts: those that all chains share, and those made for one option."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from backtest.arrays import Bools, Floats
from backtest.engines.pde import one_payoff
from backtest.engines.pde.chain import ChainSolution
from backtest.engines.pde.grid import Grid
from backtest.engines.pde.one_payoff import V_MARGIN, X_MARGIN, highest_intensity
from backtest.engines.pde.parts import Resolution
from backtest.formula.fourier import value_chain
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.side_bound import SideBound, Slopes
from backtest.models.state import Chain, State
from backtest.models.uncertainty import Ellipsoid

# The range that the shared grids cover. Their nodes do not depend on the quotes, so that no quote's
# bounds depend on another's.
_MAX_X, _MAX_V = 3.0, 5.0
# Ever finer densities. The coarse grids serve where the remainder is as small as a study's rate
# makes it; the time step causes most of their error.
_COARSE = ((1.1, 0.6, 1.0), (1.4, 0.8, 1.5))
_FINE = ((0.8, 0.7, 1.0), (1.0, 1.0, 2.0), (1.5, 1.3, 3.0))
_OWN = ((0.6, 0.5, 0.6), (1.0, 0.9, 1.2), (1.6, 1.3, 2.4))


def shared_solution(model: Parameters, ellipsoid: Ellipsoid) -> ChainSolution:
    """The solution for every option that `is_shared`."""
    fine = Grid(
        centres=np.zeros(1),
        x_range=(-_MAX_X - X_MARGIN, _MAX_X + X_MARGIN),
        x_scale=0.004,
        v_max=V_MARGIN * _MAX_V,
        v_scale=0.003,
        tau_max=0,
        tau_scale=4 / 365,
        intensity=highest_intensity(model, ellipsoid),
        thinning=0.6,
    )
    # The remainder changes fastest where the price's thin tail ends, so the nodes crowd that side.
    centre = np.array([0.1 * model.rho])
    coarse = replace(fine, centres=centre, x_scale=0.05, v_scale=0.01, tau_scale=0.03, thinning=0.8)
    resolutions = [Resolution(replace(coarse, density=density), 2) for density in _COARSE]
    resolutions += [Resolution(replace(fine, density=density), 3) for density in _FINE]
    return ChainSolution(model, ellipsoid, resolutions)


def is_shared(chain: Chain, variance_semi_axis: float) -> Bools:
    return (np.abs(chain.moneyness) <= _MAX_X) & (chain.variance + variance_semi_axis <= _MAX_V)


def bounds(model: Parameters, ellipsoid: Ellipsoid, legs: Legs, state: State) -> list[SideBound]:
    """Both bounds of one call or put, on grids made for it.

    The worst case needs the full equation, which is solved only if that is asked for.
    """
    full = cache(partial(one_payoff.bounds, model, ellipsoid, legs, state))
    if state.variance > _MAX_V:
        return full()

    def exposure(side: int, tau: float, forward: Floats, v: Floats) -> Slopes:
        return full()[side].exposure(tau, forward, v)

    strike = legs.strikes[0]
    grid = one_payoff.grid_for(model, ellipsoid, legs.per(state.forward), state)
    grid = grid.moved(np.log(state.forward / strike))
    resolutions = [Resolution(replace(grid, density=d, thinning=0.6), 3) for d in _OWN]
    chain = Chain.single(strike, legs.cash > 0, state)
    found = ChainSolution(model, ellipsoid, resolutions).bounds(chain, value_chain(model, chain))
    return [
        SideBound(value, error, d_spot, d_variance, partial(exposure, side))
        for side, (value, error, d_spot, d_variance) in enumerate(found[..., 0].tolist())
    ]
