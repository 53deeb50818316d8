"""The bounds of every call and put under one model.

In x = log(F / K), per discounted strike, the equation contains no rate, dividend or strike. A bound
is the model's price plus two premiums. That of the variance's drift comes from `reduced`. What an
uncertain rate or intensity adds to it, the *remainder*, needs a grid in x and v. It is the
difference of two solves there, with and without them, and is small enough for a coarse grid.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Bools, Floats
from backtest.engines.pde.grid import Grid
from backtest.engines.pde.one_payoff import acceptable_error, add_premium
from backtest.engines.pde.premium import PremiumSurface, solve
from backtest.engines.pde.reduced import ReducedBound
from backtest.formula.fourier import Valuation, value_chain
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.state import Chain
from backtest.models.todays_variance import variance_ends
from backtest.models.uncertainty import SIDES, Ellipsoid

_REDUCED_REFINEMENTS = 3
_ERROR = 3  # the row of a premium


class Resolution(NamedTuple):
    """The coarsest of two or three nested grids for the remainder."""

    grid: Grid
    grids: int


class ChainSolution:
    """The solutions that all calls and puts under one model share.

    Each is solved when an option first needs it: for its kind, up to its maturity, and as finely as
    its error demands. An option's result does not depend on what was solved before.
    """

    def __init__(
        self, model: Parameters, ellipsoid: Ellipsoid, resolutions: Sequence[Resolution]
    ) -> None:
        self._model, self._ellipsoid = model, ellipsoid
        self._drift_alone = ellipsoid._replace(rate=0.0, intensity=0.0)
        self._resolutions = resolutions if ellipsoid != self._drift_alone else ()
        # With the maturity that each reaches; by refinement, and by refinement and kind.
        self._reduced: dict[int, tuple[float, list[ReducedBound]]] = {}
        self._remainders: dict[tuple[int, bool], tuple[float, list[PremiumSurface]]] = {}

    def solve_ahead(self, longest: float, puts: list[bool]) -> None:
        self._solve_reduced(0, longest)
        if self._resolutions:
            self._solve_remainders(0, longest, puts)

    def bounds(self, chain: Chain, price: Valuation, variance_semi_axis: float = 0.0) -> Floats:
        """The bounds of a chain, indexed [side, (value, error, d_spot, d_variance), option].

        If today's variance is uncertain, each side uses the value that is worst for it.
        """
        variances = variance_ends(chain.variance, variance_semi_axis)
        ends = [replace(chain, variance=v) for v in variances]
        prices = [value_chain(self._model, end) if variance_semi_axis else price for end in ends]
        premiums = self._premiums(ends, prices[1].price - prices[0].price)
        return np.array([add_premium(*side, chain.spot) for side in zip(prices, premiums)])  # noqa: B905

    def _premiums(self, ends: list[Chain], price_width: Floats) -> Floats:
        """[side, row, option]. Where the error is too large, the part at fault is refined."""
        chain, unit = ends[0], ends[0].strike * ends[0].discount
        points = np.array([[chain.moneyness, end.variance, chain.maturity] for end in ends])
        order = np.lexsort((chain.variance, chain.maturity))  # neighbours share work
        readers: list[Callable[[int, Floats, Bools], Floats]]
        readers = [self._read_reduced, self._read_remainder]
        limits = (_REDUCED_REFINEMENTS, len(self._resolutions))

        parts, rough = np.zeros((2, len(SIDES), 4, len(chain))), np.full((2, len(chain)), True)
        for refinement in range(max(limits)):
            for part, read, limit, wanted in zip(parts, readers, limits, rough, strict=True):
                if refinement < limit and (rows := order[wanted[order]]).size:
                    found = read(refinement, points.take(rows, axis=2), chain.put[rows])
                    part[..., rows] = unit[rows] * found
            lower, upper = total = parts.sum(axis=0)
            allowed = acceptable_error(price_width + upper[0] - lower[0], chain.spot)
            is_met = total[:, _ERROR].max(axis=0) <= allowed
            rough = ~is_met & ~(parts[:, :, _ERROR].max(axis=1) <= allowed / 3)
        return np.asarray(total)

    def _read_reduced(self, refinement: int, points: Floats, _: Bools) -> Floats:
        sides = self._solve_reduced(refinement, points[0, 2].max())
        return np.array([side.at(*at) for side, at in zip(sides, points, strict=True)])

    def _read_remainder(self, refinement: int, points: Floats, put: Bools) -> Floats:
        kinds, out = np.unique(put).tolist(), np.empty((len(SIDES), 4, put.size))
        self._solve_remainders(refinement, points[0, 2].max(), kinds)
        for kind in kinds:
            for n, surface in enumerate(self._remainders[refinement, kind][1]):
                out[n][:, put == kind] = surface.at(*points[n].compress(put == kind, axis=1))
        return out

    def _solve_reduced(self, refinement: int, longest: float) -> list[ReducedBound]:
        reached, sides = self._reduced.get(refinement, (0.0, []))
        if reached < longest:
            longest *= 2 if reached else 1  # overshoot, so that the solve is seldom repeated
            terms = (self._model, self._drift_alone, longest, refinement)
            sides = [ReducedBound(side, *terms) for side in SIDES]
            self._reduced[refinement] = longest, sides
        return sides

    def _solve_remainders(self, refinement: int, longest: float, puts: list[bool]) -> None:
        reached = {put: self._remainders.get((refinement, put), (0.0,))[0] for put in puts}
        if puts := [put for put in puts if reached[put] < longest]:
            longest *= 2 if any(reached[put] for put in puts) else 1
            grid, grids = self._resolutions[refinement]
            nodes = replace(grid, tau_max=longest).nodes(grids - 1)
            payoffs = [Legs.vanilla(1.0, put) for put in puts]
            found = solve(self._model, self._ellipsoid, self._drift_alone, payoffs, nodes, grids)
            for put, sides in zip(puts, found, strict=True):
                self._remainders[refinement, put] = longest, sides
