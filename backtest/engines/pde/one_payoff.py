"""Both bounds of one payoff, on a grid made for it."""

import math
from functools import partial

import numpy as np

from backtest.arrays import Floats, Ints
from backtest.engines.pde.grid import Grid
from backtest.engines.pde.premium import PremiumSurface, solve
from backtest.formula.fourier import Valuation, exposure, value_legs
from backtest.models.heston import mean_variance
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.side_bound import SideBound, Slopes
from backtest.models.state import State
from backtest.models.uncertainty import Ellipsoid

# The price is a martingale, so it reaches e^14 times its value with a chance below 1e-6.
X_MARGIN = 14.0
V_MARGIN = 20.0
_MAX_CENTRES = 6
_RESOLVED = 100  # a gradient below this many times the value's error has no known direction


def acceptable_error(width: Floats | float, spot: Floats | float) -> Floats:
    """The tolerance: the larger of 0.05% of the band's width and 2e-6 of the spot."""
    return np.asarray(np.maximum(5e-4 * width, 2e-6 * spot))


def bounds(model: Parameters, ellipsoid: Ellipsoid, legs: Legs, state: State) -> list[SideBound]:
    """The lower and the upper bound. The grid is refined once if its error is too large."""
    per_forward, unit = legs.per(state.forward), state.forward * state.discount
    grid = grid_for(model, ellipsoid, per_forward, state)
    today = np.array([[0.0], [state.variance], [state.maturity]])
    for level in (2, 3):
        (surfaces,) = solve(model, ellipsoid, [per_forward], grid.nodes(level))
        premiums = unit * np.array([surface.at(*today)[:, 0] for surface in surfaces])
        if premiums[:, 3].max() <= acceptable_error(np.ptp(premiums[:, 0]), state.spot):
            break

    def exposure_of(surface: PremiumSurface, tau: float, forward: Floats, v: Floats) -> Slopes:
        x, taus = np.log(forward / state.forward), np.full(v.size, tau)
        premium, d_x, d_v, error = surface.at(x, v, taus)
        n_rate, u_v, n_jump = exposure(model, per_forward, tau, x, v)
        if model.has_jumps:
            n_jump = n_jump + _jump_term(model, surface, x, v, taus)
        on_grid = (grid.x_range[0] <= x) & (x <= grid.x_range[1]) & (v <= grid.v_max)
        n_rate, u_v = n_rate + d_x - premium, u_v + d_v
        if sign := legs.convexity:
            u_v, n_jump = sign * np.maximum(sign * np.array([u_v, n_jump]), 0)
        known = on_grid & (np.linalg.norm([n_rate, u_v, n_jump], axis=0) > _RESOLVED * error)
        return np.where(known, n_rate, np.nan), u_v, n_jump

    price, sides = value_legs(model, legs, state), []
    for premium, surface in zip(premiums, surfaces, strict=True):
        value, error, d_spot, d_variance = map(float, add_premium(price, premium, state.spot))
        sides.append(SideBound(value, error, d_spot, d_variance, partial(exposure_of, surface)))
    return sides


def add_premium(price: Valuation, premium: Floats, spot: Floats | float) -> list[Floats]:
    value, d_x, d_v, error = premium
    return [price.price + value, error, price.d_spot + d_x / spot, price.d_variance + d_v]


def highest_intensity(model: Parameters, ellipsoid: Ellipsoid) -> float:
    return model.intensity + ellipsoid.intensity if model.has_jumps else 0.0


def _jump_term(
    model: Parameters, surface: PremiumSurface, x: Floats, v: Floats, tau: Floats
) -> Floats:
    """E u(x + xi) - u - (E e^xi - 1) u_x of the premium."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    premium, d_x, *_ = surface.at(x, v, tau)
    after = [surface.at(x + model.jump_mean + model.jump_sd * z, v, tau)[0] for z in nodes]
    return np.average(after, axis=0, weights=weights) - premium - model.jump_return * d_x


def grid_for(model: Parameters, ellipsoid: Ellipsoid, legs: Legs, state: State) -> Grid:
    level = mean_variance(model, state) + 1e-6
    sd, centres = math.sqrt(level * state.maturity), np.log(legs.strikes)
    x_range = (min(centres[0], 0) - X_MARGIN, max(centres[-1], 0) + X_MARGIN)
    return Grid(
        centres=centres[chosen_bends(bend_weights(legs, sd))],
        x_range=x_range,
        x_scale=0.1 * sd,
        v_max=V_MARGIN * max(state.variance, model.sigma**2 * state.maturity / 2, 1),
        v_scale=0.1 * level,
        tau_max=state.maturity,
        tau_scale=state.maturity / 30,
        intensity=highest_intensity(model, ellipsoid),
    )


def bend_weights(legs: Legs, sd: float) -> Floats:
    """How much each strike matters to the grid: the size of its bend, if that is likely reached."""
    weights = np.abs(legs.calls) * legs.strikes + np.abs(legs.digitals) / sd
    return weights / (1 + (np.log(legs.strikes) / sd) ** 4)


def chosen_bends(weights: Floats) -> Ints:
    """Those to crowd the nodes around: all, or of many, a few at quantiles of their weights."""
    if weights.size <= _MAX_CENTRES:
        return np.arange(weights.size)
    shares = (np.arange(_MAX_CENTRES) + 0.5) / _MAX_CENTRES
    return np.unique(np.searchsorted(np.cumsum(weights), shares * weights.sum()))
