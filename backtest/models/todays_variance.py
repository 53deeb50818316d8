"""The bounds when today's variance is uncertain too.

It is chosen at one instant, so it takes nothing from the controls that follow. Each bound is its
extreme over the ellipsoid's whole reach in that variance.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from backtest.arrays import Floats
from backtest.models.bound import Bound
from backtest.models.state import State
from backtest.models.uncertainty import SIDES

_KNOTS = 4


def variance_ends(variance: Floats | float, reach: float) -> Floats:
    return np.add.outer([-reach, reach], variance).clip(min=0)


def over_variances(
    bounds_at: Callable[[State], list[Bound]], state: State, reach: float, convexity: int
) -> list[Bound]:
    """A convex payoff gains from variance, so its extremes are at the ends. Others are searched."""
    if reach == 0:
        return bounds_at(state)
    low, high = np.sqrt(variance_ends(state.variance, reach))
    knots = np.linspace(low, high, 2 if convexity else _KNOTS) ** 2
    found = [bounds_at(replace(state, variance=v)) for v in knots]
    if convexity:
        return [found[0][0], found[1][1]] if convexity > 0 else [found[1][0], found[0][1]]

    extremes = []
    for n, side in enumerate(SIDES):
        tried = [pair[n] for pair in found]
        curve = CubicHermiteSpline(knots, *np.transpose([(b.value, b.d_variance) for b in tried]))
        grid = np.linspace(low, high, 101) ** 2
        if 0 < (best := int(np.argmax(side * curve(grid)))) < grid.size - 1:
            tried.append(bounds_at(replace(state, variance=grid[best]))[n])
        extremes.append(tried[int(np.argmax([side * bound.value for bound in tried]))])
    return extremes
