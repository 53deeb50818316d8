"""One step of Andersen's (2008) quadratic-exponential scheme, and of the jumps."""

import math
from typing import NamedTuple

import numpy as np

from backtest.arrays import Floats
from backtest.compiled import inlined, kernel
from backtest.models.parameters import Parameters

_SWITCH = 1.5  # of the variance-to-squared-mean ratio psi


class VarianceStep(NamedTuple):
    """x moves by `x_drift` + `x_noise` and an independent normal term. Noises have mean zero."""

    v: float
    v_noise: float
    surprise: float  # v_noise / sigma, which has a limit at sigma = 0
    x_drift: float
    x_noise: float
    x_variance: float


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


@inlined
def variance_step(
    v: float, kappa: float, beta: float, z: float, h: float, model: Parameters
) -> VarianceStep:
    """The next v, and the normal law that x's move has once the next v is known.

    The integral of v is its best linear guess from both ends. The part of W1 that the ends do not
    explain joins W2, which keeps the variance of x right however long the step.
    """
    kappa, beta = max(kappa, 1e-6 / h), max(beta, 0.0)
    lost = -math.expm1(-kappa * h)
    b = lost / kappa
    mean = v * (1 - lost) + beta * b
    draw, surprise = _variance_draw(mean, b * (v * (1 - lost) + beta * b / 2), model.sigma, z)

    end_weight = b / (2 - lost)
    expected = b * v + beta * (h - b) / kappa
    integral = max(expected + end_weight * (draw - mean), 0.0)
    unexplained = 1 - model.rho**2 * 2 * end_weight / h
    x_noise = model.rho * (1 + kappa * end_weight) * surprise - (integral - expected) / 2
    return VarianceStep(draw, draw - mean, surprise, -expected / 2, x_noise, unexplained * integral)


@kernel
def step(
    x: Floats, v: Floats, kappas: Floats, betas: Floats, z: Floats, h: float, model: Parameters
) -> Floats:
    """Rows of the next x and v, and of the parts of their moves that have mean zero."""
    out = np.empty((4, x.size))
    for i in range(x.size):
        moved = variance_step(v[i], kappas[i], betas[i], z[0, i], h, model)
        noise = moved.x_noise + math.sqrt(moved.x_variance) * z[1, i]
        out[0, i], out[1, i] = x[i] + moved.x_drift + noise, moved.v
        out[2, i], out[3, i] = noise, moved.v_noise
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
