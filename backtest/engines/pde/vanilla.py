"""The grids for calls and puts: those that all chains share, and those made for one option."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from backtest.arrays import Bools, Floats
from backtest.engines.pde import one_payoff
from backtest.engines.pde.chain import ChainSolution
from backtest.engines.pde.grid import Density, Grid
from backtest.engines.pde.one_payoff import V_MARGIN, X_MARGIN, highest_intensity
from backtest.engines.pde.premium_parts import Nesting
from backtest.formula.fourier import value_chain
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.side_bound import SideBound, Slopes
from backtest.models.state import Chain, State
from backtest.models.uncertainty import Ellipsoid

# The range that the shared grids cover. Their nodes do not depend on the quotes, so that no quote's
# bounds depend on another's.
_MAX_X, _MAX_V = 3.0, 5.0
# Ever finer densities. Two coarse grids serve where the remainder is as small as a study's rate
# makes it, and three fine ones where it is larger.
_SHARED_COARSE, _SHARED_FINE = ((0.7, 0.5, 0.6), (1.1, 0.7, 1.0)), ((0.6, 0.5, 0.7),)
_SHARED_UNREDUCED = ((0.8, 0.8, 1.15), (1.0, 1.0, 2.0), (1.3, 1.3, 3.0), (1.75, 1.75, 3.0))
_OWN_COARSE, _OWN_FINE = ((0.7, 0.55, 0.7),), ((0.55, 0.45, 0.55),)
_OWN_UNREDUCED = ((1.0, 1.0, 1.0), (2.0, 2.0, 2.0))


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
    remainder = _ladder(coarse, _SHARED_COARSE, grids=2) + _ladder(fine, _SHARED_FINE)
    return ChainSolution(model, ellipsoid, remainder, _ladder(fine, _SHARED_UNREDUCED))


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
    thin = replace(grid, thinning=0.6)
    remainder = _ladder(thin, _OWN_COARSE, grids=2) + _ladder(thin, _OWN_FINE)
    solution = ChainSolution(model, ellipsoid, remainder, _ladder(grid, _OWN_UNREDUCED))
    chain = Chain.single(strike, legs.cash > 0, state)
    found = solution.bounds(chain, value_chain(model, chain))
    return [
        SideBound(value, error, d_spot, d_variance, partial(exposure, side))
        for side, (value, error, d_spot, d_variance) in enumerate(found[..., 0].tolist())
    ]


def _ladder(grid: Grid, densities: Sequence[Density], grids: int = 3) -> list[Nesting]:
    return [Nesting(replace(grid, density=density), grids) for density in densities]
