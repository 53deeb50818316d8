"""The bounds of every call and put under one model, from one solve per side and kind.

In x = log(F / K), per discounted strike, the equation holds neither rate nor dividend nor strike.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from backtest.arrays import Bools, Floats
from backtest.formula.heston import Valuation, value_chain
from backtest.models.heston import Parameters
from backtest.models.legs import Legs
from backtest.models.state import Chain
from backtest.models.todays_variance import over_variances, variance_ends
from backtest.models.uncertainty import Ellipsoid
from backtest.pde.engine import (
    V_MARGIN,
    X_MARGIN,
    acceptable_error,
    add_premium,
    bounds,
    highest_intensity,
)
from backtest.pde.grid import Grid
from backtest.pde.surface import DEFAULT_LEVEL, Surface, solve

# What the shared grid serves. Its nodes do not depend on the quotes, so that no quote's bounds
# depend on another date's.
_MAX_X, _MAX_V = 3.0, 5.0


@dataclass(frozen=True)
class ChainSolution:
    model: Parameters
    ellipsoid: Ellipsoid
    longest: float
    surfaces: dict[bool, list[Surface]]  # by whether the option is a put

    @classmethod
    def solve(
        cls,
        model: Parameters,
        ellipsoid: Ellipsoid,
        longest: float,
        puts: list[bool],
        level: int = DEFAULT_LEVEL,
    ) -> "ChainSolution":
        grid = Grid(
            centres=np.zeros(1),
            x_range=(-_MAX_X - X_MARGIN, _MAX_X + X_MARGIN),
            x_scale=0.004,
            v_max=V_MARGIN * _MAX_V,
            v_scale=0.003,
            tau_max=longest,
            tau_scale=4 / 365,
            intensity=highest_intensity(model, ellipsoid),
        )
        surfaces = solve(model, ellipsoid, [Legs.vanilla(1.0, put) for put in puts], grid, level)
        return cls(model, ellipsoid, longest, dict(zip(puts, surfaces, strict=True)))

    def bounds(self, chain: Chain, price: Valuation, variance_reach: float = 0.0) -> Floats:
        """[side, (value, error, d_spot, d_variance), option]. Each side takes its worst variance.

        An option whose error is too large is read from a finer solve, and one that is off the
        shared grid gets a grid of its own.
        """
        ends = [replace(chain, variance=v) for v in variance_ends(chain.variance, variance_reach)]
        prices = [value_chain(self.model, end) if variance_reach else price for end in ends]
        out = self._read(ends, prices)
        rough = out[:, 1].max(axis=0) > acceptable_error(out[1, 0] - out[0, 0], chain.spot)
        if rough.any():
            out[..., rough] = self._finer._read(ends, prices)[..., rough]
        for i in np.flatnonzero(~self._serves(ends[1])):
            legs = Legs.vanilla(chain.strike[i], chain.put[i])
            solve_at = partial(bounds, self.model, self.ellipsoid, legs)
            out[..., i] = [
                b[:4] for b in over_variances(solve_at, chain.state(i), variance_reach, 1)
            ]
        return out

    @cached_property
    def _finer(self) -> "ChainSolution":
        return self.solve(
            self.model, self.ellipsoid, self.longest, list(self.surfaces), DEFAULT_LEVEL + 1
        )

    def _serves(self, chain: Chain) -> Bools:
        inside = (np.abs(chain.moneyness) <= _MAX_X) & (chain.variance <= _MAX_V)
        return inside & (chain.maturity <= self.longest) & np.isin(chain.put, list(self.surfaces))

    def _read(self, ends: list[Chain], prices: list[Valuation]) -> Floats:
        out = np.empty((2, 4, len(ends[0])))
        for side, (chain, price) in enumerate(zip(ends, prices, strict=True)):
            premium, served = np.full((4, len(chain)), np.nan), self._serves(chain)
            points = np.array([chain.moneyness, chain.variance, chain.maturity])
            for put, surfaces in self.surfaces.items():
                rows = served & (chain.put == put)
                premium[:, rows] = surfaces[side].at(*points[:, rows].copy())
            out[side] = add_premium(price, chain.strike * chain.discount * premium, chain.spot)
        return out
