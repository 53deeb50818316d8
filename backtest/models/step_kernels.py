"""One step of Andersen's (2008) quadratic-exponential scheme, and of the jumps."""

import math

import numpy as np

from backtest.arrays import Floats
from backtest.compiled import inlined, kernel
from backtest.models.parameters import Parameters

_SWITCH = 1.5  # of the variance-to-squared-mean ratio psi


@inlined
def _variance_draw(mean: float, spread: float, sigma: float, z: float) -> tuple[float, float]:
    """A draw with the given mean and the variance sigma^2 `spread`, and (draw - mean) / sigma."""
    if mean <= 0:
        return 0.0, 0.0
    psi = sigma * sigma * spread / (mean * mean)
    if psi <= _SWITCH:  # mean (sqrt(1 - a) + sqrt(a) z)^2, written to hold at sigma = 0
        kept = math.sqrt(1 - psi / 2)
        root = math.sqrt(spread / (2 + 2 * kept))
        surprise = root * (2 * math.sqrt(kept) * z + sigma * root / mean * (z * z - 1))
        return max(mean + sigma * surprise, 0.0), surprise
    tail = math.erfc(z / math.sqrt(2)) * (1 + psi) / 4
    draw = -mean * (1 + psi) / 2 * math.log(tail) if tail < 1 else 0.0
    return draw, (draw - mean) / sigma


@kernel
def step(
    x: Floats, v: Floats, kappas: Floats, betas: Floats, z: Floats, h: float, model: Parameters
) -> Floats:
    """Rows of the next x and v, and of the parts of their moves that have mean zero.

    The integral of v is its best linear guess from both ends. The part of W1 that the ends do not
    explain joins W2, which keeps the variance of x right however long the step.
    """
    out = np.empty((4, x.size))
    for i in range(x.size):
        kappa = max(kappas[i], 1e-6 / h)
        beta = max(betas[i], 0.0)
        lost = -math.expm1(-kappa * h)
        b = lost / kappa
        mean = v[i] * (1 - lost) + beta * b
        draw, surprise = _variance_draw(
            mean, b * (v[i] * (1 - lost) + beta * b / 2), model.sigma, z[0, i]
        )

        end_weight = b / (2 - lost)
        expected = b * v[i] + beta * (h - b) / kappa
        integral = max(expected + end_weight * (draw - mean), 0.0)
        unexplained = 1 - model.rho**2 * 2 * end_weight / h
        noise = model.rho * (1 + kappa * end_weight) * surprise - (integral - expected) / 2
        noise += math.sqrt(unexplained * integral) * z[1, i]
        out[0, i], out[1, i] = x[i] - expected / 2 + noise, draw
        out[2, i], out[3, i] = noise, draw - mean
    return out


@kernel
def poisson(expected: Floats, uniform: Floats) -> Floats:
    """Poisson counts by inversion, so that paths with similar intensities have the same jumps."""
    counts = np.zeros(expected.size)
    for i in range(expected.size):
        if uniform[i] > 1 - expected[i]:
            below = term = math.exp(-expected[i])
            while uniform[i] > below and term > 0:
                counts[i] += 1
                term *= expected[i] / counts[i]
                below += term
    return counts
