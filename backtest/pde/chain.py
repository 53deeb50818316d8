"""The bounds of every call and put under one model, from one solve per side and kind.

In x = log(F / K), per discounted strike, the equation holds neither rate nor dividend nor strike.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from backtest.arrays import Bools, Floats
from backtest.formula.heston import Valuation
from backtest.models.heston import Parameters
from backtest.models.legs import Legs
from backtest.models.state import Chain
from backtest.models.uncertainty import Ellipsoid
from backtest.pde.engine import V_MARGIN, X_MARGIN, acceptable_error, add_premium, bounds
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
        )
        surfaces = solve(model, ellipsoid, [Legs.vanilla(1.0, put) for put in puts], grid, level)
        return cls(model, ellipsoid, longest, dict(zip(puts, surfaces, strict=True)))

    def bounds(self, chain: Chain, price: Valuation) -> Floats:
        """[side, (value, error, d_spot, d_variance), option].

        An option whose error is too large is read from a finer solve, and one that is off the
        shared grid gets a grid of its own.
        """
        out = self._read(chain, price)
        rough = out[:, 1].max(axis=0) > acceptable_error(out[1, 0] - out[0, 0], chain.spot)
        if rough.any():
            out[..., rough] = self._finer._read(chain, price)[..., rough]
        for i in np.flatnonzero(~self._serves(chain)):
            legs = Legs.vanilla(chain.strike[i], chain.put[i])
            out[..., i] = [b[:4] for b in bounds(self.model, self.ellipsoid, legs, chain.state(i))]
        return out

    @cached_property
    def _finer(self) -> "ChainSolution":
        return self.solve(
            self.model, self.ellipsoid, self.longest, list(self.surfaces), DEFAULT_LEVEL + 1
        )

    def _serves(self, chain: Chain) -> Bools:
        inside = (np.abs(chain.moneyness) <= _MAX_X) & (chain.variance <= _MAX_V)
        return inside & (chain.maturity <= self.longest) & np.isin(chain.put, list(self.surfaces))

    def _read(self, chain: Chain, price: Valuation) -> Floats:
        premiums, served = np.full((2, 4, len(chain)), np.nan), self._serves(chain)
        points = np.array([chain.moneyness, chain.variance, chain.maturity])
        for put, surfaces in self.surfaces.items():
            rows = served & (chain.put == put)
            premiums[..., rows] = [surface.at(*points[:, rows].copy()) for surface in surfaces]
        unit = chain.strike * chain.discount
        return np.array([add_premium(price, unit * premium, chain.spot) for premium in premiums])
