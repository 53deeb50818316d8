"""One implicit Milstein step of the variance."""

import math

from backtest.arrays import Floats
from backtest.compiled import kernel
from backtest.models.parameters import Parameters


@kernel
def advance(v: Floats, sums: Floats, z: Floats, h: float, model: Parameters) -> None:
    """Step `v` in place, and add dW1, sqrt(v) dW1, sqrt(v) h and v h to the rows of `sums`."""
    kappa, beta, sigma = model.kappa, model.beta, model.sigma
    total_dw, root_dw, root_h, v_h = sums[0], sums[1], sums[2], sums[3]
    for i in range(v.size):
        root, dw = math.sqrt(max(v[i], 0.0)), math.sqrt(h) * z[i]
        total_dw[i] += dw
        root_dw[i] += root * dw
        root_h[i] += root * h
        v_h[i] += root * root * h
        noise = sigma * root * dw + sigma * sigma / 4 * (dw * dw - h)
        v[i] = (v[i] + beta * h + noise) / (1 + kappa * h)
