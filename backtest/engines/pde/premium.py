"""The premium of a bound over the model's price, as a function of time and state.

The price is solved on the same grid as the bound and subtracted, and the exact price is added
later. So the discretisation error is in proportion to the band's width rather than to the price.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from backtest.arrays import Floats
from backtest.engines.pde.adi_kernels import interpolate, march
from backtest.engines.pde.differences import Differences
from backtest.engines.pde.grid import Grid, Nodes
from backtest.engines.pde.jump_matrix import after_jump
from backtest.models.legs import Legs
from backtest.models.parameters import Parameters
from backtest.models.uncertainty import SIDES, Ellipsoid

DEFAULT_LEVEL = 2


@dataclass(frozen=True)
class PremiumSurface:
    """Richardson's extrapolation from the two finest of three grids, and from the two coarsest."""

    nodes: Nodes
    premium: Floats
    rough_nodes: Nodes
    rough: Floats

    def at(self, x: Floats, v: Floats, tau: Floats) -> Floats:
        """Rows of the premium, its derivatives in x and v, and its estimated error.

        An extrapolation that converges in second order or better is off by at most a third of its
        distance from the rough one.
        """
        fine, rough = (
            interpolate(values, nodes.x, nodes.v, np.sqrt(nodes.tau), x, v, np.sqrt(tau))
            for values, nodes in ((self.premium, self.nodes), (self.rough, self.rough_nodes))
        )
        return np.vstack([fine, np.abs(fine[0] - rough[0]) / 3])


def solve(
    model: Parameters,
    ellipsoid: Ellipsoid,
    payoffs: Sequence[Legs],
    grid: Grid,
    level: int = DEFAULT_LEVEL,
) -> list[list[PremiumSurface]]:
    """The lower and upper surface of each payoff. They may differ only by cash and shares."""
    fine = grid.nodes(level)
    middle = fine.coarser()
    coarse = middle.coarser()
    premiums = zip(
        solve_on(coarse, model, ellipsoid, payoffs),
        solve_on(middle, model, ellipsoid, payoffs),
        solve_on(fine, model, ellipsoid, payoffs, stride=2),
        strict=True,
    )
    surfaces = [
        PremiumSurface(middle, _extrapolate(b, c), coarse, _extrapolate(a, b[::2, ::2, ::2]))
        for a, b, c in premiums
    ]
    return [surfaces[i : i + len(SIDES)] for i in range(0, len(surfaces), len(SIDES))]


def solve_on(
    nodes: Nodes, model: Parameters, ellipsoid: Ellipsoid, payoffs: Sequence[Legs], stride: int = 1
) -> list[Floats]:
    """The premium [tau, v, x] on one grid, for each payoff and side."""
    start, differences = _smoothed(payoffs[0], np.exp(nodes.x)), Differences.on(nodes)
    convexity, jump = payoffs[0].convexity, np.empty((0, 0))
    if model.has_jumps:
        jump = after_jump(model, nodes.x, differences.second_x)
        jump -= (1 + model.jump_return) * np.eye(nodes.x.size)
        jump[np.abs(jump) < 1e-30] = 0  # subnormal numbers would slow the product

    def value(side: float, cash: float, within: Ellipsoid) -> Floats:
        u = np.tile(start + cash, (nodes.v.size, 1))
        return march(side, convexity, u, nodes.tau, differences, jump, model, within, stride)

    def premium(side: float, cash: float) -> Floats:
        bound = value(side, cash, ellipsoid)
        bound -= cash
        bound -= price
        return bound

    price = value(0.0, 0.0, ellipsoid.centre)
    return [premium(side, legs.cash) for legs in payoffs for side in SIDES]


def _extrapolate(coarse: Floats, fine: Floats) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):  # the error estimate shows a blow-up
        return (fine + (fine - coarse) / 3).astype(np.float32)


def _smoothed(legs: Legs, price: Floats) -> Floats:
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
