"""The premium of a bound over the model's price, as a function of time and state.

The price is solved on the same grid as the bound and subtracted, and the exact price is added
later. So the discretisation error is in proportion to the band's width rather than to the price.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats, Singles
from backtest.engines.pde.adi_kernels import Known, march
from backtest.engines.pde.differences import Differences
from backtest.engines.pde.grid import Nodes
from backtest.engines.pde.jump_matrix import jump_operator
from backtest.engines.pde.lagrange_kernels import interpolate
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.uncertainty import SIDES, Ellipsoid

NOTHING_KNOWN = Known(np.empty((0, 0, 0, 0), np.float32), np.empty(0))


class Tabulated(NamedTuple):
    nodes: Nodes
    values: Singles  # [tau, v, x]

    def at(self, x: Floats, v: Floats, tau: Floats) -> Floats:
        nodes = self.nodes
        return interpolate(self.values, nodes.x, nodes.v, np.sqrt(nodes.tau), x, v, np.sqrt(tau))


@dataclass(frozen=True)
class PremiumSurface:
    """The premium is `fine` + `lead` (`fine` - `rough`)."""

    fine: Tabulated
    rough: Tabulated
    lead: float = 0.0

    def at(self, x: Floats, v: Floats, tau: Floats) -> Floats:
        """Rows of the premium, its derivatives in x and v, and its estimated error.

        What converges in second order or better is off by at most a third of its distance from the
        rough solution. That distance passes through 0 at some x, where the error need not, so its
        change over one cell counts too.
        """
        fine, rough = self.fine.at(x, v, tau), self.rough.at(x, v, tau)
        premium, nodes = fine + self.lead * (fine - rough), self.rough.nodes.x
        distance, slope, _ = premium - rough
        cell = np.interp(x, nodes[1:], np.diff(nodes))
        return np.vstack([premium, np.hypot(distance, cell * slope) / 3])


def solve(
    model: Parameters, ellipsoid: Ellipsoid, payoffs: Sequence[Legs], fine: Nodes
) -> list[list[PremiumSurface]]:
    """Each payoff's lower and upper premium. The payoffs may differ only by cash and shares."""
    return extrapolate(partial(solve_on, model, ellipsoid, payoffs), fine, grids=3)


def extrapolate(
    on: Callable[[Nodes, int], list[Floats]], fine: Nodes, grids: int
) -> list[list[PremiumSurface]]:
    """Richardson's extrapolation of `on(nodes, stride)`, in pairs, from two or three nested grids.

    With three, the two coarsest give the rough solution.
    """
    middle = fine.coarser()
    if grids == 2:
        surfaces = [
            PremiumSurface(_tabulated(fine, c), _tabulated(middle, b), lead=1 / 3)
            for b, c in zip(on(middle, 1), on(fine, 1), strict=True)
        ]
    else:
        coarse = middle.coarser()
        surfaces = [
            PremiumSurface(_extrapolated(middle, b, c), _extrapolated(coarse, a, b[::2, ::2, ::2]))
            for a, b, c in zip(on(coarse, 1), on(middle, 1), on(fine, 2), strict=True)
        ]
    return [surfaces[i : i + len(SIDES)] for i in range(0, len(surfaces), len(SIDES))]


def solve_on(
    model: Parameters, ellipsoid: Ellipsoid, payoffs: Sequence[Legs], nodes: Nodes, stride: int = 1
) -> list[Floats]:
    """The premium [tau, v, x] on one grid, for each payoff and side."""
    start, differences = smoothed(payoffs[0], np.exp(nodes.x)), Differences.on(nodes)
    convexity, jump = payoffs[0].convexity, jump_operator(model, nodes.x, differences.second_x)

    def value(side: float, cash: float, within: Ellipsoid) -> Floats:
        u, equation = np.tile(start + cash, (nodes.v.size, 1)), (differences, jump, model, within)
        return march(side, convexity, u, nodes.tau, *equation, NOTHING_KNOWN, stride)

    def premium(side: float, cash: float) -> Floats:
        bound = value(side, cash, ellipsoid)
        bound -= cash
        bound -= price
        return bound

    price = value(0.0, 0.0, ellipsoid.centre)
    return [premium(side, legs.cash) for legs in payoffs for side in SIDES]


def _tabulated(nodes: Nodes, values: Floats) -> Tabulated:
    with np.errstate(over="ignore"):  # the error estimate shows a blow-up
        return Tabulated(nodes, values.astype(np.float32))


def _extrapolated(nodes: Nodes, coarse: Floats, fine: Floats) -> Tabulated:
    with np.errstate(over="ignore", invalid="ignore"):
        return _tabulated(nodes, fine + (fine - coarse) / 3)


def smoothed(legs: Legs, price: Floats) -> Floats:
    """The payoff without its cash, averaged with a triangular kernel around each node.

    The average keeps the scheme of second order wherever a strike falls between nodes. Shares carry
    no premium, so enough are subtracted to leave the payoff bounded.
    """
    values = legs._replace(cash=0.0, slope=-legs.calls.sum()).at(price)
    gaps = np.diff(price)
    half_width = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])
    above = np.searchsorted(price, legs.strikes, side="right").clip(1, price.size - 1)
    for node in (above - 1, above):
        distance = price[node] - legs.strikes
        overlap = np.maximum(1 - np.abs(distance) / half_width[node], 0)
        kink = legs.calls * half_width[node] * overlap**3 / 6
        jump = legs.digitals * np.where(distance > 0, -1, 1) * overlap**2 / 2
        np.add.at(values, node, kink + jump)
    return values
