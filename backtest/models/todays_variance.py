"""The bounds when today's variance is uncertain too.

Today's variance is chosen at one instant, so it does not constrain the controls that follow. Each
bound is therefore the extreme over the whole range: the estimate plus or minus its semi-axis.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from backtest.arrays import Floats
from backtest.models.side_bound import SideBound
from backtest.models.state import State
from backtest.models.uncertainty import SIDES

_KNOTS, _REFINEMENTS = 4, 2


def variance_ends(variance: Floats | float, semi_axis: float) -> Floats:
    return np.add.outer([-semi_axis, semi_axis], variance).clip(min=0)


def over_variances(
    bounds_at: Callable[[State], list[SideBound]], state: State, semi_axis: float, convexity: int
) -> list[SideBound]:
    """The widest bounds over the range of today's variance.

    A convex or concave payoff is monotone in the variance, so its extremes are at the ends. For
    other payoffs the range is searched.
    """
    if semi_axis == 0:
        return bounds_at(state)
    low, high = np.sqrt(variance_ends(state.variance, semi_axis))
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
    """The variance at which a spline through the `tried` bounds is most extreme.

    None if that variance is very close to one that has been tried.
    """
    from scipy.interpolate import CubicHermiteSpline

    knots = np.sort(list(tried))
    curve = CubicHermiteSpline(
        knots, [tried[v].value for v in knots], [tried[v].d_variance for v in knots]
    )
    grid = np.linspace(knots[0], knots[-1], 401)
    best = float(grid[np.argmax(side * curve(grid))])
    return best if np.abs(knots - best).min() > 0.005 * np.ptp(knots) else None
