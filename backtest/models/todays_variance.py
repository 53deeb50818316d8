"""The bounds when today's variance is uncertain too.

It is chosen at one instant, so it takes nothing from the controls that follow. Each bound is its
extreme over the ellipsoid's whole reach in that variance.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from backtest.arrays import Floats
from backtest.models.side_bound import SideBound
from backtest.models.state import State
from backtest.models.uncertainty import SIDES

_KNOTS, _REFINEMENTS = 4, 2


def variance_ends(variance: Floats | float, reach: float) -> Floats:
    return np.add.outer([-reach, reach], variance).clip(min=0)


def over_variances(
    bounds_at: Callable[[State], list[SideBound]], state: State, reach: float, convexity: int
) -> list[SideBound]:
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
        tried = {v: pair[n] for v, pair in zip(knots, found, strict=True)}
        for _ in range(_REFINEMENTS):
            v = _likely_extreme(tried, side)
            if v is None:
                break
            tried[v] = bounds_at(replace(state, variance=v))[n]
        extreme = max if side > 0 else min
        extremes.append(extreme(tried.values(), key=lambda bound: bound.value))
    return extremes


def _likely_extreme(tried: dict[float, SideBound], side: float) -> float | None:
    """By a spline through the values and their slopes. None if it is as good as tried."""
    knots = np.sort(list(tried))
    curve = CubicHermiteSpline(
        knots, [tried[v].value for v in knots], [tried[v].d_variance for v in knots]
    )
    grid = np.linspace(knots[0], knots[-1], 401)
    best = float(grid[np.argmax(side * curve(grid))])
    return best if np.abs(knots - best).min() > 0.005 * np.ptp(knots) else None
