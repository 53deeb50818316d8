"""Calls and puts from the full equation in x and v, which shares no step with the reduced one."""

from dataclasses import replace

import numpy as np

from backtest.engines.pde.grid import Grid
from backtest.engines.pde.one_payoff import grid_for, highest_intensity
from backtest.engines.pde.premium import solve
from backtest.formula.fourier import chain_prices
from backtest.models.legs import Legs
from backtest.models.todays_variance import variance_ends


def one_option(model, ellipsoid, chain, level):
    """[side, (value, error), 1], on a grid made for the option."""
    state = chain.state(0)
    legs = Legs.vanilla(chain.strike[0], chain.put[0]).per(state.forward)
    grid = grid_for(model, ellipsoid, legs, state).moved(chain.moneyness[0])
    return _on(grid.nodes(level), model, ellipsoid, chain)


def whole_chain(model, ellipsoid, chain, density):
    """[side, (value, error), option]."""
    grid = Grid(
        centres=np.zeros(1),
        x_range=(-17, 17),
        x_scale=0.004,
        v_max=100,
        v_scale=0.003,
        tau_max=chain.maturity.max(),
        tau_scale=4 / 365,
        intensity=highest_intensity(model, ellipsoid),
        density=density,
        thinning=0.6,
    )
    return _on(grid.nodes(2), model, ellipsoid, chain)


def _on(nodes, model, ellipsoid, chain):
    kinds, out = np.unique(chain.put), np.empty((2, 2, len(chain)))
    payoffs, controls = [Legs.vanilla(1.0, put) for put in kinds], ellipsoid.controls
    for put, sides in zip(kinds, solve(model, controls, payoffs, nodes), strict=True):
        part = chain.take(chain.put == put)
        for n, v in enumerate(variance_ends(part.variance, ellipsoid.variance)):
            found = part.strike * part.discount * sides[n].at(part.moneyness, v, part.maturity)
            price = chain_prices(model, replace(part, variance=v))
            out[n][:, chain.put == put] = price + found[0], found[3]
    return out
