"""Bounds from the grid: for one payoff, and for every call and put under one model."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from backtest.arrays import Floats
from backtest.formula.heston import Valuation, exposure, value_legs
from backtest.models.bound import Bound
from backtest.models.heston import Parameters, mean_variance
from backtest.models.legs import Legs
from backtest.models.state import Chain, State
from backtest.models.uncertainty import Ellipsoid
from backtest.pde.grid import Grid
from backtest.pde.surface import DEFAULT_LEVEL, Surface, solve

# The price is a martingale, so it reaches e^14 times its value with a chance below 1e-6.
_X_MARGIN = 14.0
_V_MARGIN = 20.0
_MAX_CENTRES = 6

# What the grid shared by all chains serves. It does not depend on the quotes, so that no quote's
# bounds depend on another date's.
_CHAIN_X, _CHAIN_V, _DAY = 3.0, 5.0, 1 / 365


def acceptable_error(width: Floats | float, spot: Floats | float) -> Floats:
    """The tolerance: the larger of 0.05% of the band's width and 2e-6 of the spot."""
    return np.asarray(np.maximum(5e-4 * width, 2e-6 * spot))


def bounds(model: Parameters, ellipsoid: Ellipsoid, legs: Legs, state: State) -> list[Bound]:
    """The lower and the upper bound, on a grid made for the payoff and refined if need be."""
    per_forward, unit = legs.per(state.forward), state.forward * state.discount
    grid = _grid_for(model, per_forward, state)
    today = np.array([[0.0], [state.variance], [state.maturity]])
    for level in range(DEFAULT_LEVEL, DEFAULT_LEVEL + 2):
        (surfaces,) = solve(model, ellipsoid, [per_forward], grid, level)
        premiums = unit * np.array([surface.at(*today)[:, 0] for surface in surfaces])
        if premiums[:, 3].max() <= acceptable_error(np.ptp(premiums[:, 0]), state.spot):
            break

    def exposure_of(
        surface: Surface, tau: float, forward: Floats, v: Floats
    ) -> tuple[Floats, Floats]:
        x = np.log(forward / state.forward)
        premium, d_x, d_v, _ = surface.at(x, v, np.full(x.size, tau))
        n_rate, u_v = exposure(model, per_forward, tau, x, v)
        on_grid = (grid.x_range[0] <= x) & (x <= grid.x_range[1]) & (v <= grid.v_max)
        return np.where(on_grid, n_rate + d_x - premium, np.nan), np.where(
            on_grid, u_v + d_v, np.nan
        )

    price = value_legs(model, legs, state)
    return [
        Bound(*map(float, _add(price, premium, state.spot)), partial(exposure_of, surface))
        for premium, surface in zip(premiums, surfaces, strict=True)
    ]


@dataclass(frozen=True)
class ChainSolution:
    """The bounds of all calls and puts under one model, up to a longest maturity."""

    model: Parameters
    ellipsoid: Ellipsoid
    longest: float
    surfaces: dict[bool, list[Surface]]  # by whether the option is a put

    @classmethod
    def solve(
        cls, model: Parameters, ellipsoid: Ellipsoid, longest: float, puts: list[bool]
    ) -> "ChainSolution":
        grid = Grid(
            centres=np.zeros(1),
            x_range=(-_CHAIN_X - _X_MARGIN, _CHAIN_X + _X_MARGIN),
            x_scale=0.001,
            v_max=_V_MARGIN * _CHAIN_V,
            v_scale=0.001,
            tau_max=longest,
            tau_scale=_DAY,
        )
        surfaces = solve(model, ellipsoid, [Legs.vanilla(1.0, put) for put in puts], grid)
        return cls(model, ellipsoid, longest, dict(zip(puts, surfaces, strict=True)))

    def bounds(self, chain: Chain, price: Valuation) -> Floats:
        """[side, (value, error, d_spot, d_variance), option].

        An option that is off the shared grid gets a grid of its own.
        """
        x, out = chain.moneyness, np.full((2, 4, len(chain)), np.nan)
        served = (np.abs(x) <= _CHAIN_X) & (chain.variance <= _CHAIN_V)
        served &= chain.maturity <= self.longest
        for put, surfaces in self.surfaces.items():
            rows = served & (chain.put == put)
            unit = chain.strike[rows] * chain.discount[rows]
            for side, surface in enumerate(surfaces):
                out[side][:, rows] = unit * surface.at(
                    x[rows], chain.variance[rows], chain.maturity[rows]
                )
        out = np.array([_add(price, premium, chain.spot) for premium in out])
        for i in np.flatnonzero(np.isnan(out[0, 0])):
            legs = Legs.vanilla(chain.strike[i], chain.put[i])
            out[..., i] = [b[:4] for b in bounds(self.model, self.ellipsoid, legs, chain.state(i))]
        return out


def _add(price: Valuation, premium: Floats, spot: Floats | float) -> list[Floats]:
    value, d_x, d_v, error = premium
    return [price.price + value, error, price.d_spot + d_x / spot, price.d_variance + d_v]


def _grid_for(model: Parameters, legs: Legs, state: State) -> Grid:
    level = mean_variance(model, state) + 1e-6
    sd, centres = math.sqrt(level * state.maturity), np.log(legs.strikes)
    x_range = (min(centres[0], 0) - _X_MARGIN, max(centres[-1], 0) + _X_MARGIN)
    if centres.size > _MAX_CENTRES:  # crowd the nodes where the likely bends are
        weight = (np.abs(legs.calls) * legs.strikes + np.abs(legs.digitals) / sd) / (
            1 + (centres / sd) ** 4
        )
        shares = (np.arange(_MAX_CENTRES) + 0.5) / _MAX_CENTRES
        centres = np.unique(centres[np.searchsorted(np.cumsum(weight), shares * weight.sum())])
    return Grid(
        centres=centres,
        x_range=x_range,
        x_scale=0.1 * sd,
        v_max=_V_MARGIN * max(state.variance, model.sigma**2 * state.maturity / 2, 1),
        v_scale=0.1 * level,
        tau_max=state.maturity,
        tau_scale=state.maturity / 30,
    )
