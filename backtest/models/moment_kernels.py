"""The mean of the integrated variance."""

import math

from backtest.compiled import kernel


@kernel
def loadings(kappa: float, time: float) -> tuple[float, float]:
    """(b, B) such that the variance integrated over `time` has the mean b v + B beta."""
    y = kappa * time
    if y < 1e-4:
        return time * (1 - y / 2 + y * y / 6), time * time * (1 / 2 - y / 6 + y * y / 24)
    b = -math.expm1(-y) / kappa
    return b, (time - b) / kappa
