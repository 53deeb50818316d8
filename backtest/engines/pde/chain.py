"""The bounds of every call and put under one model, from one solve per side and kind.

In x = log(F / K), per discounted strike, the equation contains no rate, dividend or strike.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from backtest.arrays import Bools, Floats
from backtest.engines.pde.grid import Grid
from backtest.engines.pde.one_payoff import (
    V_MARGIN,
    X_MARGIN,
    acceptable_error,
    add_premium,
    bounds,
    highest_intensity,
)
from backtest.engines.pde.premium import PremiumSurface, solve
from backtest.formula.fourier import Valuation, value_chain
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.state import Chain
from backtest.models.todays_variance import over_variances, variance_ends
from backtest.models.uncertainty import Ellipsoid

# The range that the shared grid covers. Its nodes do not depend on the quotes, so that no quote's
# bounds depend on another date's.
_MAX_X, _MAX_V = 3.0, 5.0
# Ever finer grids, tried while a quote's error is too large. The time step causes most of it.
_DENSITIES = ((0.8, 0.8, 1.15), (1.0, 1.0, 2.0), (1.3, 1.3, 3.0), (1.75, 1.75, 3.0))


class ChainSolution:
    """The PDE solutions that all calls and puts under one model share.

    The kinds in `puts` are solved at once, up to the `longest` maturity. Other kinds, longer
    maturities and finer grids are solved on demand.
    """

    def __init__(
        self, model: Parameters, ellipsoid: Ellipsoid, longest: float, puts: list[bool]
    ) -> None:
        self.model, self.ellipsoid = model, ellipsoid
        self._solved: dict[
            tuple[int, bool], tuple[float, list[PremiumSurface]]
        ] = {}  # by refinement and kind
        self._solve(0, longest, puts)

    def bounds(self, chain: Chain, price: Valuation, variance_semi_axis: float = 0.0) -> Floats:
        """The bounds of a chain, indexed [side, (value, error, d_spot, d_variance), option].

        If today's variance is uncertain, each side uses the value that is worst for it. An option
        whose error is too large is read from a finer solve, and one that is off the shared grid
        gets a grid of its own.
        """
        ends = [
            replace(chain, variance=v) for v in variance_ends(chain.variance, variance_semi_axis)
        ]
        prices = [value_chain(self.model, end) if variance_semi_axis else price for end in ends]
        out = np.full((2, 4, len(chain)), np.nan)
        served = (np.abs(chain.moneyness) <= _MAX_X) & (ends[1].variance <= _MAX_V)
        rough = served.copy()
        for refinement in range(len(_DENSITIES)):
            if rough.any():
                self._solve(
                    refinement, chain.maturity[rough].max(), np.unique(chain.put[rough]).tolist()
                )
                for side, end in enumerate(ends):
                    out[side][:, rough] = self._read(refinement, side, end, prices[side], rough)[
                        :, rough
                    ]
                rough &= ~(
                    out[:, 1].max(axis=0) <= acceptable_error(out[1, 0] - out[0, 0], chain.spot)
                )
        for i in np.flatnonzero(~served):
            legs = Legs.vanilla(chain.strike[i], chain.put[i])
            solve_at = partial(bounds, self.model, self.ellipsoid, legs)
            out[..., i] = [
                b[:4] for b in over_variances(solve_at, chain.state(i), variance_semi_axis, 1)
            ]
        return out

    def _solve(self, refinement: int, longest: float, puts: list[bool]) -> None:
        """Solve up to `longest`, unless that is done. Shorter maturities keep their values."""
        reached = {put: self._solved.get((refinement, put), (0.0,))[0] for put in puts}
        puts = [put for put in puts if reached[put] < longest]
        if not puts:
            return
        if any(reached[put] for put in puts):
            longest *= 2  # overshoot, so that the solve is seldom repeated
        grid = Grid(
            centres=np.zeros(1),
            x_range=(-_MAX_X - X_MARGIN, _MAX_X + X_MARGIN),
            x_scale=0.004,
            v_max=V_MARGIN * _MAX_V,
            v_scale=0.003,
            tau_max=longest,
            tau_scale=4 / 365,
            intensity=highest_intensity(self.model, self.ellipsoid),
            density=_DENSITIES[refinement],
            thinning=0.6,
        )
        found = solve(self.model, self.ellipsoid, [Legs.vanilla(1.0, put) for put in puts], grid)
        self._solved |= {
            (refinement, put): (longest, pair) for put, pair in zip(puts, found, strict=True)
        }

    def _read(
        self, refinement: int, side: int, chain: Chain, price: Valuation, wanted: Bools
    ) -> Floats:
        premium = np.full((4, len(chain)), np.nan)
        points = np.array([chain.moneyness, chain.variance, chain.maturity])
        for put in np.unique(chain.put[wanted]).tolist():
            rows = wanted & (chain.put == put)
            premium[:, rows] = self._solved[refinement, put][1][side].at(*points[:, rows].copy())
        return np.array(add_premium(price, chain.strike * chain.discount * premium, chain.spot))
