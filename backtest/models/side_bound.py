"""What every engine returns for one side of the band."""

from collections.abc import Callable
from typing import NamedTuple

from backtest.arrays import Floats
from backtest.models.state import Chain

# (time left, forward prices, variances) -> (u_x - u, u_v, the jump term), up to a positive factor.
# These three decide the worst-case parameters.
Slopes = tuple[Floats, Floats, Floats]
Exposure = Callable[[float, Floats, Floats], Slopes]


class SideBound(NamedTuple):
    """The lower or the upper bound. `error` is a standard error, or the PDE solver's estimate.

    `leg_values` gives the values of calls and puts under this side's worst case. The PDE solver has
    it for a book, and the options must expire with legs of that book.
    """

    value: float
    error: float
    d_spot: float
    d_variance: float
    exposure: Exposure
    leg_values: Callable[[Chain], Floats] | None = None
